from .memory import MemoryStore

_store = None


def get_vector_store():
    if _store is None:
        set_vector_store(MemoryStore())
    return _store


def set_vector_store(store):
    global _store
    _store = store

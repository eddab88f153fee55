from . import VectorStore

_store = None


def get_vector_store():
    if _store is None:
        set_vector_store(VectorStore())
    return _store


def set_vector_store(store):
    global _store
    _store = store

import os

from .chromadb import ChromaDBStore
from .memory import MemoryStore

_store = None


def get_vector_store():
    if _store is None:
        is_memory = os.environ["VECTOR_BACKEND"] == "memory"
        set_vector_store(MemoryStore() if is_memory else ChromaDBStore())
    return _store


def set_vector_store(store):
    global _store
    _store = store

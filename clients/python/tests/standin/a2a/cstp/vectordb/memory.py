from . import VectorStore


class MemoryStore(VectorStore):
    pass

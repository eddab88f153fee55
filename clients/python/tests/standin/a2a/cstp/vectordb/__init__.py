import math
from dataclasses import dataclass


@dataclass(slots=True)
class VectorResult:
    id: str
    document: str
    metadata: dict
    distance: float


class VectorStore:
    def __init__(self):
        self._docs = {}

    async def get_collection_id(self):
        return "memory"

    async def upsert(self, doc_id, document, embedding, metadata):
        self._docs[doc_id] = {"document": document, "embedding": embedding, "metadata": metadata}
        return True

    async def query(self, embedding, n_results=10, where=None):
        rows = [
            VectorResult(id, doc["document"], doc["metadata"], _cosine(embedding, doc["embedding"]))
            for id, doc in self._docs.items()
            if (where or {}).items() <= doc["metadata"].items()
        ]
        return sorted(rows, key=lambda row: row.distance)[:n_results]

    async def delete(self, ids):
        self._docs = {id: doc for id, doc in self._docs.items() if id not in ids}
        return True

    async def reset(self):
        self._docs = {}
        return True


def _cosine(a, b):
    return 1 - sum(x * y for x, y in zip(a, b, strict=True)) / (math.hypot(*a) * math.hypot(*b))

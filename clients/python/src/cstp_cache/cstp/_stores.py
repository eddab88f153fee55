"""What patching a search needs to know of a vector store, and its interface does not tell: the
metric, and a row as it is held after a write."""

import asyncio
import json
import os
import re
import urllib.request
from array import array
from sys import byteorder
from typing import Any

from .._session import Session
from .._vectors import MAX_ROWS, METRICS, Fields, Index, changes
from ._seams import PACKAGE

NAMESPACE = "vectorSearch"
#: Seconds for Chroma to answer a question of ours.
CHROMA_TIMEOUT = 5.0

#: An id, a vector, a document and metadata.
Row = tuple[str, list[float], Any, Any]


class StoreView:
    """A store of an unknown kind. Its writes drop its searches."""

    def __init__(self, store: Any, session: Session) -> None:
        self._store = store
        self._session = session
        self._own = self._index(os.urandom(16).hex(), "cosine")

    async def index(self) -> Index:
        return self._own

    def shares_filter(self, filter_json: bytes) -> bool:
        """Whether the store reads a filter as the sidecar does."""
        return True

    async def changes(self, index: Index, ids: Any) -> Fields | None:
        try:
            rows = await self._rows(index, ids) if 0 < len(ids) <= MAX_ROWS else None
            if rows is None:
                return None
            return changes(
                ids, [(id, pack(v), _json(m or {}), payload(d, m)) for id, v, d, m in rows]
            )
        except Exception as problem:  # noqa: BLE001 - the write has succeeded
            index.warn("a write's rows cannot be read, so it drops the searches", problem)
            return None

    async def _rows(self, index: Index, ids: list[str]) -> list[Row] | None:
        return None

    def _index(self, source: str, metric: str) -> Index:
        # Under one name, a write reaches every server that may have the same store open.
        return Index(self._session, NAMESPACE, name=NAMESPACE, source=source, metric=metric)


class MemoryView(StoreView):
    def shares_filter(self, filter_json: bytes) -> bool:
        return not re.search(rb'"\$(eq|ne|nin|not_contains)"', filter_json)

    async def _rows(self, index: Index, ids: list[str]) -> list[Row] | None:
        held = {id: self._store._docs[id] for id in ids if id in self._store._docs}
        return [
            (id, row["embedding"], row["document"], row["metadata"]) for id, row in held.items()
        ]


class ChromaView(StoreView):
    def __init__(self, store: Any, session: Session) -> None:
        super().__init__(store, session)
        self._url, self._described = "", self._own

    async def index(self) -> Index:
        """Until the collection's metric is known, it is treated as a store of an unknown kind."""
        id = getattr(self._store, "_collection_id", None)
        if not id:
            return self._own
        url = f"{self._store._base}/collections/{id}"
        if url != self._url:
            try:
                listed = await _ask(f"{self._store._base}/collections")
                [found] = [each for each in listed if each["id"] == id]
                metric = found["configuration_json"]["hnsw"]["space"]
                described = self._index(url, metric) if metric in METRICS else self._own
            except Exception as problem:  # noqa: BLE001 - the server's own call may still work
                self._own.warn("Chroma's metric is unknown, so writes drop the searches", problem)
                described = self._own
            self._url, self._described = url, described
        return self._described

    async def _rows(self, index: Index, ids: list[str]) -> list[Row] | None:
        if index is self._own or index is not await self.index():
            return None
        parts = ["embeddings", "documents", "metadatas"]
        held = await _ask(f"{self._url}/get", {"ids": list(set(ids)), "include": parts})
        return list(zip(held["ids"], *(held[part] for part in parts), strict=True))


def view_of(store: Any, session: Session) -> StoreView:
    """By its very class, as a subclass may measure or store in its own way."""
    kind = f"{type(store).__module__}.{type(store).__name__}".removeprefix(f"{PACKAGE}.vectordb.")
    if kind == "chromadb.ChromaDBStore" and hasattr(store, "_base"):
        return ChromaView(store, session)
    return (MemoryView if kind == "memory.MemoryStore" else StoreView)(store, session)


def pack(vector: list[float]) -> bytes:
    numbers = array("f", vector)
    if byteorder == "big":
        numbers.byteswap()
    return numbers.tobytes()


def payload(document: Any, metadata: Any) -> bytes:
    return _json([document, metadata])


def _json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


async def _ask(url: str, body: object = None) -> Any:
    """Not through the store's own client, which takes tens of milliseconds to set up each time."""

    def ask() -> Any:
        data = None if body is None else _json(body)
        request = urllib.request.Request(url, data, {"Content-Type": "application/json"})
        with urllib.request.urlopen(request, timeout=CHROMA_TIMEOUT) as reply:
            return json.load(reply)

    return await asyncio.to_thread(ask)

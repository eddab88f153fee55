"""What patching a search needs to know of a vector store, and the server's interface does not tell.

That is the store's metric, the rows as it holds them after a write, and what a failed call means.
`StoreView` assumes the worst of each. Its subclasses know the server's two built-in stores.
"""

import asyncio
import base64
import contextlib
import functools
import json
import os
import re
import urllib.parse
import urllib.request
from array import array
from collections.abc import Awaitable, Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from sys import byteorder
from typing import Any

from .._session import Session
from .._vectors import MAX_ROWS, Failure, Fields, Index, changes, metric_of
from ._seams import kind_of

NAMESPACE = "vectorSearch"
#: Seconds for Chroma to answer a question of ours.
CHROMA_TIMEOUT = 5.0
#: With these statuses a gateway gave up, or Chroma is busy. Neither says the request is at fault.
_BUSY_OR_UNREACHED = (0, 408, 429, 502, 503, 504)


@dataclass(frozen=True)
class HeldRow:
    id: str
    vector: list[float]
    document: Any
    metadata: Any


@dataclass
class Attempt:
    """How one call of a store's method went. The server's Chroma store hides Chroma's errors."""

    has_raised: bool = False
    #: The HTTP status of each request that the call sent to Chroma. 0 stands for no answer.
    statuses: list[int] = field(default_factory=list)


#: The attempts that this task is in. There are several when one method of a store calls another.
_ATTEMPTS: ContextVar[tuple[Attempt, ...]] = ContextVar("cstp_cache_attempts", default=())


@contextlib.contextmanager
def observed(attempt: Attempt) -> Iterator[None]:
    """Fills in the attempt from the call that the block makes."""
    token = _ATTEMPTS.set((*_ATTEMPTS.get(), attempt))
    attempt.has_raised = True
    try:
        yield
        attempt.has_raised = False
    finally:
        _ATTEMPTS.reset(token)


class StoreView:
    """A store of an unknown kind. Its rows cannot be read back, so its writes drop its searches."""

    def __init__(self, store: Any, session: Session) -> None:
        self._store = store
        self._session = session
        #: Its source is random, so no other process is answered from its searches.
        self._private_index = self._index(os.urandom(16).hex(), "cosine")

    async def index(self) -> Index:
        return self._private_index

    def shares_filter(self, filter_json: bytes) -> bool:
        """Whether the store reads this filter as the sidecar does."""
        return True

    def may_be_too_large(self, search: Attempt) -> bool:
        """Whether a search failed in a way that asking for fewer rows could mend."""
        return search.has_raised

    def is_over(self, write: Attempt, result: object) -> bool:
        """Whether a write can change nothing more. A store returns False for a time-out too."""
        return not write.has_raised and result is not False

    async def changes(self, index: Index, ids: Any) -> Fields | None:
        """A `Changes` message for a write to these ids, or None if their rows are not known."""
        try:
            rows = await self._rows(index, ids) if 0 < len(ids) <= MAX_ROWS else None
            return None if rows is None else changes(ids, map(_row_fields, rows))
        except Exception as problem:  # noqa: BLE001 - the write itself is over
            index.warn("a write's rows cannot be read, so it drops the searches", problem)
            return None

    async def vectors(self, index: Index, ids: list[str]) -> list[bytes]:
        """These rows' vectors, with which the sidecar checks the metric. Empty if not known."""
        try:
            held = {row.id: row.vector for row in await self._rows(index, ids) or ()}
            return [pack(held[id]) for id in ids]
        except Exception:  # noqa: BLE001 - the sidecar asks again at the next miss
            return []

    async def _rows(self, index: Index, ids: list[str]) -> list[HeldRow] | None:
        return None

    def _index(self, source: str, metric: str) -> Index:
        # A write drops the searches of every other source that has the same name. Using one name
        # for all stores therefore reaches every process that may have this store open.
        return Index(self._session, NAMESPACE, name=NAMESPACE, source=source, metric=metric)


class MemoryView(StoreView):
    def shares_filter(self, filter_json: bytes) -> bool:
        return not re.search(rb'"\$(eq|ne|nin|not_contains)"', filter_json)

    async def _rows(self, index: Index, ids: list[str]) -> list[HeldRow] | None:
        held = {id: self._store._docs[id] for id in ids if id in self._store._docs}
        return [
            HeldRow(id, row["embedding"], row["document"], row["metadata"])
            for id, row in held.items()
        ]


class ChromaView(StoreView):
    def __init__(self, store: Any, session: Session) -> None:
        super().__init__(store, session)
        self._collection_url, self._shared_index = "", self._private_index
        if hasattr(store, "_request"):
            store._request = _noting_status(store._request)

    async def index(self) -> Index:
        """While the collection's metric is not known, this is a store of an unknown kind."""
        id = getattr(self._store, "_collection_id", None)
        if not id:
            return self._private_index
        url = f"{self._store._base}/collections/{id}"
        if url != self._collection_url:
            try:
                listed = await _ask(f"{self._store._base}/collections")
                [found] = [each for each in listed if each["id"] == id]
                metric = metric_of(found.get("configuration_json"), found.get("metadata"))
                index = self._index(url, metric) if metric else self._private_index
            except Exception as problem:  # noqa: BLE001 - the server's own call may still work
                index = self._private_index
                index.warn("Chroma's metric is unknown, so writes drop the searches", problem)
            self._collection_url, self._shared_index = url, index
        return self._shared_index

    def may_be_too_large(self, search: Attempt) -> bool:
        return any(status != 200 and status not in _BUSY_OR_UNREACHED for status in search.statuses)

    def is_over(self, write: Attempt, result: object) -> bool:
        if not write.statuses:
            return super().is_over(write, result)
        # When an upsert fails, the store sends an add, and may report success although the upsert
        # is still on its way. So every request counts, and the result does not.
        failures = [Failure.of_status(status) for status in write.statuses if status // 100 != 2]
        return Failure.UNANSWERED not in failures

    async def _rows(self, index: Index, ids: list[str]) -> list[HeldRow] | None:
        if index is self._private_index or index is not await self.index():
            return None
        parts = ["embeddings", "documents", "metadatas"]
        asked = {"ids": list(set(ids)), "include": parts}
        held = await _ask(f"{self._collection_url}/get", asked)
        columns = (held[part] for part in ["ids", *parts])
        return [HeldRow(*row) for row in zip(*columns, strict=True)]


def view_of(store: Any, session: Session) -> StoreView:
    if kind_of(store) == "vectordb.chromadb.ChromaDBStore" and hasattr(store, "_base"):
        return ChromaView(store, session)
    if kind_of(store) == "vectordb.memory.MemoryStore":
        return MemoryView(store, session)
    return StoreView(store, session)


def pack(vector: list[float]) -> bytes:
    """A vector as the sidecar takes it: little-endian 32-bit floats."""
    numbers = array("f", vector)
    if byteorder == "big":
        numbers.byteswap()
    return numbers.tobytes()


def payload(document: Any, metadata: Any) -> bytes:
    """What the sidecar keeps of a row, and hands back with each search that finds it."""
    return _json([document, metadata])


def _noting_status(request: Callable[..., Awaitable[Any]]) -> Callable[..., Awaitable[Any]]:
    """Wraps the Chroma store's one way to send a request, which returns a status and a body."""

    @functools.wraps(request)
    async def noting_status(*args: Any, **kwargs: Any) -> Any:
        status = 0
        try:
            status, body = await request(*args, **kwargs)
            return status, body
        finally:
            for attempt in _ATTEMPTS.get():
                attempt.statuses.append(status)

    return noting_status


async def _ask(url: str, body: object = None) -> Any:
    """Asks Chroma. The store's own client takes several times the CPU, and logs each request."""

    def ask() -> Any:
        data = None if body is None else _json(body)
        with urllib.request.urlopen(_request(url, data), timeout=CHROMA_TIMEOUT) as reply:
            return json.load(reply)

    return await asyncio.to_thread(ask)


def _request(url: str, data: bytes | None) -> urllib.request.Request:
    """Moves a URL's user and password to a header, as urllib would take them for the host's name."""
    parts, headers = urllib.parse.urlsplit(url), {"Content-Type": "application/json"}
    if parts.username or parts.password:
        login = urllib.parse.unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
        headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
    bare = parts._replace(netloc=parts.netloc.rpartition("@")[2])
    return urllib.request.Request(bare.geturl(), data, headers)


def _row_fields(row: HeldRow) -> tuple[str, bytes, bytes, bytes]:
    return row.id, pack(row.vector), _json(row.metadata or {}), payload(row.document, row.metadata)


def _json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()

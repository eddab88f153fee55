"""The operations of the `Vectors` service, for the adapters of vector stores."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from . import _api
from ._api import Rpc, millis
from ._session import FIRST_WAIT, Session
from ._transport import Steps
from ._types import CacheError

#: By the names that HNSW indexes give them.
METRICS = {"cosine": "METRIC_COSINE", "l2": "METRIC_SQUARED_L2", "ip": "METRIC_INNER_PRODUCT"}
#: A write of more rows, or bytes, drops the searches.
MAX_ROWS, MAX_BYTES = 1024, 3 << 20
#: Seconds that a caller who holds a lease waits for another, whose holder may be waiting for it.
BRIEF_WAIT = 0.01

#: The fields of a message.
Fields = Mapping[str, Any]


@dataclass
class Write:
    """A write in flight. Until it is told more, it stands for one that may yet take effect."""

    id: str
    #: Whether a cached search could be patched with its rows.
    wants_rows: bool = False
    is_answered: bool = False
    #: A `Changes` message. Without one, the searches are dropped.
    changes: Fields | None = None


class Index:
    """One collection's searches and writes. No operation raises."""

    def __init__(
        self,
        session: Session,
        namespace: str,
        *,
        name: str,
        source: str,
        metric: str,
        ttl: float | None = None,
    ) -> None:
        self._session = session
        self._timeout = session._timeout
        self._collection = {
            "name": name,
            "source": source,
            "tenant": session._tenant,
            "metric": METRICS[metric],
        }
        self._blank = _api.LOOKUP_SEARCH.request(
            search={"collection": self._collection, "namespace": namespace},
            ttl_ms=millis(ttl),
            max_stall_ms=millis(self._timeout * 0.9),
        )

    def lookup(
        self,
        vector: bytes,
        k: int,
        filter_json: bytes,
        opaque_filter: bytes = b"",
        *,
        with_vectors: bool = False,
        holds_lease: bool = False,
    ) -> Steps[tuple[Any, str, int]]:
        """The neighbors of a hit; or `None`, a lease or "", and how many rows to fetch."""
        session, request = self._session, _api.LOOKUP_SEARCH.request()
        request.CopyFrom(self._blank)
        try:
            search = request.search
            search.vector, search.k, search.with_vectors = vector, k, with_vectors
            search.filter_json, search.opaque_filter = filter_json, opaque_filter
            for wait in (BRIEF_WAIT,) if holds_lease else (FIRST_WAIT, session._max_wait):
                if not session._usable():
                    break
                lease = request.lease_id = os.urandom(16).hex()
                request.wait_ms = millis(wait)
                rpc = Rpc(_api.LOOKUP_SEARCH, request, wait + self._timeout)
                reply = yield from session._try(rpc, if_lost=lease)
                result = reply and reply.WhichOneof("result")
                if result == "lease":
                    return None, lease, reply.fetch
                # A write may have gone unreported during the wait.
                if result == "neighbors" and session._usable():
                    return reply.neighbors, "", k
                if result != "busy":
                    break
        except (CacheError, TypeError, ValueError) as refusal:
            self.warn("a vector search is not cached", refusal)
        return None, "", k

    def store(self, lease: str, neighbors: Fields | None) -> Steps[None]:
        """Ends a lease with a `Neighbors` message, or with nothing."""
        try:
            if neighbors is not None:
                request = _api.STORE_SEARCH.request(lease=lease, neighbors=neighbors)
                yield from self._session._end(lease, Rpc(_api.STORE_SEARCH, request, self._timeout))
                return
        except (CacheError, TypeError, ValueError) as refusal:
            if not (isinstance(refusal, CacheError) and refusal.code == "FAILED_PRECONDITION"):
                self.warn("a vector search's result is not cached", refusal)
        yield from self._session.release(lease)

    def release_later(self, lease: str) -> None:
        if lease:
            self._session.release_later(lease)

    def begin_write(self) -> Steps[Write]:
        write = Write(os.urandom(16).hex())
        if self._session._usable():
            request = _api.BEGIN_WRITE.request(collection=self._collection, write_id=write.id)
            try:
                reply = yield from self._send(Rpc(_api.BEGIN_WRITE, request, self._timeout))
            except BaseException:  # Cancelled, so the write will not be made.
                self._session.health.enqueue(self._end(Write(write.id, is_answered=True)))
                raise
            write.wants_rows = reply is not None and reply.wants_rows
        return write

    def end_write(self, write: Write) -> Steps[None]:
        """Call it before the write's caller is answered, however the write ended."""
        reply, bare = None, self._end(write)
        try:
            if self._session._usable():
                reply = yield from self._send(self._with_changes(bare, write.changes))
            if reply is None:
                # The sidecar may be back and serving others, before this client has noticed.
                last_try = Rpc(bare.method, bare.request, self._timeout / 10, reconnect=True)
                reply = yield from self._send(last_try)
        finally:
            if reply is None:
                self._session.health.enqueue(bare)

    def warn(self, topic: str, problem: object) -> None:
        self._session.health.warn_once(topic, problem)

    def _end(self, write: Write) -> Rpc:
        request = _api.END_WRITE.request(collection=self._collection, write_id=write.id)
        if not write.is_answered:
            request.unanswered = True
        return Rpc(_api.END_WRITE, request, self._timeout)

    def _with_changes(self, bare: Rpc, changes: Fields | None) -> Rpc:
        if changes is None:
            return bare
        try:
            request = _api.END_WRITE.request(changes=changes)
        except (TypeError, ValueError) as problem:
            self.warn("a write's rows cannot be sent, so it drops the searches", problem)
            return bare
        request.MergeFrom(bare.request)
        return Rpc(bare.method, request, bare.timeout) if request.ByteSize() <= MAX_BYTES else bare

    def _send(self, rpc: Rpc) -> Steps[Any]:
        """The reply, or `None` if there is none or it is a refusal."""
        try:
            return (yield rpc)
        except CacheError as failure:
            if _api.is_refusal(failure):
                self.warn("a write's report was refused, so it drops the searches", failure)
            else:
                self._session.health.failed(failure)
            return None


def changes(ids: Iterable[str], held: Iterable[tuple[str, bytes, bytes, bytes]]) -> dict[str, Any]:
    """A `Changes` message, from a write's ids and the `Row` fields of those that the store holds."""
    names = ("id", "vector", "metadata_json", "payload")
    rows = {row[0]: dict(zip(names, row, strict=True)) for row in held}
    return {"rows": list(rows.values()), "deleted": list(set(ids).difference(rows))}

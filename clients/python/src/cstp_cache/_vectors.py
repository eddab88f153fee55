"""The operations of the `Vectors` service, for the adapters of vector stores.

A search takes these steps:

1. `look_up` gives each vector its cached rows, or puts it under a lease.
2. The adapter searches the store for the rest.
3. `store_all` ends the lease with the rows that were found.

A write takes these:

1. `begin_write` stops hits. Otherwise a reader could get old rows after the store has changed.
2. The adapter sends the write, and reads the written rows back.
3. `end_write` hands those rows over, before the write's caller is answered.
"""

import enum
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from . import _api
from ._api import FIRST_WAIT, Rpc, millis
from ._session import Session
from ._transport import Steps
from ._types import CacheError

#: The sidecar's metrics, by the names that HNSW indexes give them.
METRICS = {"cosine": "METRIC_COSINE", "l2": "METRIC_SQUARED_L2", "ip": "METRIC_INNER_PRODUCT"}
#: The most rows of a write, or vectors of a lookup, that the sidecar takes in one call.
MAX_ROWS = 1024
#: The most bytes that we put in one call.
MAX_BYTES = 3 << 20
#: Seconds that a caller who holds a lease waits for another, whose holder may be waiting for it.
BRIEF_WAIT = 0.01

#: The fields of a message.
Fields = Mapping[str, Any]
#: The `Changes` of a write that the store refused outright. The searches stay cached.
NO_CHANGES: Fields = {"rows": []}


@dataclass(frozen=True)
class Search:
    """All that a search asks for, apart from its vector."""

    k: int
    #: The part of the filter that the sidecar can evaluate on a row's metadata.
    filter_json: bytes = b""
    #: Stands for the rest of the filter.
    opaque_filter: bytes = b""
    with_vectors: bool = False


@dataclass
class Found:
    """The result of a lookup. Each vector is known by its place in the list that was given."""

    #: A `Neighbors` message for each hit.
    hits: dict[int, Any] = field(default_factory=dict)
    #: Which of the hits were ranked from the rows of similar searches.
    near: set[int] = field(default_factory=set)
    #: For a vector that repeats an earlier one, the place of the earlier one.
    repeats: dict[int, int] = field(default_factory=dict)
    #: The vectors whose results the sidecar waits for. Pass them to `store_all` in this order.
    leased: list[int] = field(default_factory=list)
    lease: str = ""
    #: How many rows to fetch for each leased vector, and whether with the rows' own vectors.
    fetch: int = 0
    fetch_vectors: bool = False
    #: A lease must be ended by the same kind of call, single or batch, that granted it.
    is_batch: bool = False


@dataclass
class Write:
    """A write in flight. Until it is told more, it stands for one that may yet take effect."""

    id: str
    #: Whether a cached search could be patched with its rows.
    wants_rows: bool = False
    is_answered: bool = False
    #: A `Changes` message. Without one, the searches are dropped.
    changes: Fields | None = None


class Failure(enum.Enum):
    """What is known of a write that failed."""

    #: It changed nothing.
    REFUSED = enum.auto()
    #: It is over, but a part of it may have been made.
    OVER = enum.auto()
    #: It may yet take effect.
    UNANSWERED = enum.auto()

    @staticmethod
    def of_status(status: int) -> "Failure":
        """By the HTTP status, which may be that of a gateway in front of the store."""
        if status in (401, 403, 413, 429):
            return Failure.REFUSED
        # With 408 and 499, a gateway says that somebody gave up waiting.
        if 400 <= status < 500 and status not in (408, 499):
            return Failure.OVER
        return Failure.UNANSWERED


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
        recall: float | None = None,
    ) -> None:
        self._session = session
        self._timeout = session._timeout
        self._collection = {
            "name": name,
            "source": source,
            "tenant": session._tenant,
            "metric": METRICS[metric],
        }
        # Copying this message is quicker than building one for each lookup.
        self._blank = _api.LOOKUP_SEARCH.request(
            search={"collection": self._collection, "namespace": namespace, "recall": recall},
            ttl_ms=millis(ttl),
            max_stall_ms=millis(self._timeout * 0.9),
        )
        self._skips = _Skips() if recall else None

    def look_up(
        self,
        search: Search,
        vectors: Sequence[bytes],
        *,
        as_batch: bool = False,
        wait_briefly: bool = False,
    ) -> Steps[Found]:
        """Looks up every vector in one call. A second call waits for those that others are fetching.

        Args:
            as_batch: Uses the batch call even for one vector. Set it if you may fetch fewer rows
                than the sidecar asks for, which an older sidecar would take for all the rows.
            wait_briefly: Gives up on another caller's search after `BRIEF_WAIT`.
        """
        found = Found(is_batch=as_batch or len(vectors) != 1)
        if len(vectors) > MAX_ROWS or sum(map(len, vectors)) > MAX_BYTES:
            return found
        if self._skips and self._skips.take(search, vectors):
            return found
        ask = self._ask_batch if found.is_batch else self._ask_one
        pending = dict(enumerate(vectors))
        try:
            for wait in (BRIEF_WAIT,) if wait_briefly else (FIRST_WAIT, self._session._max_wait):
                if not pending or found.lease or not self._session._usable():
                    break
                pending = yield from ask(search, pending, wait, found)
        except (CacheError, TypeError, ValueError) as refusal:
            self.warn("a vector search is not cached", refusal)
        if found.hits and not self._session._usable():
            # A write of this process has gone unreported during the wait, so the hits may be stale.
            found.hits.clear()
            found.near.clear()
        return found

    def store_all(self, found: Found, results: Sequence[Fields], fetched: int = 0) -> Steps[None]:
        """Ends a lookup's lease.

        Args:
            results: A `Neighbors` message for each leased vector. If there are fewer, or none,
                the remaining vectors are given up.
            fetched: How many rows the store was asked for, if not `found.fetch`.
        """
        if not found.lease:
            return
        try:
            for rpc in self._stores(found, results, fetched):
                reply = yield from self._session._end(found.lease, rpc)
                if reply is None:
                    return
                if reply.metric_mismatch:
                    topic = "a collection's writes drop its searches instead of patching them"
                    self.warn(topic, "its distances are not those of the metric that it states")
            if results:
                return
        except (CacheError, TypeError, ValueError) as refusal:
            # A lease that a write has overtaken is routine, and not worth a warning.
            if not (isinstance(refusal, CacheError) and refusal.code == "FAILED_PRECONDITION"):
                self.warn("a vector search's result is not cached", refusal)
        yield from self._session.release(found.lease)

    def release_later(self, lease: str) -> None:
        if lease:
            self._session.release_later(lease)

    def begin_write(self) -> Steps[Write]:
        """Call it before the write is sent."""
        write = Write(os.urandom(16).hex())
        if self._session._usable():
            request = _api.BEGIN_WRITE.request(collection=self._collection, write_id=write.id)
            try:
                reply = yield from self._send(Rpc(_api.BEGIN_WRITE, request, self._timeout))
            except BaseException:
                # The caller was cancelled, so the write will not be sent.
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
                # The sidecar may be back, and serving hits to others, before this client has
                # noticed. So try once more, on a new connection and without the rows.
                last_try = Rpc(bare.method, bare.request, self._timeout / 10, reconnect=True)
                reply = yield from self._send(last_try)
        finally:
            if reply is None:
                self._session.health.enqueue(bare)

    def warn(self, topic: str, problem: object) -> None:
        self._session.health.warn_once(topic, problem)

    def _ask_one(
        self, search: Search, pending: dict[int, bytes], wait: float, found: Found
    ) -> Steps[dict[int, bytes]]:
        """Adds the reply to `found`, and returns the vectors that somebody else is fetching."""
        request = _api.LOOKUP_SEARCH.request()
        self._fill(request, search, wait)
        request.search.vector = pending[0]
        rpc = Rpc(_api.LOOKUP_SEARCH, request, wait + self._timeout)
        reply = yield from self._session._try(rpc, if_lost=request.lease_id)
        if reply is None:
            return {}
        self._note_terms(search, reply, found)
        result = reply.WhichOneof("result")
        if result == "neighbors":
            _note_hit(found, 0, reply.neighbors, reply.cache.outcome)
        elif result == "lease":
            found.leased.append(0)
        return pending if result == "busy" else {}

    def _ask_batch(
        self, search: Search, pending: dict[int, bytes], wait: float, found: Found
    ) -> Steps[dict[int, bytes]]:
        """As `_ask_one`, for any number of vectors."""
        request = _api.LOOKUP_SEARCHES.request(vectors=pending.values())
        self._fill(request.lookup, search, wait)
        rpc = Rpc(_api.LOOKUP_SEARCHES, request, wait + batch_timeout(self._timeout, len(pending)))
        reply = yield from self._session._try(rpc, if_lost=request.lookup.lease_id)
        if reply is None:
            return {}
        self._note_terms(search, reply, found)
        places, busy = list(pending), {}
        for place, each in zip(places, reply.results, strict=True):
            result = each.WhichOneof("result")
            if result == "neighbors":
                _note_hit(found, place, each.neighbors, each.outcome)
            elif result == "leased":
                found.leased.append(place)
            elif result == "same_as":
                found.repeats[place] = places[each.same_as]
            elif result == "busy":
                busy[place] = pending[place]
        return busy

    def _fill(self, request: Any, search: Search, wait: float) -> None:
        request.CopyFrom(self._blank)
        # We choose the lease's id, so that we can release it even if the reply is lost.
        request.lease_id, request.wait_ms = os.urandom(16).hex(), millis(wait)
        fields = request.search
        fields.k, fields.with_vectors = search.k, search.with_vectors
        fields.filter_json, fields.opaque_filter = search.filter_json, search.opaque_filter

    def _note_terms(self, search: Search, reply: Any, found: Found) -> None:
        found.lease, found.fetch = reply.lease, reply.fetch
        found.fetch_vectors = reply.fetch_vectors
        if self._skips and reply.skip:
            self._skips.grant(search, reply.skip)

    def _stores(self, found: Found, results: Sequence[Fields], fetched: int) -> list[Rpc]:
        """The calls that carry the results. There are several only if one would be too large."""
        if not found.is_batch:
            method = _api.STORE_SEARCH
            requests = [method.request(lease=found.lease, neighbors=rows) for rows in results]
        else:
            method, requests, room = _api.STORE_SEARCHES, [], 0
            for rows in results:
                size = _weight(rows)
                if size > room or not requests:
                    requests.append(method.request(lease=found.lease, fetched=fetched, more=True))
                    room = MAX_BYTES
                requests[-1].results.add(**rows)
                room -= size
            if requests:
                requests[-1].more = False
        timeout = batch_timeout(self._timeout, len(results))
        return [Rpc(method, request, timeout) for request in requests]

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


class _Skips:
    """Counts the searches that may go straight to the store, while near hits do not pay.

    A vector that was asked for before is looked up all the same, so that repeats go on hitting.
    Threads use it without a lock, as a lost update only moves a lookup to another search.
    """

    MAX_SEARCHES, MAX_VECTORS = 256, 16384

    def __init__(self) -> None:
        self._left: dict[Search, int] = {}
        self._seen: set[int] = set()

    def grant(self, search: Search, count: int) -> None:
        if len(self._left) >= self.MAX_SEARCHES:
            self._left.clear()
        self._left[search] = count

    def take(self, search: Search, vectors: Sequence[bytes]) -> bool:
        """Whether these vectors are to be skipped."""
        hashes = set(map(hash, vectors))
        are_new = self._seen.isdisjoint(hashes)
        if len(self._seen) >= self.MAX_VECTORS:
            self._seen.clear()
        self._seen |= hashes
        left = self._left.get(search, 0)
        if not are_new or left <= 0:
            return False
        self._left[search] = left - len(vectors)
        return True


def batch_timeout(timeout: float, items: int) -> float:
    """A sidecar that is working through a large batch must not be taken for a frozen one."""
    return timeout * (1 + items // 100)


def metric_of(configuration: Fields | None, metadata: Fields | None) -> str | None:
    """Which of `METRICS` a Chroma collection states, if any.

    The metadata comes first: a collection made by Chroma 0.6 has its metric only there, and later
    releases give it a configuration that says `l2` whatever the index does.
    """
    index = (configuration or {}).get("hnsw") or (configuration or {}).get("spann") or {}
    stated = ((metadata or {}).get("hnsw:space"), index.get("space"))
    return next((name for name in stated if isinstance(name, str) and name in METRICS), None)


def _note_hit(found: Found, place: int, neighbors: Any, outcome: int) -> None:
    found.hits[place] = neighbors
    if outcome == _api.OUTCOME_NEAR:
        found.near.add(place)


def _weight(rows: Fields) -> int:
    """An upper bound on the bytes of a `Neighbors` message."""
    data = sum(map(len, rows["payloads"])) + sum(map(len, rows.get("vectors", ())))
    return data + 4 * sum(map(len, rows["ids"])) + 32 * len(rows["ids"]) + 8


def changes(ids: Iterable[str], held: Iterable[tuple[str, bytes, bytes, bytes]]) -> dict[str, Any]:
    """A `Changes` message, from a write's ids and the `Row` fields of those that the store holds."""
    names = ("id", "vector", "metadata_json", "payload")
    rows = {row[0]: dict(zip(names, row, strict=True)) for row in held}
    return {"rows": list(rows.values()), "deleted": list(set(ids).difference(rows))}

"""Caches a Chroma collection's searches, and keeps them right while it is written to.

notes = cached(chroma.get_collection("notes"), Client())
"""

import copy
import os
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import orjson
from chromadb import Collection
from chromadb.errors import ChromaError

from ._client import Client
from ._health import log
from ._vectors import MAX_ROWS, METRICS, Fields, Index, Write, changes

__all__ = ["cached"]

NAMESPACE = "chroma"
#: A call with more queries goes straight to Chroma, which is then about as fast.
MAX_QUERIES = 256
#: A row's payload is a JSON list of these.
_PARTS = ("documents", "metadatas", "uris")
_METHODS = ("_query", "_get", "_add", "_upsert", "_update", "_delete", "get_settings")
_PROCESS = os.urandom(8).hex()


def cached(collection: Collection, client: Client, *, ttl: float | None = None) -> Collection:
    """The same collection, with `query` cached. Every writer must use such a one.

    Args:
        ttl: Seconds for which a search is kept, and so the longest that a write made around the
            cache stays hidden. Default: the sidecar's.
    """
    if not isinstance(collection, Collection) or not isinstance(client, Client):
        raise TypeError("cached takes a chromadb Collection and a cstp_cache Client, neither async")
    api: Any = collection._client
    api = api.plain if isinstance(api, _CachingApi) else api
    configuration = collection.configuration_json or {}
    metric = (configuration.get("hnsw") or configuration.get("spann") or {}).get("space")
    if not client._session.enabled:
        return collection
    if metric not in METRICS or not all(hasattr(api, name) for name in _METHODS):
        log.warning("cstp-cache does not know this version of Chroma, so it is not cached")
        return collection

    # The id, unlike the name, is new when a collection is deleted and made again.
    name, source = str(collection.id), _source(api.get_settings())
    index = Index(client._session, NAMESPACE, name=name, source=source, metric=metric, ttl=ttl)
    # Chroma's own class goes on checking arguments and computing embeddings, above this seam.
    wrapped = copy.copy(collection)
    wrapped._client = cast(Any, _CachingApi(api, collection.id, index, client))
    return wrapped


class _CachingApi:
    """Stands between one collection and its database. Chroma passes every argument by name."""

    def __init__(self, plain: Any, collection_id: object, index: Index, client: Client) -> None:
        self.plain = plain
        self._id = collection_id
        self._index = index
        self._run = client._session.transport.run

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "plain"), name)

    def _add(self, **call: Any) -> Any:
        return self._write(self.plain._add, call)

    def _upsert(self, **call: Any) -> Any:
        return self._write(self.plain._upsert, call)

    def _update(self, **call: Any) -> Any:
        return self._write(self.plain._update, call)

    def _delete(self, **call: Any) -> Any:
        return self._write(self.plain._delete, call)

    def _query(self, **call: Any) -> Any:
        queries, k, include = call["query_embeddings"], call["n_results"], call["include"]
        filters = _filters(call)
        if call["collection_id"] != self._id or filters is None or len(queries) > MAX_QUERIES:
            return self.plain._query(**call)

        with_vectors = "embeddings" in include
        found: list[Any] = [None] * len(queries)
        leases: dict[int, str] = {}
        fetch = k
        try:
            for at, query in enumerate(queries):
                steps = self._index.lookup(
                    _pack(query), k, *filters, with_vectors=with_vectors, holds_lease=bool(leases)
                )
                neighbors, lease, rows = self._run(steps)
                if neighbors is not None:
                    found[at] = _columns(neighbors)
                elif lease:
                    leases[at], fetch = lease, rows

            missing = [at for at, columns in enumerate(found) if columns is None]
            if len(missing) == len(queries) and not leases:
                return self.plain._query(**call)
            if missing:
                wanted = [*_PARTS, "distances", *["embeddings"] * with_vectors]
                asked = {"query_embeddings": [queries[at] for at in missing], "n_results": fetch}
                result = self.plain._query(**call | asked | {"include": wanted})
                for place, at in enumerate(missing):
                    columns = {name: result[name][place] for name in ("ids", *wanted)}
                    found[at] = {name: column[:k] for name, column in columns.items()}
                    if at in leases:
                        self._run(self._index.store(leases[at], self._neighbors(columns)))
                        del leases[at]
        finally:
            for lease in leases.values():
                self._index.release_later(lease)

        answer: dict[str, Any] = {"ids": [columns["ids"] for columns in found]}
        for name in ("embeddings", *_PARTS, "distances"):
            answer[name] = [columns[name] for columns in found] if name in include else None
        return answer | {"data": None, "included": list(include)}

    def _neighbors(self, columns: dict[str, Any]) -> Fields | None:
        try:
            payloads = _payloads(columns)
        except TypeError as problem:
            self._index.warn("a vector search's result is not cached", problem)
            return None
        vectors = [_pack(vector) for vector in columns.get("embeddings", ())]
        ids, distances = columns["ids"], columns["distances"]
        return {"ids": ids, "distances": distances, "payloads": payloads, "vectors": vectors}

    def _write(self, send: Callable[..., Any], call: dict[str, Any]) -> Any:
        if call["collection_id"] != self._id:  # A fork's.
            return send(**call)
        write = self._run(self._index.begin_write())
        try:
            ids = self._reach(call) if write.wants_rows else None
            try:
                result = send(**call)
            except Exception as failure:
                write.is_answered = _is_refusal(failure)
                raise
            write.is_answered = True
            if ids is not None and len(ids) <= MAX_ROWS:
                self._read_back(write, call, ids)
            return result
        finally:
            self._run(self._index.end_write(write))

    def _reach(self, call: dict[str, Any]) -> list[str] | None:
        """The ids that a write can change, if they can be told."""
        if call["ids"] is not None:
            # Chroma may take an empty list beside a filter for no list.
            return list(call["ids"]) or None
        try:
            selection = {name: call[name] for name in ("where", "where_document")}
            return list(self._rows(call, **selection, limit=MAX_ROWS + 1, include=[])["ids"])
        except Exception:  # noqa: BLE001 - the write itself will say what is wrong
            return None

    def _read_back(self, write: Write, call: dict[str, Any], ids: list[str]) -> None:
        """What was sent is no guide: `upsert` merges metadata, and `add` skips an id it has."""
        rows = []
        try:
            if ids:
                held = self._rows(call, ids=ids, include=[*_PARTS, "embeddings"])
                vectors = map(_pack, held["embeddings"])
                metadatas = (_json(metadata or {}) for metadata in held["metadatas"])
                rows = list(zip(held["ids"], vectors, metadatas, _payloads(held), strict=True))
        except Exception as problem:  # noqa: BLE001 - the write has succeeded
            self._index.warn("a write's rows cannot be read, so it drops the searches", problem)
            return
        write.changes = changes(ids, rows) | {"selected_by_filter": call["ids"] is None}

    def _rows(self, call: dict[str, Any], **selection: Any) -> Any:
        place = {name: call[name] for name in ("collection_id", "tenant", "database")}
        return self.plain._get(**place, **selection)


def _source(settings: Any) -> str:
    if settings.chroma_server_host:
        return f"{settings.chroma_server_host}:{settings.chroma_server_http_port}"
    # Each process has an index of its own, even on one folder.
    return f"{_PROCESS}:{os.getpid()}:{hash(settings.persist_directory)}"


def _filters(call: dict[str, Any]) -> tuple[bytes, bytes] | None:
    """What the sidecar can evaluate, and the rest. `None` if they have no JSON."""
    try:
        where = _json(call["where"]) if call["where"] else b""
        others = [call["where_document"], call["ids"]]
        # Such keys are not in a row's metadata, but stand for its document and the like.
        if b'"#' in where or b'"chroma:' in where:
            return b"", where + _json(others)
        return where, b"" if others == [None, None] else _json(others)
    except TypeError:
        return None


def _columns(neighbors: Any) -> dict[str, Any]:
    rows = orjson.loads(b"[%b]" % b",".join(neighbors.payloads))
    columns = {name: [row[at] for row in rows] for at, name in enumerate(_PARTS)}
    columns["embeddings"] = [np.frombuffer(v, "<f4").astype(float) for v in neighbors.vectors]
    return columns | {"ids": neighbors.ids[:], "distances": neighbors.distances[:]}


def _payloads(columns: Any) -> list[bytes]:
    return [_json(row) for row in zip(*(columns[name] for name in _PARTS), strict=True)]


def _json(value: object) -> bytes:
    """Raises `TypeError` for what would come back as something else, such as a sparse vector."""
    return orjson.dumps(value, option=orjson.OPT_PASSTHROUGH_DATACLASS)


def _pack(vector: Any) -> bytes:
    return np.asarray(vector, "<f4").tobytes()


def _is_refusal(failure: Exception) -> bool:
    """Whether the write is surely over. After a time-out, say, it may yet take effect."""
    if isinstance(failure, ChromaError):
        return failure.code() < 500
    return isinstance(failure, (TypeError, ValueError))

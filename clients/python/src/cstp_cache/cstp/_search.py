"""Caches the vector store's searches, and reports its writes so that the sidecar can patch them.

A search that misses asks the store for more rows than its caller wants, so that enough remain when
some are deleted. Each write is announced before it is sent, which stops hits until it has ended.
Its rows are then read back from the store and given to the sidecar.
"""

import functools
import json
from collections.abc import Awaitable, Callable
from typing import Any

from .._client import AsyncClient
from .._vectors import Search
from ._indexes import Attempt, StoreView, observed, pack, payload, view_of
from ._seams import INDEX_WRITES, Server, replace

_ATTRIBUTE = "_cstp_cache_view"

Method = Callable[..., Awaitable[Any]]


def install(server: Server, client: AsyncClient) -> None:
    get_store = server.vectordb_factory.get_vector_store

    @functools.wraps(get_store)
    def get_cached_store() -> Any:
        store = get_store()
        if _ATTRIBUTE not in getattr(store, "__dict__", {}):
            _wrap(store, server.vectordb.VectorResult, client)
        return store

    replace(server.vectordb_factory, "get_vector_store", get_cached_store)


def _wrap(store: Any, result_type: Any, client: AsyncClient) -> None:
    """Changes the store in place, because the server checks its class."""
    try:
        view = vars(store)[_ATTRIBUTE] = view_of(store, client._session)
        for name in INDEX_WRITES:
            setattr(store, name, _reported(name, getattr(store, name), view, client))
        store.query = _cached(store.query, result_type, view, client)
    except (AttributeError, TypeError, ValueError) as problem:
        topic = f"cstp-cache cannot see the writes of {type(store).__name__}, so it is uncached"
        client._session.health.warn_once(topic, problem)


def _cached(query: Method, result_type: Any, view: StoreView, client: AsyncClient) -> Method:
    run = client._session.transport.run_async

    async def cached_query(
        embedding: list[float], n_results: int = 10, where: Any = None, **options: Any
    ) -> Any:
        def as_asked() -> Awaitable[Any]:
            return query(embedding, n_results=n_results, where=where, **options)

        if options:
            return await as_asked()
        try:
            vector, search = pack(embedding), _search_of(n_results, where, view)
        except (OverflowError, TypeError, ValueError):
            return await as_asked()
        index = await view.index()
        # A search is quick, so waiting for an equal one could only lose time.
        found = await run(index.look_up(search, [vector], wait_briefly=True))
        if (hit := found.hits.get(0)) is not None:
            rows = zip(hit.ids, map(json.loads, hit.payloads), hit.distances, strict=True)
            return [result_type(id, *parts, distance) for id, parts, distance in rows]
        if not found.lease:
            return await as_asked()

        attempt = Attempt()
        try:
            with observed(attempt):
                results = await query(embedding, n_results=found.fetch, where=where)
            neighbors = _neighbors(results, result_type)
            if neighbors and found.fetch_vectors:
                neighbors["vectors"] = await view.vectors(index, neighbors["ids"])
        except BaseException as failure:
            if not (isinstance(failure, Exception) and view.may_be_too_large(attempt)):
                index.release_later(found.lease)
                raise
        if view.may_be_too_large(attempt):
            index.release_later(found.lease)
            return await as_asked()
        await run(index.store_all(found, [neighbors] if neighbors else []))
        return results[:n_results]

    return cached_query


def _search_of(n_results: int, where: Any, view: StoreView) -> Search:
    text = json.dumps(where or {}, allow_nan=False).encode()
    if view.shares_filter(text):
        return Search(n_results, filter_json=text)
    return Search(n_results, opaque_filter=text)


def _neighbors(results: Any, result_type: Any) -> dict[str, Any] | None:
    # An empty result is not kept, because that is how the server reports Chroma's errors.
    if not results or any(type(row) is not result_type for row in results):
        return None
    try:
        payloads = [payload(row.document, row.metadata) for row in results]
    except (TypeError, ValueError):
        return None
    ids, distances = [row.id for row in results], [row.distance for row in results]
    return {"ids": ids, "distances": distances, "payloads": payloads}


def _reported(name: str, send: Method, view: StoreView, client: AsyncClient) -> Method:
    run = client._session.transport.run_async

    @functools.wraps(send)
    async def reported(*args: Any, **kwargs: Any) -> Any:
        index = await view.index()
        write = await run(index.begin_write())
        attempt = Attempt()
        try:
            with observed(attempt):
                result = await send(*args, **kwargs)
            write.is_answered = view.is_over(attempt, result)
            if write.is_answered and write.wants_rows and name != "reset":
                first = args[0] if args else kwargs.get("doc_id", kwargs.get("ids"))
                write.changes = await view.changes(index, [first] if name == "upsert" else first)
            return result
        finally:
            await run(index.end_write(write))

    return reported

"""Caches vector searches, until the index's next write."""

import functools
import hashlib
from array import array
from typing import Any

from .._client import AsyncClient
from ._codecs import DataclassCodec
from ._seams import INDEX_WRITES, Server, replace
from ._writes import WriteWatch

NAMESPACE = "vectorSearch"


def install(server: Server, client: AsyncClient) -> None:
    get_store = server.vectordb_factory.get_vector_store
    codec = DataclassCodec(server.vectordb)

    @functools.wraps(get_store)
    def get_cached_store() -> Any:
        store = get_store()
        if WriteWatch.of(store) is None:
            watch = WriteWatch(client, NAMESPACE)
            if watch.attach(store, INDEX_WRITES):
                store.query = _cached(store.query, watch, client, codec)
        return store

    replace(server.vectordb_factory, "get_vector_store", get_cached_store)


def _cached(query: Any, watch: WriteWatch, client: AsyncClient, codec: DataclassCodec) -> Any:
    @client.cached(
        NAMESPACE,
        ignore="embedding",
        versions=lambda arguments: [watch.version, _digest(arguments["embedding"])],
        keep=bool,  # The server turns Chroma's errors into empty results.
        codec=codec,
    )
    async def search(embedding: list[float], n_results: int, where: Any, **options: Any) -> Any:
        return await query(embedding, n_results=n_results, where=where, **options)

    async def cached_query(
        embedding: list[float], n_results: int = 10, where: Any = None, **options: Any
    ) -> Any:
        run = query if watch.is_quarantined() else search
        return await run(embedding, n_results=n_results, where=where, **options)

    return cached_query


def _digest(vector: list[float]) -> str:
    return hashlib.sha256(array("d", vector)).hexdigest()

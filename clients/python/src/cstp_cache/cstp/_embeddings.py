"""Caches embeddings. No write changes an embedding, so only time and lack of room drop one.

The server asks a factory for its provider at each use. Searches and indexing are each handed the
provider in a wrapper of their own, because they match texts differently.
"""

import functools
from collections.abc import Awaitable, Callable
from typing import Any

from .._client import AsyncClient
from .._keys import name_of
from . import _prefetch
from ._codecs import VectorCodec
from ._hedge import Hedge, Work
from ._seams import Server, replace

#: In seconds. It bounds how long a model that has changed under its old name goes unnoticed.
TTL = 24 * 3600.0

Embed = Callable[[Any, str], Awaitable[list[float]]]


class CachedProvider:
    """The server's provider, with `embed` going through the cache."""

    def __init__(self, provider: Any, embed: Embed) -> None:
        self._provider = provider
        self._embed = embed

    async def embed(self, text: str, *more: Any, **options: Any) -> Any:
        if more or options:
            return await self._provider.embed(text, *more, **options)
        return await self._embed(self._provider, text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._provider, name)


def install(server: Server, client: AsyncClient) -> None:
    cached = functools.partial(
        client.cached,
        ignore=["provider", "work"],
        versions=lambda arguments: _model(arguments["provider"]),
        ttl=TTL,
        idle=TTL,
        keep=bool,
        codec=VectorCodec(),
        name="embed",
    )
    for_search = _with_hedge(cached("searchEmbedding", text="text")(_embed))
    # A vector that the server stores must be that of the exact text, so case and spacing count
    # here. These entries have low priority, or a reindex would evict the searches' embeddings.
    exactly = _with_hedge(cached("indexEmbedding", low_priority=True)(_embed))

    async def for_index(provider: Any, text: str) -> list[float]:
        return await (_prefetch.take(text) or exactly(provider, text))

    get_provider = server.embeddings_factory.get_embedding_provider

    def getter(embed: Embed) -> Callable[[], CachedProvider]:
        @functools.wraps(get_provider)
        def get() -> CachedProvider:
            provider = get_provider()
            # A program may have passed one of our wrappers to `set_embedding_provider`.
            if isinstance(provider, CachedProvider):
                provider = provider._provider
            return CachedProvider(provider, embed)

        return get

    replace(server.embeddings_factory, "get_embedding_provider", getter(for_index))
    server.query_service.get_embedding_provider = getter(for_search)


async def _embed(provider: Any, text: str, work: Work[list[float]]) -> list[float]:
    """The function that is cached. The provider and the text only make its key."""
    return await work()


def _with_hedge(cached: Callable[..., Any]) -> Embed:
    hedge = Hedge()

    async def embed(provider: Any, text: str) -> list[float]:
        work: Work[list[float]] = functools.partial(provider.embed, text)
        return await hedge.run(str(text), functools.partial(cached, provider, text), work)

    return embed


def _model(provider: Any) -> list[str]:
    """What tells providers apart. Gemini's vectors do not have the `dimensions` it declares."""
    return [name_of(type(provider)), provider.model_name, str(getattr(provider, "dimensions", 0))]

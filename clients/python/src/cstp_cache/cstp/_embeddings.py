"""Caches embeddings. No write changes one, so nothing drops them."""

import functools
from collections.abc import Awaitable, Callable
from typing import Any

from .._client import AsyncClient
from .._keys import name_of
from . import _prefetch
from ._codecs import VectorCodec
from ._seams import Server, replace

#: In seconds. It bounds how long a model that has changed under its old name goes unnoticed.
TTL = 24 * 3600.0

Embed = Callable[[Any, str], Awaitable[list[float]]]


class CachedProvider:
    """The server's provider, with another `embed`."""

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
        ignore="provider",
        versions=lambda arguments: _model(arguments["provider"]),
        ttl=TTL,
        idle=TTL,
        keep=bool,
        codec=VectorCodec(),
        name="embed",
    )
    for_search = cached("searchEmbedding", text="text")(_embed)
    # A stored vector must be that of the very text, so this one is not free text. It seldom
    # repeats, and a reindex must not evict the searches.
    exactly = cached("indexEmbedding", low_priority=True)(_embed)

    async def for_index(provider: Any, text: str) -> list[float]:
        return await (_prefetch.take(text) or exactly(provider, text))

    get_provider = server.embeddings_factory.get_embedding_provider

    def getter(embed: Embed) -> Callable[[], CachedProvider]:
        @functools.wraps(get_provider)
        def get() -> CachedProvider:
            provider = get_provider()
            # A program may set again the provider that it got from here.
            if isinstance(provider, CachedProvider):
                provider = provider._provider
            return CachedProvider(provider, embed)

        return get

    replace(server.embeddings_factory, "get_embedding_provider", getter(for_index))
    server.query_service.get_embedding_provider = getter(for_search)


async def _embed(provider: Any, text: str) -> list[float]:
    vector: list[float] = await provider.embed(text)
    return vector


def _model(provider: Any) -> list[str]:
    """`dimensions` only tells providers apart: the vectors need not have that size."""
    return [name_of(type(provider)), provider.model_name, str(getattr(provider, "dimensions", 0))]

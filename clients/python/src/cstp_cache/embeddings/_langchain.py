"""Wraps LangChain's `Embeddings`."""

from typing import Any

from langchain_core.embeddings import Embeddings

from ._cache import ModelCaches


class CachedEmbeddings(Embeddings):
    """A call with further arguments, which some providers take, is not cached."""

    def __init__(self, plain: Any, cache_for: ModelCaches) -> None:
        self._plain = plain
        self._cache_for = cache_for

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_plain"), name)

    def embed_documents(self, texts: list[str], *args: Any, **kwargs: Any) -> Any:
        if args or kwargs:
            return self._plain.embed_documents(texts, *args, **kwargs)
        cache = self._cache_for("document", is_async=False)
        return cache.runner.finish(cache.embed(texts, self._plain.embed_documents))

    async def aembed_documents(self, texts: list[str], *args: Any, **kwargs: Any) -> Any:
        if args or kwargs:
            return await self._plain.aembed_documents(texts, *args, **kwargs)
        cache = self._cache_for("document", is_async=True)
        return await cache.embed(texts, self._plain.aembed_documents)

    def embed_query(self, text: str, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs:
            return self._plain.embed_query(text, *args, **kwargs)
        cache = self._cache_for("query", is_async=False)
        return cache.runner.finish(cache.embed_one(text, self._plain.embed_query))

    async def aembed_query(self, text: str, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs:
            return await self._plain.aembed_query(text, *args, **kwargs)
        cache = self._cache_for("query", is_async=True)
        return await cache.embed_one(text, self._plain.aembed_query)

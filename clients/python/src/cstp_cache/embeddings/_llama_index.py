"""Wraps LlamaIndex's `BaseEmbedding`."""

from typing import Any

from llama_index.core.base.embeddings.base import BaseEmbedding
from pydantic import PrivateAttr

from ._cache import ModelCaches

_PUBLIC_METHODS = frozenset(
    prefix + name
    for prefix in ("get_", "aget_")
    for name in ("query_embedding", "text_embedding", "text_embedding_batch")
)


def wrap(plain: BaseEmbedding, cache_for: ModelCaches) -> BaseEmbedding:
    """The wrapper would skip a subclass's own public method, and so give other vectors."""
    subclasses = (kind for kind in type(plain).__mro__ if kind not in BaseEmbedding.__mro__)
    if own := [name for kind in subclasses for name in vars(kind) if name in _PUBLIC_METHODS]:
        topic = f"the embeddings of {type(plain).__qualname__} are not cached"
        cache_for.session.health.warn_once(topic, f"it overrides the public method {own[0]}")
        return plain
    return CachedEmbedding(plain, cache_for)


class CachedEmbedding(BaseEmbedding):
    """Takes over the model's batch size, callbacks and other settings, and calls only its
    underscored methods. Calling the public ones would report each embedding twice."""

    _plain: BaseEmbedding = PrivateAttr()
    _cache_for: ModelCaches = PrivateAttr()

    def __init__(self, plain: BaseEmbedding, cache_for: ModelCaches) -> None:
        super().__init__(**{name: getattr(plain, name) for name in BaseEmbedding.model_fields})
        self._plain = plain
        self._cache_for = cache_for

    @classmethod
    def class_name(cls) -> str:
        return "CachedEmbedding"

    def _get_query_embedding(self, query: str) -> Any:
        cache = self._cache_for("query", is_async=False)
        return cache.runner.finish(cache.embed_one(query, self._plain._get_query_embedding))

    async def _aget_query_embedding(self, query: str) -> Any:
        cache = self._cache_for("query", is_async=True)
        return await cache.embed_one(query, self._plain._aget_query_embedding)

    def _get_text_embedding(self, text: str) -> Any:
        cache = self._cache_for("document", is_async=False)
        return cache.runner.finish(cache.embed_one(text, self._plain._get_text_embedding))

    async def _aget_text_embedding(self, text: str) -> Any:
        cache = self._cache_for("document", is_async=True)
        return await cache.embed_one(text, self._plain._aget_text_embedding)

    def _get_text_embeddings(self, texts: list[str]) -> Any:
        cache = self._cache_for("document", is_async=False)
        return cache.runner.finish(cache.embed(texts, self._plain._get_text_embeddings))

    async def _aget_text_embeddings(self, texts: list[str]) -> Any:
        cache = self._cache_for("document", is_async=True)
        return await cache.embed(texts, self._plain._aget_text_embeddings)

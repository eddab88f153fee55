"""Embeds each text once, for programs that embed before they call their vector store.

    embeddings = cached_embeddings(OpenAIEmbeddings(), model="text-embedding-3-small")

- `_cache` takes a batch of texts through the sidecar.
- `_codec` turns a vector into bytes, and back.
- `_langchain` and `_llama_index` wrap those frameworks' embedding objects.
"""

import functools
import inspect
import sys
from typing import Any, TypeVar, cast

from .._adapting import check_ttl, session_of
from .._client import AsyncClient, Client
from ._cache import DEFAULT_TTL, EmbeddingCache, Kind, ModelCaches

__all__ = ["cached_embeddings"]

Embedder = TypeVar("Embedder")


def cached_embeddings(
    embed: Embedder,
    client: Client | AsyncClient | None = None,
    *,
    model: str,
    kind: Kind | None = None,
    ttl: float = DEFAULT_TTL,
) -> Embedder:
    """Wraps an embedder so that it gets only the texts that are not cached, each once.

    Texts are matched exactly, and the vectors come back in the order of the texts. A text's vector
    must not depend on the other texts in its batch.

    Args:
        embed: LangChain's `Embeddings`, LlamaIndex's `BaseEmbedding`, or a plain or async function
            from a list of texts to their vectors. Those may be lists of floats or NumPy arrays.
        client: The sidecar's client. Default: one for CSTP_QUERY_CACHE_ADDRESS if that is set, or
            else for the local sidecar, which starts by itself.
        model: Names the model, with every setting that changes its vectors, such as their size or
            a prompt. Equal names must mean equal vectors.
        kind: For a function, whether it embeds a "query" or a "document". Many models embed the
            two differently, so they never share entries.
        ttl: Seconds for which a vector is kept, and so the longest that a model which has changed
            under its old name goes unnoticed.
    """
    if not isinstance(model, str) or not model:
        raise TypeError(f"model must be a name, not {model!r}")
    check_ttl(ttl)
    wrap_object = _framework_wrapper(embed)
    if wrap_object is None and not callable(embed):
        raise TypeError(
            "cached_embeddings takes a function, or the embeddings of LangChain or LlamaIndex, "
            f"not {type(embed).__qualname__}"
        )
    if wrap_object is None and kind not in ("query", "document"):
        raise ValueError(f'for a function, kind must be "query" or "document", not {kind!r}')
    if wrap_object is not None and kind is not None:
        raise ValueError("give no kind for a framework's embeddings, which embed both kinds")
    session = session_of(client)
    if not session.enabled:
        return embed

    # Two functions for one model may return different types, so the function's name counts too.
    name = getattr(embed, "__qualname__", type(embed).__qualname__)
    cache_for = ModelCaches(session, (model, name), ttl)
    if wrap_object is not None:
        return cast(Embedder, wrap_object(embed, cache_for))
    is_async = any(map(inspect.iscoroutinefunction, (embed, type(embed).__call__)))
    return cast(Embedder, _wrap_function(embed, cache_for(cast(Kind, kind), is_async=is_async)))


def _framework_wrapper(embed: object) -> Any:
    """We import neither framework ourselves. Whoever holds one's object has imported it."""
    langchain = sys.modules.get("langchain_core.embeddings.embeddings")
    if langchain and isinstance(embed, langchain.Embeddings):
        from ._langchain import CachedEmbeddings

        return CachedEmbeddings
    llama_index = sys.modules.get("llama_index.core.base.embeddings.base")
    if llama_index and isinstance(embed, llama_index.BaseEmbedding):
        from ._llama_index import wrap

        return wrap
    return None


def _wrap_function(function: Any, cache: EmbeddingCache) -> Any:
    try:
        first_parameter = list(inspect.signature(function).parameters)[:1]
    except (TypeError, ValueError):
        first_parameter = []

    @functools.wraps(function, updated=())
    def call(*args: Any, **kwargs: Any) -> Any:
        # Any other argument may change the vectors, or hold something else, such as images' paths.
        if len(args) + len(kwargs) != 1 or (kwargs and list(kwargs) != first_parameter):
            return function(*args, **kwargs)
        if args:
            return cache.runner.finish(cache.embed(args[0], function))
        [(keyword, given)] = kwargs.items()
        return cache.runner.finish(cache.embed(given, lambda texts: function(**{keyword: texts})))

    @functools.wraps(function, updated=())
    async def call_async(*args: Any, **kwargs: Any) -> Any:
        return await call(*args, **kwargs)

    return call_async if cache.runner.is_async else call

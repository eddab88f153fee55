"""Caches Chroma's searches, and keeps them right while their collections are written to.

    chroma = cached(chromadb.HttpClient())

Chroma's `Collection` checks a call's arguments, embeds its texts, and hands the rest to an object
that talks to the database. We stand in for that object, so Chroma's own checks and errors stay.

- `_handles` wraps a client or a collection.
- `_backend` is the stand-in, and sorts its calls into searches, writes and the rest.
- `_searches` and `_writes` take each of those through the sidecar.
- `_rows` turns Chroma's rows into the sidecar's, and back.
- `_texts` caches the embeddings of `query_texts`.
"""

import numbers
from typing import TypeVar, cast

from chromadb.api import AsyncClientAPI, ClientAPI
from chromadb.api.models.AsyncCollection import AsyncCollection
from chromadb.api.models.Collection import Collection
from chromadb.api.types import QueryResult

from .._adapting import check_ttl, session_of
from .._client import AsyncClient, Client
from ._backend import Options
from ._handles import CachedClient, options_of, wrap_collection
from ._searches import NearResult

__all__ = ["cached", "near_hits"]

Handle = TypeVar("Handle", bound=Collection | AsyncCollection | ClientAPI | AsyncClientAPI)


def cached(
    collection: Handle,
    client: Client | AsyncClient | None = None,
    *,
    ttl: float | None = None,
    recall: float | None = None,
    model: str | None = None,
) -> Handle:
    """The same Chroma client or collection, with `query` cached. Every writer must use such a one.

    Args:
        collection: A Chroma collection, or a Chroma client, whose every collection is then cached.
            Either may be async.
        client: The sidecar's client. Default: one for CSTP_QUERY_CACHE_ADDRESS if that is set, or
            else for the local sidecar, which starts by itself.
        ttl: Seconds for which a search is kept, and so the longest that a write made around the
            cache stays hidden. Default: the sidecar's.
        recall: Lets a search be answered from the cached rows of similar ones. It is the share of
            Chroma's own rows that such answers must hold on average, such as 0.99. Default: only
            the very same vector hits.
        model: Names the model of a collection's embedding function, where the function does not
            say. Equal names must mean equal vectors.
    """
    is_collection = isinstance(collection, Collection | AsyncCollection)
    if not is_collection and not isinstance(collection, ClientAPI | AsyncClientAPI):
        kind = type(collection).__qualname__
        hint = ". Await it first" if kind == "coroutine" else ""
        raise TypeError(f"cached takes a chromadb client or collection, not {kind}{hint}")
    if model is not None:
        if not isinstance(model, str) or not model:
            raise TypeError(f"model must be a name, not {model!r}")
        if not is_collection:
            raise TypeError(
                "a client's collections may use different models, so name the model for each: "
                "cached(chroma.get_collection(...), model=...)"
            )
    check_ttl(ttl)
    recall = None if recall is None else _checked_recall(recall)

    # A handle that is wrapped again keeps its sidecar, as another would not hear of its writes.
    earlier = options_of(collection)
    session = earlier.session if earlier and client is None else session_of(client)
    if not session.enabled:
        return collection
    options = Options(session, ttl, recall, model)
    wrap = wrap_collection if is_collection else CachedClient
    return cast(Handle, wrap(collection, options))


def near_hits(result: QueryResult) -> list[bool]:
    """For each query of a `query` call, whether its rows are a near hit, which may lack a row."""
    given: object = result
    near = given.near if isinstance(given, NearResult) else set()
    return [place in near for place in range(len(result["ids"]))]


def _checked_recall(recall: object) -> float:
    if isinstance(recall, bool) or not isinstance(recall, numbers.Real):
        raise TypeError(f"recall must be a number such as 0.99, not {recall!r}")
    if not 0 < float(recall) <= 1:
        raise ValueError(f"recall must be over 0 and at most 1, such as 0.99, not {recall!r}")
    return float(recall)

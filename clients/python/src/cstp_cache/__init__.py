"""Client for the cstp-cache sidecar.

cache = Client("127.0.0.1:8101")

@cache.cached("queryDecisions", text="query")
def search(query: str, limit: int = 10) -> list[dict]: ...

cache.notify_write("recordDecision", {"category": "process"})
"""

from ._client import AsyncClient, Client
from ._codecs import BytesCodec, Codec, JsonCodec
from ._decorator import CachedFunction
from ._types import CacheError, CacheInfo, Embedding, Key, Lookup, NotStored, Reply, Stored

__all__ = [
    "AsyncClient",
    "BytesCodec",
    "CacheError",
    "CacheInfo",
    "CachedFunction",
    "Client",
    "Codec",
    "Embedding",
    "JsonCodec",
    "Key",
    "Lookup",
    "NotStored",
    "Reply",
    "Stored",
]

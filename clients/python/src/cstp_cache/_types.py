"""The public types that the clients' methods take, return and raise."""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

Params = Mapping[str, Any]


class NotStored(enum.Enum):
    """Why a result was not stored."""

    #: The lease is unknown, used or timed out.
    NO_LEASE = enum.auto()
    #: A write or an invalidation overtook the lease.
    INVALIDATED = enum.auto()
    #: The TTL, which counts from the start of the lease, has passed.
    EXPIRED = enum.auto()
    #: The value is larger than the cache, or a later one is stored.
    NO_ROOM = enum.auto()
    #: Results of its kind are never kept.
    NOT_CACHEABLE = enum.auto()
    #: The sidecar is down.
    UNAVAILABLE = enum.auto()
    #: The sidecar gave no cause that this client knows.
    UNKNOWN = enum.auto()


class CacheError(Exception):
    """A call failed. `code` is the gRPC code's name, such as "INVALID_ARGUMENT"."""

    def __init__(self, code: str, message: str, detail: Any = None) -> None:
        super().__init__(code, message, detail)
        self.code = code
        self.message = message
        #: The backend's JSON-RPC error object, if a read-through call got one.
        self.detail = detail
        self._not_stored: NotStored | None = None

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


@dataclass(frozen=True)
class CacheInfo:
    """How the cache took part in a call."""

    #: "exact", "semantic", "negative", "miss", "collapsed" or "bypass".
    outcome: str = "bypass"
    age_ms: float = 0.0
    saved_ms: float = 0.0
    #: Set on semantic hits only.
    similarity: float | None = None


@dataclass(frozen=True)
class Lookup:
    """At most one of `value`, `negative` and `lease` is set. With none, just do the work."""

    value: bytes | None = None
    #: The reason of a stored "not found".
    negative: str | None = None
    #: Do the work, then pass this to `store` or `release`.
    lease: str | None = None
    cache: CacheInfo = CacheInfo()

    @property
    def hit(self) -> bool:
        return self.value is not None or self.negative is not None


@dataclass(frozen=True)
class Stored:
    """True if the result was stored. If it was not, `cause` says why, and `reason` in words."""

    stored: bool
    reason: str = ""
    cause: NotStored | None = field(default=None, compare=False)

    def __bool__(self) -> bool:
        return self.stored


@dataclass(frozen=True)
class Reply:
    """The backend's answer to a read-through call."""

    result: Any
    cache: CacheInfo


@dataclass(frozen=True)
class Embedding:
    """The caller's own embedding of a text. With `dimensions`, another size is refused."""

    model: str
    vector: Sequence[float]
    dimensions: int = 0


@dataclass(frozen=True)
class Key:
    """A question to invalidate. For a decorated function, its own `invalidate` is simpler."""

    namespace: str
    params: Params = field(default_factory=dict)
    text: str | None = None

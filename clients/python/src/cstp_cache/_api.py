"""The sidecar's gRPC methods and messages, and the errors that they end with.

The message classes are built at import from `api.binpb`, a descriptor set. Generated code would
tie the package to one release of protobuf.
"""

import json
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, struct_pb2

from ._types import CacheError, CacheInfo, NotStored

#: A lookup first waits this many seconds for a lease holder. Only a sidecar that then answers
#: "busy", and so is not frozen, is asked to wait longer.
FIRST_WAIT = 0.1


@dataclass(frozen=True)
class Method:
    """An RPC's path, and the classes of its messages."""

    path: str
    request: Any
    response: Any


@dataclass(slots=True, eq=False)
class Rpc:
    """One call to make."""

    method: Method
    request: Any
    timeout: float
    #: If set, this is sent and the admin token is not.
    metadata: tuple[tuple[str, str], ...] | None = None
    #: Makes the call on a new channel. The usual one pauses between its tries to connect, and so
    #: may not yet have noticed that the sidecar is back.
    reconnect: bool = False
    #: Whether the sidecar may hold the call for as long as another caller's work takes.
    is_long_wait: bool = field(init=False)

    def __post_init__(self) -> None:
        lookup = getattr(self.request, "lookup", self.request)
        self.is_long_wait = getattr(lookup, "wait_ms", 0) > FIRST_WAIT * 1e3


def _load() -> descriptor_pool.DescriptorPool:
    # A pool of our own, as the application may have compiled the same files into the default one.
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(struct_pb2.DESCRIPTOR.serialized_pb)
    packed = resources.files("cstp_cache").joinpath("api.binpb").read_bytes()
    for file in descriptor_pb2.FileDescriptorSet.FromString(packed).file:
        pool.AddSerializedFile(file.SerializeToString())
    return pool


def _method(service: str, name: str) -> Method:
    found = _POOL.FindServiceByName(f"cstp.cache.v1.{service}").methods_by_name[name]
    return Method(
        f"/cstp.cache.v1.{service}/{name}",
        message_factory.GetMessageClass(found.input_type),
        message_factory.GetMessageClass(found.output_type),
    )


_POOL = _load()
_OUTCOMES = {
    value.number: value.name.removeprefix("OUTCOME_").lower()
    for value in _POOL.FindEnumTypeByName("cstp.cache.v1.Outcome").values
}
OUTCOME_NEAR = next(number for number, name in _OUTCOMES.items() if name == "near")

LOOKUP = _method("Cache", "Lookup")
STORE = _method("Cache", "Store")
RELEASE = _method("Cache", "Release")
INVALIDATE = _method("Cache", "Invalidate")
NOTIFY_WRITE = _method("Cache", "NotifyWrite")
CALL = _method("Decisions", "Call")
LOOKUP_SEARCH = _method("Vectors", "LookupSearch")
STORE_SEARCH = _method("Vectors", "StoreSearch")
BEGIN_WRITE = _method("Vectors", "BeginWrite")
END_WRITE = _method("Vectors", "EndWrite")
LOOKUP_MANY = _method("Cache", "LookupMany")
STORE_MANY = _method("Cache", "StoreMany")
LOOKUP_SEARCHES = _method("Vectors", "LookupSearches")
STORE_SEARCHES = _method("Vectors", "StoreSearches")
#: Every release of the sidecar has these. A peer that lacks one is not a sidecar at all.
_FIRST_RELEASE = (
    *(LOOKUP, STORE, RELEASE, INVALIDATE, NOTIFY_WRITE, CALL),
    *(LOOKUP_SEARCH, STORE_SEARCH, BEGIN_WRITE, END_WRITE),
)


def info(message: Any) -> CacheInfo:
    similarity = message.similarity if message.HasField("similarity") else None
    outcome = _OUTCOMES.get(message.outcome, "unspecified")
    return CacheInfo(outcome, message.age_ms, message.saved_ms, similarity)


def error(failure: grpc.RpcError) -> CacheError:
    call: Any = failure
    trailers = dict(call.trailing_metadata() or ())
    detail = trailers.get("cstp-error-bin")
    try:
        detail = detail and json.loads(detail)
    except ValueError:
        detail = None
    converted = CacheError(call.code().name, call.details() or "", detail)
    cause = trailers.get("cstp-not-stored", "").removeprefix("NOT_STORED_")
    converted._not_stored = NotStored.__members__.get(cause)
    return converted


def is_refusal(failure: CacheError) -> bool:
    """Whether a working sidecar turned down this one request."""
    return failure.code in ("INVALID_ARGUMENT", "FAILED_PRECONDITION", "RESOURCE_EXHAUSTED")


def is_too_new(method: Method, failure: CacheError) -> bool:
    """Whether the call failed only because the sidecar is of a release before the method."""
    return failure.code == "UNIMPLEMENTED" and method not in _FIRST_RELEASE


def millis(seconds: float | None) -> float | None:
    return None if seconds is None else seconds * 1e3

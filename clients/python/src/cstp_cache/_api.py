"""The gRPC API, built at import from a descriptor set, so no generated code ties it to a release
of protobuf."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, struct_pb2

from ._types import CacheError, CacheInfo, NotStored


@dataclass(frozen=True)
class Method:
    path: str
    request: Any
    response: Any


@dataclass(frozen=True)
class Rpc:
    """One call to make."""

    method: Method
    request: Any
    timeout: float
    #: In place of the admin token's.
    metadata: tuple[tuple[str, str], ...] | None = None
    #: On a channel of its own, as the usual one pauses between its tries to connect.
    reconnect: bool = False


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
METHODS = (
    *(LOOKUP, STORE, RELEASE, INVALIDATE, NOTIFY_WRITE, CALL),
    *(LOOKUP_SEARCH, STORE_SEARCH, BEGIN_WRITE, END_WRITE),
)


def info(message: Any) -> CacheInfo:
    similarity = message.similarity if message.HasField("similarity") else None
    outcome = _OUTCOMES.get(message.outcome, "unspecified")
    return CacheInfo(outcome, message.age_ms, message.saved_ms, similarity)


def error(failure: grpc.RpcError) -> CacheError:
    call: Any = failure
    return failed(call.code().name, call.details() or "", dict(call.trailing_metadata() or ()))


def failed(code: str, message: str, trailers: Mapping[str, Any]) -> CacheError:
    detail = trailers.get("cstp-error-bin")
    try:
        detail = detail and json.loads(detail)
    except ValueError:
        detail = None
    failure = CacheError(code, message, detail)
    cause = trailers.get("cstp-not-stored", "").removeprefix("NOT_STORED_")
    failure._not_stored = NotStored.__members__.get(cause)
    return failure


def is_refusal(failure: CacheError) -> bool:
    """Whether a working sidecar turned down this one request."""
    return failure.code in ("INVALID_ARGUMENT", "FAILED_PRECONDITION", "RESOURCE_EXHAUSTED")


def millis(seconds: float | None) -> float | None:
    return None if seconds is None else seconds * 1e3

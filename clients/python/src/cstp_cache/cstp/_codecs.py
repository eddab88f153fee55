"""How the server's values become bytes, and come back exactly."""

import dataclasses
import json
import struct
from typing import Any


class VectorCodec:
    """Stores a vector with four bytes for each number if that loses nothing, and else with eight.

    The sidecar knows this form, and audits a semantic match by the cosine of its vectors.
    """

    def encode(self, vector: list[float], /) -> bytes:
        short = b"f32:" + struct.pack(f"<{len(vector)}f", *vector)
        if self.decode(short) == vector:
            return short
        return b"f64:" + struct.pack(f"<{len(vector)}d", *vector)

    def decode(self, data: bytes, /) -> list[float]:
        code, size = {b"f32:": ("f", 4), b"f64:": ("d", 8)}[data[:4]]
        return list(struct.unpack(f"<{(len(data) - 4) // size}{code}", data[4:]))


class DataclassCodec:
    """JSON in which a "$" member names a dataclass. Only those of one module are ever built."""

    def __init__(self, module: Any) -> None:
        self._classes: dict[str, Any] = {
            name: kind for name, kind in vars(module).items() if dataclasses.is_dataclass(kind)
        }

    def encode(self, value: Any, /) -> bytes:
        return json.dumps(value, default=_fields, separators=(",", ":")).encode()

    def decode(self, data: bytes, /) -> Any:
        return json.loads(data, object_hook=self._build)

    def _build(self, members: dict[str, Any]) -> Any:
        return self._classes[members.pop("$")](**members) if "$" in members else members


def _fields(value: Any) -> dict[str, Any]:
    members = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {"$": type(value).__name__, **members}

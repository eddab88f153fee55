"""How the server's values become bytes, and come back exactly."""

import dataclasses
import json
from array import array
from typing import Any


class VectorCodec:
    """Four bytes a number where that loses nothing, or else eight. The first byte says which."""

    def encode(self, vector: list[float], /) -> bytes:
        numbers = array("f", vector)
        if numbers.tolist() != vector:
            numbers = array("d", vector)
        return numbers.typecode.encode() + numbers.tobytes()

    def decode(self, data: bytes, /) -> list[float]:
        return array("f" if data[:1] == b"f" else "d", data[1:]).tolist()


class DataclassCodec:
    """JSON that may hold the dataclasses of one module. It builds no other type."""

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

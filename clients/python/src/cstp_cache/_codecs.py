"""How values become bytes. Never by pickle: whoever can store a value could then run code."""

import dataclasses
import json
from typing import Any, Protocol

from ._keys import to_json

_SCALARS = frozenset({type(None), str, int, float, bool})


class Codec(Protocol):
    def encode(self, value: Any, /) -> bytes: ...

    def decode(self, data: bytes, /) -> Any: ...


class JsonCodec:
    """The default."""

    def encode(self, value: Any, /) -> bytes:
        return to_json(value)

    def decode(self, data: bytes, /) -> Any:
        return json.loads(data)


class BytesCodec:
    """For functions that return bytes."""

    def encode(self, value: Any, /) -> bytes:
        if type(value) is not bytes:
            raise TypeError(f"expected bytes, not {type(value).__qualname__}")
        return value

    def decode(self, data: bytes, /) -> Any:
        return data


def encode_checked(codec: Codec, value: Any) -> bytes:
    """Raises unless a hit would return an equal value, of the same types throughout."""
    data = codec.encode(value)
    if not isinstance(data, bytes):
        raise TypeError(f"the codec made {type(data).__qualname__}, not bytes")
    if not _same(value, codec.decode(data)):
        raise ValueError("the value does not come back from the codec unchanged")
    return data


def _same(a: Any, b: Any) -> bool:
    kind: Any = type(a)
    if kind is not type(b):
        return False
    if kind in _SCALARS:
        return bool(a == b)
    if isinstance(a, dict):
        return _same(list(a), list(b)) and _same(list(a.values()), list(b.values()))
    if isinstance(a, list | tuple):
        kinds = list(map(type, a))
        if _SCALARS.issuperset(kinds):  # Such as a vector, for which one call an item is slow.
            return a == b and kinds == list(map(type, b))
        return len(a) == len(b) and all(map(_same, a, b))
    if dataclasses.is_dataclass(kind):
        return all(_same(getattr(a, f.name), getattr(b, f.name)) for f in dataclasses.fields(a))
    if not any("__eq__" in vars(base) for base in kind.__mro__[:-1]):
        return a is b or _same(vars(a), vars(b))
    if hasattr(a, "dtype") and hasattr(a, "shape"):  # Arrays compare element by element.
        return bool(a.dtype == b.dtype and a.shape == b.shape and (a == b).all())
    return bool(a == b)

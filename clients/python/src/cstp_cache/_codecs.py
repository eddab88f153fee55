"""How values become bytes. Pickle is never used: whoever can store a value could then run code."""

import dataclasses
import functools
import json
import operator
from typing import Any, Protocol

from . import _arrays
from ._keys import to_json

MAX_VALUE_BYTES = 3 << 20

_SCALARS = frozenset({type(None), str, int, float, bool})
#: Starts a value that holds arrays. No JSON starts so, so a release that knows no arrays fails to
#: decode it and runs the function. One line of JSON follows, and then the bytes of each array.
_ARRAYS = b"\xffarrays\n"


class Codec(Protocol):
    """Turns a function's values into bytes and back. Either method may raise."""

    def encode(self, value: Any, /) -> bytes: ...

    def decode(self, data: bytes, /) -> Any: ...


class JsonCodec:
    """The default: JSON's types, with NumPy's arrays and scalars anywhere among them."""

    def encode(self, value: Any, /) -> bytes:
        if not _arrays.may_exist():
            return to_json(value)
        found: list[tuple[list[Any], Any]] = []
        rest = _without_arrays(value, [], found)
        if not found:
            return to_json(value)
        places, blocks = [], []
        for path, array in found:
            layout, block = _arrays.take_apart(array)
            places.append({"path": path, "layout": vars(layout), "size": len(block)})
            blocks.append(block)
        return b"".join([_ARRAYS, to_json({"value": rest, "arrays": places}), b"\n", *blocks])

    def decode(self, data: bytes, /) -> Any:
        if not data.startswith(_ARRAYS):
            return json.loads(data)
        start = data.index(b"\n", len(_ARRAYS)) + 1
        header = json.loads(data[len(_ARRAYS) : start])
        for place in header["arrays"]:
            path = ["value", *place["path"]]
            block = data[start : start + place["size"]]
            array = _arrays.put_together(_arrays.Layout(**place["layout"]), block)
            functools.reduce(operator.getitem, path[:-1], header)[path[-1]] = array
            start += place["size"]
        return header["value"]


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
    # The sidecar would refuse it too, but sending it could take long enough to pass for an outage.
    if len(data) > MAX_VALUE_BYTES:
        raise ValueError(f"the value has {len(data)} bytes, over the limit of {MAX_VALUE_BYTES}")
    if not _same(value, codec.decode(data)):
        raise ValueError("the value does not come back from the codec unchanged")
    return data


def _without_arrays(value: Any, path: list[Any], found: list[tuple[list[Any], Any]]) -> Any:
    """A copy with None in place of each array. The arrays go into `found`, with their paths."""
    if type(value) is dict:
        return {name: _without_arrays(item, [*path, name], found) for name, item in value.items()}
    if type(value) is list and not _SCALARS.issuperset(map(type, value)):
        return [_without_arrays(item, [*path, at], found) for at, item in enumerate(value)]
    if type(value) not in _SCALARS and _arrays.is_array(value):
        found.append((path, value))
        return None
    return value


def _same(a: Any, b: Any) -> bool:
    """Stricter than `==`, for which `1` is `True` and the order of a dict does not count."""
    kind: Any = type(a)
    if kind is not type(b):
        return False
    if kind in _SCALARS:
        return bool(a == b)
    if isinstance(a, dict):
        return _same(list(a), list(b)) and _same(list(a.values()), list(b.values()))
    if isinstance(a, list | tuple):
        kinds = list(map(type, a))
        # A long list of numbers is compared at once, as a call for each item would be slow.
        if _SCALARS.issuperset(kinds):
            return a == b and kinds == list(map(type, b))
        return len(a) == len(b) and all(map(_same, a, b))
    if dataclasses.is_dataclass(kind):
        return all(_same(getattr(a, f.name), getattr(b, f.name)) for f in dataclasses.fields(a))
    # An object with no `__eq__` of its own equals only itself, so its attributes are compared.
    if not any("__eq__" in vars(base) for base in kind.__mro__[:-1]):
        return a is b or _same(vars(a), vars(b))
    if hasattr(a, "dtype") and hasattr(a, "shape"):
        if a.dtype != b.dtype or a.shape != b.shape:
            return False
        # Bytes are compared first, because a NaN does not equal itself.
        return _arrays.is_array(a) and a.tobytes() == b.tobytes() or bool((a == b).all())
    return bool(a == b)

"""Turns arguments into JSON, so that two that a function could tell apart never share a key.

Entries outlive releases. A change to the JSON of a value makes all that was stored for it miss.
"""

import dataclasses
import datetime
import decimal
import enum
import fractions
import functools
import hashlib
import ipaddress
import json
import math
import os
import pathlib
import sys
import types
import uuid
import weakref
from typing import Any

from . import _arrays
from ._types import Params

#: The repr of a value of these types holds all of its state, including a time's zone.
_KEYED_BY_REPR = frozenset(
    {datetime.date, datetime.time, datetime.datetime, datetime.timedelta, uuid.UUID}
    | {decimal.Decimal, fractions.Fraction, complex, ipaddress.IPv4Address, ipaddress.IPv6Address}
    | {pathlib.PosixPath, pathlib.WindowsPath, pathlib.PurePosixPath, pathlib.PureWindowsPath}
)
_PYDANTIC_MODELS = ("pydantic.main.BaseModel", "pydantic.v1.main.BaseModel")
#: The parts of a pydantic model's state whose order is set by its class, and not by the caller.
_PYDANTIC_FIELDS = ("__dict__", "__pydantic_private__", "__private_attribute_values__")
#: A dataclass that extends one of these has contents that are not among its fields.
_CONTAINERS = (dict, list, set, frozenset, tuple, str, bytes, int, float)
_RANDOM_IDS: weakref.WeakKeyDictionary[type, str] = weakref.WeakKeyDictionary()
# Text is not escaped to ASCII. If it were, a string of two lone surrogates would get the same JSON
# as the one character that they spell. Unescaped, it fails to encode, and so is not cached.
_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def to_json(value: Any) -> bytes:
    return _ENCODER.encode(value).encode()


def digest(parts: Any) -> str:
    """A hash of nested tuples and lists of plain values."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def params_json(params: Params | None) -> bytes:
    """Raises TypeError or ValueError if the parameters cannot be keyed."""
    return KeyedParams(params).json if params else b"{}"


class KeyedParams:
    """Parameters as JSON, and what a function could tell apart that the JSON does not."""

    def __init__(self, params: Params) -> None:
        #: The keys of each dict that has several. The sidecar ignores the order of members.
        self.dict_orders: list[list[Any]] = []
        #: The classes that the JSON names. Two classes can have one name.
        self.classes: list[type] = []
        self.json = to_json(self._members(dict(params)))

    def _tagged(self, value: Any) -> Any:
        """JSON's own types stay as they are. Others go under a name that starts with `$`."""
        # The exact type is tested, because a subclass may behave in another way.
        kind = type(value)
        if value is None or kind in (str, int, bool):
            return value
        if kind is float:
            return value if math.isfinite(value) else {"$float": repr(value)}
        if kind is list:
            return [self._tagged(item) for item in value]
        if kind is dict:
            if len(value) > 1:
                self.dict_orders.append(self._tagged(list(value)))
            return self._members(value)
        if kind is tuple:
            return {"$tuple": self._tagged(list(value))}
        if kind in (set, frozenset):
            return {f"${kind.__name__}": sorted(self._tagged(list(value)), key=to_json)}
        if kind is bytes:
            return {"$bytes": hashlib.sha256(value).hexdigest()}
        if kind in _KEYED_BY_REPR:
            # A zone with the default repr shows only its address, which says nothing of its rules.
            zone = getattr(value, "tzinfo", None)
            if zone is None or repr(zone) != object.__repr__(zone):
                return {"$repr": [name_of(kind), repr(value)]}
        if _arrays.is_array(value):
            layout, data = _arrays.take_apart(value)
            return {"$array": [name_of(kind), vars(layout), hashlib.sha256(data).hexdigest()]}
        return self._object(value)

    def _members(self, members: dict[Any, Any]) -> Any:
        if all(type(name) is str and not name.startswith("$") for name in members):
            return {name: self._tagged(item) for name, item in members.items()}
        pairs = [self._tagged(list(pair)) for pair in members.items()]
        return {"$dict": sorted(pairs, key=to_json)}

    def _object(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, type):
            return {"$class": self._class(value)}
        if hasattr(kind, "__cache_key__"):
            known = len(self.dict_orders)
            key = self._tagged(value.__cache_key__())
            # The function never sees this key, so the order of a dict in it cannot matter.
            del self.dict_orders[known:]
            return {"$object": [self._class(kind), key]}
        if isinstance(value, enum.Enum):
            known = len(self.dict_orders)
            member = [self._class(kind), value.name, self._tagged(value.value)]
            del self.dict_orders[known:]  # A member's value is fixed, and so is its order.
            return {"$enum": member}
        if dataclasses.is_dataclass(kind) and not isinstance(value, _CONTAINERS):
            state = {each.name: getattr(value, each.name) for each in dataclasses.fields(kind)}
            state |= getattr(value, "__dict__", {})
            return {"$dataclass": [self._class(kind), self._members(state)]}
        if any(name_of(base) in _PYDANTIC_MODELS for base in kind.__mro__):
            # `model_dump` would lose types, and leave out private and excluded fields.
            state = {
                name: self._members(part)
                if name in _PYDANTIC_FIELDS and part
                else self._tagged(part)
                for name, part in value.__getstate__().items()
            }
            return {"$pydantic": [self._class(kind), state]}
        raise TypeError(
            f"a value of type {kind.__qualname__} cannot be part of a key; "
            "give its class a __cache_key__ method, or ignore the argument"
        )

    def _class(self, kind: type) -> str:
        # Each run of a function makes its local classes anew, under the same names.
        if "<locals>" in kind.__qualname__:
            return random_id(kind)
        self.classes.append(kind)
        return name_of(kind)


def name_of(named: Any) -> str:
    """The full name of a function or class, which is the same in a script and in its workers."""
    return f"{'__main__' if is_in_main(named) else named.__module__}.{named.__qualname__}"


def is_in_main(named: Any) -> bool:
    """`multiprocessing` runs the main script again in a spawned worker, under another name."""
    return named.__module__ in ("__main__", "__mp_main__")


def is_importable(named: Any) -> bool:
    """Whether its name leads to it. That of a class made by `type(...)` or the like may not."""
    try:
        path = named.__qualname__.split(".")
        return functools.reduce(getattr, path, sys.modules[named.__module__]) is named
    except (AttributeError, KeyError, TypeError):
        return False


def random_id(kind: type) -> str:
    """An id that the class keeps for as long as it lives."""
    return _RANDOM_IDS.get(kind) or _RANDOM_IDS.setdefault(kind, os.urandom(16).hex())


def code_parts(part: Any) -> Any:
    """Code without its position in the file, and with its sets in order."""
    if isinstance(part, types.CodeType):
        names = (part.co_names, part.co_varnames)
        return (
            part.co_code,
            names,
            getattr(part, "co_exceptiontable", b""),
            code_parts(part.co_consts),
        )
    if isinstance(part, tuple):
        return tuple(map(code_parts, part))
    if isinstance(part, frozenset):
        return sorted(map(ascii, part))
    return part

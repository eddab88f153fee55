"""Turns arguments and functions into keys, so that two that differ never share one."""

import dataclasses
import datetime
import decimal
import enum
import fractions
import hashlib
import ipaddress
import json
import math
import os
import pathlib
import types
import uuid
import weakref
from collections.abc import Callable
from typing import Any

from ._types import Params

#: The repr of each says all there is to say of it, a time's zone included.
_KEYED_BY_REPR = frozenset(
    {datetime.date, datetime.time, datetime.datetime, datetime.timedelta, uuid.UUID}
    | {decimal.Decimal, fractions.Fraction, complex, ipaddress.IPv4Address, ipaddress.IPv6Address}
    | {pathlib.PosixPath, pathlib.WindowsPath, pathlib.PurePosixPath, pathlib.PureWindowsPath}
)
_PYDANTIC_MODELS = ("pydantic.main.BaseModel", "pydantic.v1.main.BaseModel")
_LOCAL_CLASSES: weakref.WeakKeyDictionary[type, str] = weakref.WeakKeyDictionary()
# Not escaped to ASCII, where two lone surrogates would read as the character they spell.
_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"))


def to_json(value: Any) -> bytes:
    return _ENCODER.encode(value).encode()


def params_json(params: Params | None) -> bytes:
    """Raises TypeError or ValueError if the parameters cannot be keyed."""
    return to_json(_tagged(dict(params or {})))


def _tagged(value: Any) -> Any:
    """JSON's own types stay as they are. Others go under a name that starts with `$`."""
    kind = type(value)  # Not isinstance: a subclass may behave in another way.
    if value is None or kind in (str, int, bool):
        return value
    if kind is float:
        return value if math.isfinite(value) else {"$float": repr(value)}
    if kind is list:
        return [_tagged(item) for item in value]
    if kind is dict:
        if all(type(name) is str and not name.startswith("$") for name in value):
            return {name: _tagged(item) for name, item in value.items()}
        return {"$dict": sorted((_tagged(list(item)) for item in value.items()), key=to_json)}
    if kind is tuple:
        return {"$tuple": _tagged(list(value))}
    if kind in (set, frozenset):
        return {f"${kind.__name__}": sorted(_tagged(list(value)), key=to_json)}
    if kind is bytes:
        return {"$bytes": hashlib.sha256(value).hexdigest()}
    if kind in _KEYED_BY_REPR:
        zone = getattr(value, "tzinfo", None)
        if zone is None or repr(zone) != object.__repr__(zone):
            return {"$repr": [name_of(kind), repr(value)]}
    if isinstance(value, type):
        return {"$class": _class_id(value)}
    if hasattr(kind, "__cache_key__"):
        return {"$object": [_class_id(kind), _tagged(value.__cache_key__())]}
    if isinstance(value, enum.Enum):
        return {"$enum": [_class_id(kind), value.name, _tagged(value.value)]}
    if dataclasses.is_dataclass(kind):
        state = {each.name: getattr(value, each.name) for each in dataclasses.fields(kind)}
        return {"$dataclass": [_class_id(kind), _tagged(state | getattr(value, "__dict__", {}))]}
    if any(name_of(base) in _PYDANTIC_MODELS for base in kind.__mro__):
        # Not model_dump, which loses types, and leaves out private and excluded fields.
        return {"$pydantic": [_class_id(kind), _tagged(value.__getstate__())]}
    raise TypeError(
        f"a value of type {kind.__qualname__} cannot be part of a key; "
        "give its class a __cache_key__ method, or ignore the argument"
    )


def name_of(named: Any) -> str:
    return f"{named.__module__}.{named.__qualname__}"


def _class_id(kind: type) -> str:
    """Each run of a function makes its local classes anew, under the same names."""
    if "<locals>" not in kind.__qualname__:
        return name_of(kind)
    return _LOCAL_CLASSES.setdefault(kind, os.urandom(16).hex())


def identity(function: Callable[..., Any]) -> str:
    """The same in every process that runs the same function, and different for any other.

    A closure, a bound method or a partial carries state that cannot be seen, so it equals nothing.
    """
    if type(function) is not types.FunctionType or function.__closure__:
        return os.urandom(16).hex()
    code = function.__code__
    script = os.path.abspath(code.co_filename) if function.__module__ == "__main__" else ""
    return hashlib.sha256(
        ascii((name_of(function), script, _code_parts(code))).encode()
    ).hexdigest()


def _code_parts(part: Any) -> Any:
    """Code without its position in the file, and with its sets in order."""
    if isinstance(part, types.CodeType):
        names = (part.co_names, part.co_varnames)
        return (
            part.co_code,
            names,
            getattr(part, "co_exceptiontable", b""),
            _code_parts(part.co_consts),
        )
    if isinstance(part, tuple):
        return tuple(map(_code_parts, part))
    if isinstance(part, frozenset):
        return sorted(map(ascii, part))
    return part

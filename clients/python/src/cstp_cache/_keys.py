"""Turns arguments and functions into keys, so that two that differ never share one."""

import dataclasses
import enum
import hashlib
import json
import math
import os
import types
from collections.abc import Callable
from typing import Any

from ._types import Params


def to_json(value: Any) -> bytes:
    # Not escaped to ASCII, where two lone surrogates would read as the character they spell.
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode()


def params_json(params: Params | None) -> bytes:
    """Raises TypeError or ValueError if the parameters cannot be keyed faithfully."""
    return to_json(_faithful(dict(params or {})))


def _faithful(value: Any) -> Any:
    """JSON's own types stay as they are. Others go under a name that starts with `$`."""
    kind = type(value)  # Not isinstance: a subclass may behave in another way.
    if value is None or kind in (str, int, bool):
        return value
    if kind is float:
        return value if math.isfinite(value) else {"$float": repr(value)}
    if kind is list:
        return [_faithful(item) for item in value]
    if kind is dict:
        if all(type(name) is str and not name.startswith("$") for name in value):
            return {name: _faithful(item) for name, item in value.items()}
        return {"$dict": sorted((_faithful(list(item)) for item in value.items()), key=to_json)}
    if kind is tuple:
        return {"$tuple": _faithful(list(value))}
    if kind in (set, frozenset):
        return {f"${kind.__name__}": sorted(_faithful(list(value)), key=to_json)}
    if kind is bytes:
        return {"$bytes": hashlib.sha256(value).hexdigest()}
    if "<locals>" not in kind.__qualname__:
        if isinstance(value, enum.Enum):
            return {"$enum": [name_of(kind), value.name, _faithful(value.value)]}
        if dataclasses.is_dataclass(kind):
            state = {each.name: getattr(value, each.name) for each in dataclasses.fields(kind)}
            return {
                "$dataclass": [name_of(kind), _faithful(state | getattr(value, "__dict__", {}))]
            }
    raise TypeError(f"a value of type {kind.__qualname__} cannot be part of a key")


def name_of(named: Any) -> str:
    return f"{named.__module__}.{named.__qualname__}"


def identity(function: Callable[..., Any]) -> str:
    """The same in every process that runs the same function, and different for any other.

    A closure, a bound method or a partial carries state that cannot be seen, so it equals nothing.
    """
    if type(function) is not types.FunctionType or function.__closure__:
        return os.urandom(16).hex()
    code = function.__code__
    script = os.path.abspath(code.co_filename) if function.__module__ == "__main__" else ""
    return hashlib.sha256(ascii((name_of(function), script, _shape(code))).encode()).hexdigest()


def _shape(part: Any) -> Any:
    """Code without its position in the file, and with its sets in order."""
    if isinstance(part, types.CodeType):
        names = (part.co_names, part.co_varnames)
        return part.co_code, names, getattr(part, "co_exceptiontable", b""), _shape(part.co_consts)
    if isinstance(part, tuple):
        return tuple(map(_shape, part))
    if isinstance(part, frozenset):
        return sorted(map(ascii, part))
    return part

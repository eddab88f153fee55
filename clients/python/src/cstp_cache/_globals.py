"""Describes the globals that a function reads, for code that has no file of its own.

A script's path tells its functions from those of other scripts. A notebook's cell has no lasting
path, and it is normal there to change a constant or a helper and run a function again. So such a
function's key covers the globals that it reads, and those that its helpers read.
"""

import collections
import dis
import functools
import re
import types
from dataclasses import dataclass
from typing import Any

from . import _keys

#: A container that a function only calls these methods on is its output, such as a log.
_APPENDING_METHODS = frozenset({"append", "extend", "add"})
#: On any other object, such as a pandas series, `add` may well return a result.
_CONTAINERS = (list, set, collections.deque)


@dataclass(frozen=True)
class _Snapshot:
    #: Held so that no other object can take its `id`.
    value: Any
    #: None if the value cannot be keyed.
    digest: str | None


class GlobalsReader:
    """Describes functions and classes, with all that they reach in the program's own code.

    Data is read only when a name is first found bound to that object, because reading a large
    table at each call would cost more than a hit saves. A change made in place is thus not seen.
    """

    def __init__(self, namespace: dict[str, Any], earlier: dict[int, _Snapshot]) -> None:
        self._module = namespace.get("__name__")
        self._namespace = namespace
        self._earlier = earlier
        self._visited: set[int] = set()
        #: By the `id` of their values. Pass them to the next reader.
        self.snapshots: dict[int, _Snapshot] = {}
        #: Whether a global was met that cannot be keyed, such as a connection or a model.
        self.is_incomplete = False

    def globals_of(self, function: types.FunctionType) -> list[Any]:
        self._visited.add(id(function))
        namespace = function.__globals__
        found = (
            (name, namespace[name])
            for name, is_only_appended_to in _inputs(function.__code__)
            if name in namespace
            and not (is_only_appended_to and type(namespace[name]) in _CONTAINERS)
        )
        return [
            (name, self.describe(value))
            for name, value in found
            # The code itself already says all that there is to say of a plain `import name`.
            if not (isinstance(value, types.ModuleType) and value.__name__ == name)
        ]

    def describe(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType):
            return value.__name__
        if isinstance(value, property):
            return self.describe(value.fget)
        if not isinstance(value, type) and not hasattr(type(value), "__get__"):
            return self._data(value)
        if id(value) in self._visited:
            return "described above"
        self._visited.add(id(value))
        is_own = getattr(value, "__module__", None) == self._module
        if isinstance(value, type):
            return self._class(value) if is_own else _keys.name_of(value)
        if not is_own and _keys.is_importable(value):
            return _keys.name_of(value)
        if isinstance(value, types.FunctionType) and value.__globals__ is self._namespace:
            return self._function(value)
        if hasattr(value, "__wrapped__"):  # A decorated function, or a static or class method.
            return self.describe(value.__wrapped__)
        return self._data(value)

    def _function(self, function: types.FunctionType) -> Any:
        held = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        held += [cell.cell_contents for cell in function.__closure__ or ()]
        code = _keys.code_parts(function.__code__)
        return code, [self.describe(value) for value in held], self.globals_of(function)

    def _class(self, kind: type) -> Any:
        members = [
            (name, self.describe(member))
            for name, member in vars(kind).items()
            # Other such names are the records that Python and libraries keep of a class.
            if isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc_"))
        ]
        fields = repr([vars(kind).get("__annotations__"), getattr(kind, "model_fields", None)])
        bases = [self.describe(base) for base in kind.__bases__]
        return kind.__qualname__, bases, members, re.sub(r" at 0x\w+", "", fields)

    def _data(self, value: Any) -> Any:
        snapshot = self.snapshots.get(id(value)) or self._earlier.get(id(value))
        snapshot = self.snapshots[id(value)] = snapshot or _Snapshot(value, _digest(value))
        if snapshot.digest is None and _keys.is_importable(value):
            return _keys.name_of(value)
        self.is_incomplete |= snapshot.digest is None
        return snapshot.digest, self.describe(type(value))


def _digest(value: Any) -> str | None:
    try:
        keyed = _keys.KeyedParams({"value": value})
    except Exception:  # noqa: BLE001 - a `__cache_key__` may raise anything
        return None
    return _keys.digest((keyed.json, keyed.dict_orders))


@functools.lru_cache(maxsize=1024)
def _inputs(code: types.CodeType) -> list[tuple[str, bool]]:
    """The globals that the code reads and does not assign, and whether it only appends to each."""
    read: set[str] = set()
    appended_to: set[str] = set()
    assigned = set()
    pending = [code]
    while pending:
        code = pending.pop()
        pending += [part for part in code.co_consts if isinstance(part, types.CodeType)]
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for step, following in zip(steps, [*steps[1:], steps[-1]], strict=True):
            if step.opname == "STORE_GLOBAL":
                assigned.add(step.argval)
            elif step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                is_method = following.opname in ("LOAD_METHOD", "LOAD_ATTR")
                appends = is_method and following.argval in _APPENDING_METHODS
                (appended_to if appends else read).add(step.argval)
    return [(name, name not in read) for name in sorted((read | appended_to) - assigned)]

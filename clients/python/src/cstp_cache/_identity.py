"""Which function an entry belongs to.

An identity is the same in every process that runs the same function, and differs for any other.
What tells two functions of one name and code apart depends on where they were defined:

| Defined in                         | Known also by                                      |
|------------------------------------|----------------------------------------------------|
| A module                           | The module's name; with a local sidecar, its path  |
| A script, also in its workers      | The script's path                                  |
| A notebook, `python -c`, a prompt  | The working folder, and the globals that it reads  |
| A closure, bound method or partial | A random id, since its state cannot be seen        |
"""

import contextlib
import os
import sys
import types
from collections.abc import Callable
from typing import Any

from . import _keys
from ._globals import GlobalsReader


class Identity:
    def __init__(self, function: Callable[..., Any], name: str | None, *, is_local: bool) -> None:
        self._is_named = bool(name)
        self._is_local = is_local
        #: The path of the file that defines the function, or "" if that is no part of its key.
        self._path = ""
        #: The function, if its globals are part of its key.
        self._fileless: types.FunctionType | None = None
        self._snapshots: dict[int, Any] = {}
        #: Set in a worker that got this by pickle: the marks of the sender's classes, by name.
        self._senders_marks: dict[str, str] = {}
        self._program = _program()
        #: The part of the identity that holds for every call.
        self.version = f"name:{name}" if name else self._identify(function)

    def __getstate__(self) -> dict[str, Any]:
        # joblib copies a script's classes into its workers, where no name leads to them.
        marks = dict(self._senders_marks)
        for name, kind in _classes_of_main().items():
            with contextlib.suppress(Exception):  # Without a mark, a worker shares fewer entries.
                marks[name] = self._mark(kind)
        return {**vars(self), "_snapshots": {}, "_senders_marks": marks}

    def versions_of_call(self, params: _keys.KeyedParams) -> list[str]:
        """One version for all that the JSON of a call's arguments leaves out, or none.

        Most calls need none, and so keep the keys under which earlier releases stored them.
        """
        marks = [mark for kind in params.classes if (mark := self._mark(kind))]
        parts = (params.dict_orders, marks, self._globals())
        return [_keys.digest(parts)] if any(parts) else []

    def _identify(self, function: Callable[..., Any]) -> str:
        if type(function) is not types.FunctionType or _has_hidden_state(function):
            return os.urandom(16).hex()
        code = function.__code__
        try:
            if notebook := _notebook(function.__globals__):
                self._path, self._fileless = notebook, function
            elif _is_in_script(function):
                self._path = os.path.abspath(code.co_filename)
                self._fileless = function if code.co_filename.startswith("<") else None
            elif self._is_local:
                # All of a user's projects share that sidecar, and many have an `app.py`. Any other
                # sidecar may serve machines on which one module has different paths.
                self._path = os.path.abspath(code.co_filename)
        except OSError:  # The working folder has been deleted.
            return os.urandom(16).hex()
        return _keys.digest((_keys.name_of(function), self._path, _keys.code_parts(code)))

    def _globals(self) -> list[Any]:
        if self._fileless is None:
            return []
        reader = GlobalsReader(self._fileless.__globals__, self._snapshots)
        described = reader.globals_of(self._fileless)
        self._snapshots = reader.snapshots
        # Another program could have a different object under the name that cannot be keyed.
        return [*described, self._program] if reader.is_incomplete else described

    def _mark(self, kind: type) -> str:
        """What tells a class from others of its name, or "" if the name is enough."""
        # Pydantic makes a class such as `Page[int]` on demand, from others that must be told apart.
        if (generic := vars(kind).get("__pydantic_generic_metadata__")) and generic["origin"]:
            parts = [generic["origin"], *generic["args"]]
            return "".join(self._mark(part) for part in parts if isinstance(part, type))
        if kind.__module__ != "builtins" and not _keys.is_importable(kind):
            return self._senders_marks.get(_keys.name_of(kind), _keys.random_id(kind))
        if self._is_named or not _keys.is_in_main(kind):
            return ""
        main = vars(sys.modules[kind.__module__])
        if not main.get("__file__", "<").startswith("<"):
            script: str = os.path.abspath(main["__file__"])
            return "" if script == self._path else script
        reader = GlobalsReader(main, self._snapshots)
        return _keys.digest((reader.describe(kind), reader.is_incomplete and self._program))


def _classes_of_main() -> dict[str, type]:
    """The main script's classes by their names, except for names that several of them have."""
    by_name: dict[str, set[type]] = {}
    for value in vars(sys.modules["__main__"]).copy().values():
        if issubclass(type(value), type) and _keys.is_in_main(value):
            by_name.setdefault(_keys.name_of(value), set()).add(value)
    return {name: classes.pop() for name, classes in by_name.items() if len(classes) == 1}


def _has_hidden_state(function: types.FunctionType) -> bool:
    # A method that calls `super()` is a closure too, but over nothing except its own class.
    if function.__code__.co_freevars == ("__class__",):
        return "<locals>" in function.__qualname__
    return bool(function.__closure__)


def _is_in_script(function: types.FunctionType) -> bool:
    """Whether its module's name is one that any other file could be run under."""
    name = function.__module__
    if _keys.is_in_main(function) or str(name).startswith("<"):  # runpy uses "<run_path>".
        return True
    return getattr(sys.modules.get(name), "__dict__", None) is not function.__globals__


def _notebook(namespace: dict[str, Any]) -> str | None:
    """What stands for a cell's file, whose real path holds the kernel's process id."""
    if "get_ipython" not in namespace or "_ih" not in namespace:
        return None
    return os.path.join(os.getcwd(), f"<notebook {_notebook_name()}>")


def _notebook_name() -> str:
    """VS Code and Jupyter's server each give it in their own way. Other front ends do not."""
    from_vscode = getattr(sys.modules.get("__main__"), "__vsc_ipynb_file__", None)
    return str(from_vscode or os.environ.get("JPY_SESSION_NAME", ""))


def _program() -> str:
    """Tells this notebook or command from all others, and stays the same when it is restarted."""
    with contextlib.suppress(Exception):  # There is no kernel, or one of another kind.
        connection_file = sys.modules["ipykernel"].get_connection_file()
        return _notebook_name() or str(connection_file)
    if getattr(sys, "argv", [])[:1] == ["-c"]:
        return _keys.digest(sys.orig_argv)
    return _THIS_PROCESS


_THIS_PROCESS = os.urandom(16).hex()

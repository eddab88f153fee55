"""Installs the plug-in in an interpreter at the moment when it imports the CSTP server.

Python imports the first `sitecustomize` on its path when it starts, so every interpreter under
`python -m cstp_cache` runs this file. Most of them are not the server, and some belong to another
environment. This file therefore imports nothing of ours until the server is imported.
"""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False  # Importing `typing` would slow the start of every child interpreter.
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any

#: The parent package would not do, because an unrelated library is also called `a2a`.
SERVER_PACKAGE = "a2a.cstp"
FOLDER = os.path.dirname(os.path.abspath(__file__))


class CstpServerFinder:
    """Lets the other finders find the server's package, and wraps the loader that they give."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != SERVER_PACKAGE:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                loader: Any = spec.loader and InstallingLoader(spec.loader)
                spec.loader = loader
                return spec
        return None


class InstallingLoader:
    """The package's own loader, except that it installs the plug-in once the package has run."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        try:
            from cstp_cache.cstp import install
        except Exception as problem:  # noqa: BLE001 - the server must start all the same
            if sys.stderr is not None:
                sys.stderr.write(
                    "cstp-cache is off, and the server runs uncached: "
                    f"{sys.executable} cannot import cstp_cache ({problem})\n"
                )
        else:
            install()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)


def watch_imports() -> None:
    """Has the plug-in installed when this interpreter imports the server."""
    # The class is compared by name, because this file can be loaded under two module names.
    if all(type(finder).__name__ != CstpServerFinder.__name__ for finder in sys.meta_path):
        sys.meta_path.insert(0, CstpServerFinder())


def run_hidden_sitecustomize() -> None:
    """Imports the `sitecustomize` that Python would have found if this one were not in its way."""
    sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != FOLDER]
    this_module = sys.modules.pop(__name__)
    try:
        __import__(__name__)
    except ImportError as problem:
        if problem.name != __name__:
            raise
        # The import that is running this file fails unless it finds a module of this name.
        sys.modules[__name__] = this_module


if __name__ == "sitecustomize":
    watch_imports()
    run_hidden_sitecustomize()

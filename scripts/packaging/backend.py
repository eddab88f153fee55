"""The wheel's build backend: maturin's, with the third-party notices written first."""

import functools
import importlib
import inspect
import os
import shutil
from collections.abc import Callable
from typing import ParamSpec

import maturin  # type: ignore[import-untyped]
import notices

P = ParamSpec("P")

# Otherwise maturin warns that pip will not use it, as pyproject.toml names another backend.
os.environ["MATURIN_NO_MISSING_BUILD_BACKEND_WARNING"] = "1"


def _with_notices(hook: Callable[P, str]) -> Callable[P, str]:
    @functools.wraps(hook)
    def run(*args: P.args, **kwargs: P.kwargs) -> str:
        _provide_rust()
        settings = inspect.signature(hook).bind(*args, **kwargs).arguments.get("config_settings")
        notices.main(maturin.get_maturin_pep517_args(settings))
        return hook(*args, **kwargs)

    return run


def _provide_rust() -> None:
    """Without Rust, maturin installs one for the build. The notices need it a step earlier."""
    if not shutil.which("cargo") and not os.environ.get("MATURIN_NO_INSTALL_RUST"):
        # maturin's `get_requires` hooks ask for this package in the same case.
        os.environ.update(importlib.import_module("puccinialin").setup_rust())


get_requires_for_build_wheel = maturin.get_requires_for_build_wheel
get_requires_for_build_editable = maturin.get_requires_for_build_editable
get_requires_for_build_sdist = maturin.get_requires_for_build_sdist
prepare_metadata_for_build_wheel = _with_notices(maturin.prepare_metadata_for_build_wheel)
prepare_metadata_for_build_editable = _with_notices(maturin.prepare_metadata_for_build_editable)
build_wheel = _with_notices(maturin.build_wheel)
build_editable = _with_notices(maturin.build_editable)
build_sdist = _with_notices(maturin.build_sdist)

"""Lets `fast = cached(...)(slow)` be pickled, and so sent through `multiprocessing`, as `slow` can.

Pickle sends a function by its name. A wrapper has the name of the function inside it, and only the
`@` form makes that name lead to the wrapper. A real function cannot choose another way to be
pickled, so in the other cases an object stands in for it.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

from ._keys import is_importable


class PortableFunction:
    """Behaves as `wrapper` does, also for `inspect` and cloudpickle, but is pickled by `reduce`."""

    __slots__ = ("__dict__", "__weakref__", "_reduce", "_wrapper")

    def __init__(self, wrapper: Any, reduce: Callable[[], tuple[Any, ...]]) -> None:
        self._wrapper = wrapper
        self._reduce = reduce
        functools.update_wrapper(self, wrapper)
        self.__wrapped__ = wrapper.__wrapped__

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance` asks this, and frameworks use it to tell a function. Pickle does not."""
        return types.FunctionType

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._wrapper(*args, **kwargs)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._wrapper, name)

    def __repr__(self) -> str:
        return repr(self._wrapper)

    def __reduce__(self) -> str | tuple[Any, ...]:
        # After `slow = cached(...)(slow)`, the name leads here and no longer to the plain function.
        return str(self.__qualname__) if is_importable(self) else self._reduce()

    def __deepcopy__(self, _: object = None) -> "PortableFunction":
        return self

    __copy__ = __deepcopy__

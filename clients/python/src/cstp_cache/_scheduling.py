"""Waits for a call without stopping the other tasks of the caller's thread.

gRPC knows only threads. This module finds out whether asyncio or Trio runs the caller, and waits
in that library's own way. Trio is not imported unless the program has imported it already.
"""

import asyncio
import contextlib
import sys
from collections.abc import Callable
from typing import Protocol, TypeVar

from . import _gevent

T = TypeVar("T")


class Waker(Protocol):
    """Lets any thread wake one async task, once."""

    def wake(self) -> None: ...

    async def wait(self, timeout: float) -> None:
        """Returns once `wake` has been called, or after `timeout` seconds."""


class _AsyncioWaker:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._woken: asyncio.Future[None] = loop.create_future()

    def wake(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._end_wait)

    async def wait(self, timeout: float) -> None:
        timer = self._loop.call_later(timeout, self._end_wait)
        try:
            await self._woken
        finally:
            timer.cancel()

    def _end_wait(self) -> None:
        if not self._woken.done():
            self._woken.set_result(None)


class _TrioWaker:
    def __init__(self) -> None:
        self._trio = sys.modules["trio"]
        self._token = self._trio.lowlevel.current_trio_token()
        self._woken = self._trio.Event()

    def wake(self) -> None:
        with contextlib.suppress(self._trio.RunFinishedError):
            self._token.run_sync_soon(self._woken.set)

    async def wait(self, timeout: float) -> None:
        with self._trio.move_on_after(timeout):
            await self._woken.wait()


def waker() -> Waker | None:
    """A waker for the current task, or None if neither asyncio nor Trio runs it."""
    # Ask for the task and not the loop, because either library can run inside the other's loop.
    with contextlib.suppress(RuntimeError):
        if (task := asyncio.current_task()) is not None:
            return _AsyncioWaker(task.get_loop())
    with contextlib.suppress(KeyError, AttributeError, RuntimeError):
        sys.modules["trio"].lowlevel.current_task()
        return _TrioWaker()
    return None


async def in_thread(work: Callable[[], T]) -> T:
    """Runs a function that blocks, while the event loop goes on."""
    current = waker()
    if isinstance(current, _AsyncioWaker):
        return await asyncio.to_thread(work)
    if isinstance(current, _TrioWaker):
        result: T = await sys.modules["trio"].to_thread.run_sync(work)
        return result
    return work()


def wait_would_freeze(*, is_async: bool) -> bool:
    """Whether a wait would stop other tasks, because their scheduler is none that we know."""
    if is_async:
        return waker() is None
    greenlet = sys.modules.get("greenlet")
    is_in_greenlet = greenlet is not None and greenlet.getcurrent().parent is not None
    return is_in_greenlet and not _gevent.can_yield()

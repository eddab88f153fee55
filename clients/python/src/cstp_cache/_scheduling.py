"""Waits for a call without stopping the other tasks of the caller's thread.

gRPC knows only threads. This module finds out whether asyncio or Trio runs the caller, and waits
in that library's own way. Trio is not imported unless the program has imported it already.
"""

import asyncio
import contextlib
import math
import os
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol, TypeVar

from . import _gevent

T = TypeVar("T")


class Waker(Protocol):
    """Lets any thread wake one async task."""

    def wake(self) -> None: ...

    async def wait(self, timeout: float = math.inf) -> None:
        """Returns once `wake` has been called, or after `timeout` seconds."""


class _AsyncioWaker:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._woken = asyncio.Event()

    def wake(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._woken.set)

    async def wait(self, timeout: float = math.inf) -> None:
        timer = None if timeout == math.inf else self._loop.call_later(timeout, self._woken.set)
        try:
            await self._woken.wait()
        finally:
            if timer is not None:
                timer.cancel()


class _TrioWaker:
    def __init__(self) -> None:
        self._trio = sys.modules["trio"]
        self._token = self._trio.lowlevel.current_trio_token()
        self._woken = self._trio.Event()

    def wake(self) -> None:
        with contextlib.suppress(self._trio.RunFinishedError):
            self._token.run_sync_soon(self._woken.set)

    async def wait(self, timeout: float = math.inf) -> None:
        with self._trio.move_on_after(timeout):
            await self._woken.wait()


def waker() -> Waker | None:
    """A waker for the current task, or None if neither asyncio nor Trio runs it."""
    # Ask for the task and not the loop, because either library can run inside the other's loop.
    with contextlib.suppress(RuntimeError):
        if asyncio.current_task() is not None:
            return _AsyncioWaker()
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


class SpareThread:
    """A thread that stays, and runs one function at a time."""

    def __init__(self) -> None:
        self._tasks: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = queue.SimpleQueue()
        self._busy = threading.Lock()
        self._is_started = False

    def try_run(self, work: Callable[[], T]) -> "Future[T] | None":
        """None if the thread is busy, or cannot be started."""
        if not self._busy.acquire(blocking=False):
            return None
        if not self._is_started:
            try:
                threading.Thread(target=self._serve, name="cstp-cache-lookup", daemon=True).start()
            except RuntimeError:
                self._busy.release()
                return None
            self._is_started = True
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()  # From here on, `cancel` does nothing.
        self._tasks.put((future, work))
        return future

    def _serve(self) -> None:
        while True:
            self._run(*self._tasks.get())

    def _run(self, future: "Future[Any]", work: Callable[[], Any]) -> None:
        # The thread is freed before the caller is woken, so that its next call finds it free.
        try:
            value = work()
        except Exception as failure:  # noqa: BLE001 - the caller raises it
            self._busy.release()
            future.set_exception(failure)
        else:
            self._busy.release()
            future.set_result(value)


def spare_thread() -> SpareThread:
    """That of this process. A forked child has none of its parent's threads."""
    pid = os.getpid()
    return _SPARE_THREADS.get(pid) or _SPARE_THREADS.setdefault(pid, SpareThread())


_SPARE_THREADS: dict[int, SpareThread] = {}

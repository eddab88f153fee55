"""Runs a call that blocks on another thread, for a caller that must not block."""

import os
import queue
import threading
from collections.abc import Callable
from typing import Any


class ThreadCall:
    """A function for another thread to run, and its outcome.

    It has the methods of a future. One from `concurrent.futures` would slow each hit, and holds a
    lock that native threads cannot share under gevent.
    """

    def __init__(self, work: Callable[[], Any], on_done: Callable[[], None]) -> None:
        #: Whoever runs the call calls this afterwards, to wake the caller.
        self.on_done = on_done
        self._work = work
        self._is_done = False
        self._value: Any = None
        self._failure: Exception | None = None

    def run(self) -> None:
        try:
            self._value = self._work()
        except Exception as failure:  # noqa: BLE001 - the caller raises it
            self._failure = failure
        self._is_done = True

    def fail(self, failure: Exception) -> None:
        """Ends a call that cannot be run."""
        self._failure, self._is_done = failure, True

    def done(self) -> bool:
        """True as soon as the function ends, even if a busy event loop has not heard of it yet."""
        return self._is_done

    def cancel(self) -> None:
        """A thread cannot be stopped, so the call runs on until its deadline."""

    def result(self) -> Any:
        if self._failure is not None:
            raise self._failure
        return self._value


class SpareThread:
    """A thread that stays, and runs one call at a time."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[ThreadCall] = queue.SimpleQueue()
        self._busy = threading.Lock()
        self._is_started = False

    def try_run(self, call: ThreadCall) -> bool:
        """False if the thread is busy, or cannot be started."""
        if not self._busy.acquire(blocking=False):
            return False
        if not self._is_started:
            try:
                threading.Thread(target=self._serve, name="cstp-cache-lookup", daemon=True).start()
            except RuntimeError:
                self._busy.release()
                return False
            self._is_started = True
        self._calls.put(call)
        return True

    def _serve(self) -> None:
        while True:
            self._run(self._calls.get())

    def _run(self, call: ThreadCall) -> None:
        call.run()
        # The thread is freed before the caller is woken, so that its next call finds it free.
        self._busy.release()
        call.on_done()


def spare_thread() -> SpareThread:
    """That of this process. A forked child has none of its parent's threads."""
    pid = os.getpid()
    return _SPARE_THREADS.get(pid) or _SPARE_THREADS.setdefault(pid, SpareThread())


_SPARE_THREADS: dict[int, SpareThread] = {}

"""Runs gRPC's calls, which block in native code, while gevent's other greenlets go on.

Each call runs on a native thread. Once gevent has patched `threading`, new locks are gevent's, and
such a lock can lose a wake-up if native threads compete for it. So what runs on those threads must
share no such lock. It must not import a module or log either, because both take one.

gevent is not imported unless the program has imported it already.
"""

import os
import sys
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from ._threads import ThreadCall
from ._types import CacheError

#: Each call in flight takes a native thread. This is the most for one pool.
MAX_THREADS = 256


def threads_are_greenlets() -> bool:
    """Whether gevent has patched `threading`, so that a new thread would share this one."""
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched("threading"))


def can_yield() -> bool:
    """Whether gevent is at work in this thread, and this greenlet is not its hub."""
    # gevent's public `get_hub` would make a hub in a thread that has no use for one.
    find = getattr(sys.modules.get("gevent._hub_local"), "get_hub_if_exists", None)
    hub = find() if find else None
    if hub is None:
        return threads_are_greenlets()
    return hub is not sys.modules["greenlet"].getcurrent()


def sleep(seconds: float) -> None:
    """Lets other greenlets run if there can be any, whether or not `time` is patched."""
    if can_yield():
        sys.modules["gevent"].sleep(seconds)
    else:
        sleep_natively(seconds)


def sleep_natively(seconds: float) -> None:
    """A patched `time.sleep` would make a hub in a native thread, and raise inside a hub."""
    monkey = sys.modules.get("gevent.monkey")
    (monkey.get_original("time", "sleep") if monkey else time.sleep)(seconds)


class NativeCall(ThreadCall):
    """A function that runs on one of gevent's native threads. Making one never waits.

    Long calls have a pool of their own, so that those who wait for a lease cannot keep its holder
    from storing the result.
    """

    def __init__(self, work: Callable[[], Any], on_done: Callable[[], None], *, long: bool) -> None:
        """`on_done` is called in the hub of this thread."""
        super().__init__(work, on_done)
        self._pool = _Pool.of_this_thread(long=long)
        self._pool.submit(self)

    def cancel(self) -> None:
        """Keeps the function from starting. One that has started cannot be stopped."""
        self._pool.withdraw(self)


def run(work: Callable[[], Any], timeout: float, *, long: bool) -> NativeCall:
    """Waits until the call is done, or for `timeout` seconds."""
    from gevent.event import Event

    ended = Event()
    call = NativeCall(work, ended.set, long=long)
    try:
        ended.wait(timeout)
    finally:
        call.cancel()
    return call


class _Pool:
    """A thread pool with a queue in front.

    A full pool of gevent's makes its caller wait without a limit, and that caller may be running a
    whole asyncio loop. The hub's own pool would not do either, as it has ten threads and also
    resolves host names.
    """

    def __init__(self) -> None:
        from gevent.threadpool import ThreadPool

        self._threads = ThreadPool(MAX_THREADS, idle_task_timeout=5)
        self._free = MAX_THREADS
        self._queue: OrderedDict[NativeCall, None] = OrderedDict()

    @classmethod
    def of_this_thread(cls, *, long: bool) -> "_Pool":
        # A pool belongs to one hub, so it is kept there, and goes when the hub does. A forked
        # child has none of its parent's threads.
        hub = sys.modules["gevent"].get_hub()
        pools: dict[tuple[int, bool], _Pool] = vars(hub).setdefault("_cstp_cache_pools", {})
        key = (os.getpid(), long)
        return pools.get(key) or pools.setdefault(key, cls())

    def submit(self, call: NativeCall) -> None:
        self._queue[call] = None
        self._start_queued()

    def withdraw(self, call: NativeCall) -> None:
        self._queue.pop(call, None)

    def _start_queued(self) -> None:
        while self._queue and self._free:
            self._start(self._queue.popitem(last=False)[0])

    def _start(self, call: NativeCall) -> None:
        def on_done(_: object) -> None:
            self._free += 1
            call.on_done()
            self._start_queued()

        try:
            task = self._threads.spawn(call.run)
        except RuntimeError as failure:  # No thread can start, as at Python's exit.
            call.fail(CacheError("UNAVAILABLE", str(failure)))
            call.on_done()
        else:
            self._free -= 1
            task.rawlink(on_done)

"""Shares an embedding with an equal call that is in progress, without being held up by it.

A call that finds another at work on the same key would normally wait for it. If that other call is
slow and then fails, the waiting call has lost all that time. So the wait is hedged: once the other
call is overdue, the waiting one starts its own work too, and takes whichever result comes first. It
fails only if its own work does.

Work that began before its lease was granted is stored all the same, so this suits only results that
no write can outdate.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")
Work = Callable[[], Awaitable[T]]

#: Seconds after which a call is overdue. A usual call to Gemini ends within them.
HEDGE_AFTER = 0.4


class Hedge:
    """Runs the calls for one kind of work."""

    def __init__(self) -> None:
        #: When the first of the calls in progress began its work, by key.
        self._started: dict[str, float] = {}
        self._last_work_failed = False
        #: The event loop holds tasks weakly. Each of these ends within the client's longest wait.
        self._lookups: set[asyncio.Task[Any]] = set()

    async def run(
        self, key: str, through_cache: Callable[[Work[T]], Coroutine[Any, Any, T]], work: Work[T]
    ) -> T:
        """Runs `work` at most once. `through_cache` is a cached function that runs it on a miss."""
        may_start, is_miss = asyncio.Event(), False

        async def work_when_due() -> T:
            await may_start.wait()
            return await self._watched(key, work)

        async def work_on_miss() -> T:
            nonlocal is_miss
            is_miss = True
            may_start.set()
            return await own

        own = asyncio.create_task(work_when_due())
        cached = asyncio.create_task(through_cache(work_on_miss))
        timer = asyncio.get_running_loop().call_later(self._wait(key), may_start.set)
        try:
            await asyncio.wait([own, cached], return_when=asyncio.FIRST_COMPLETED)
            # After a miss, the cached function still has to store the result.
            return await (cached if is_miss or cached.done() else own)
        finally:
            timer.cancel()
            if own.done():
                # The lookup goes on. If it were cancelled, a frozen sidecar would never time out,
                # and every later call would wait for it too.
                self._lookups.add(cached)
                cached.add_done_callback(self._lookups.discard)
                cached.add_done_callback(abandon)
            else:
                abandon(cached)
            abandon(own)

    def _wait(self, key: str) -> float:
        """Seconds before a new call starts its work, if the cache has not answered by then."""
        started = self._started.get(key)
        if started is None:  # It may be a hit, or the other call may be in another process.
            return HEDGE_AFTER
        return 0 if self._last_work_failed else started + HEDGE_AFTER - time.monotonic()

    async def _watched(self, key: str, work: Work[T]) -> T:
        is_first = key not in self._started
        self._started.setdefault(key, time.monotonic())
        try:
            result = await work()
        except Exception:
            self._last_work_failed = True
            raise
        finally:
            if is_first:
                self._started.pop(key, None)
        self._last_work_failed = False
        return result


def abandon(task: "asyncio.Task[Any]") -> None:
    """Ends a task whose outcome is no longer wanted, so that asyncio does not log its failure."""
    if not task.cancel() and not task.cancelled():
        task.exception()

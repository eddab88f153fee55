"""Shares work with an equal call that is in progress, without being held up by it.

A call that finds another at work on the same key would normally wait for it. If that other call is
slow and then fails, the waiting call has lost all that time. So the wait is hedged: after a moment
the call starts its own work too, and takes whichever result comes first. It fails only if its own
work does.
"""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")
Work = Callable[[], Awaitable[T]]

#: Seconds before a waiting call starts its own work. A usual call to Gemini ends within it.
HEDGE_AFTER = 0.4


async def hedged(through_cache: Callable[[Work[T]], Coroutine[Any, Any, T]], work: Work[T]) -> T:
    """Runs `work` at most once. `through_cache` is a cached function that runs it on a miss."""
    may_start, is_miss = asyncio.Event(), False

    async def work_when_due() -> T:
        await may_start.wait()
        return await work()

    async def work_on_miss() -> T:
        nonlocal is_miss
        is_miss = True
        may_start.set()
        return await own

    own = asyncio.create_task(work_when_due())
    cached = asyncio.create_task(through_cache(work_on_miss))
    timer = asyncio.get_running_loop().call_later(HEDGE_AFTER, may_start.set)
    try:
        await asyncio.wait([own, cached], return_when=asyncio.FIRST_COMPLETED)
        # After a miss, the cached function still has to store the result.
        return await (cached if is_miss or cached.done() else own)
    finally:
        timer.cancel()
        abandon(own)
        abandon(cached)


def abandon(task: "asyncio.Task[Any]") -> None:
    """Ends a task whose outcome is no longer wanted, so that asyncio does not log its failure."""
    if not task.cancel() and not task.cancelled():
        task.exception()

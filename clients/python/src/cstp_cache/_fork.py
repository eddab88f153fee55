"""Keeps gRPC calls and forks apart, because a child forked in mid-call can crash inside gRPC.

1. A call records itself, and then looks for a fork. If one is pending, it steps back and waits.
2. A fork records itself, and then waits until no call is recorded.
3. If a call outlasts that wait, the fork goes ahead, and the child never uses gRPC.

Each side writes before it reads, so at least one of them sees the other. No lock is used, because
under gevent the two sides are a greenlet and a native thread, and no lock suits both.
"""

import os
import sys
import time
import traceback
from pathlib import Path

from ._gevent import sleep_natively
from ._types import CacheError

#: The longest that a fork waits for the calls in flight, in seconds.
FORK_TIMEOUT = 2.0
_POLL_SECONDS = 0.001


class ForkLock:
    def __init__(self) -> None:
        #: For each call in flight, whether it is a long wait for another caller's work.
        self._calls: dict[object, bool] = {}
        #: One item for each pending fork. Unlike `+=`, `append` and `pop` are atomic.
        self._forks: list[None] = []
        self._forked_in_mid_call = False
        self._left_calls_running = False

    def enter(self, call: object, timeout: float, *, is_long_wait: bool) -> None:
        """Waits for one fork, and for `timeout` seconds more if others follow without a gap."""
        if self._forked_in_mid_call:
            raise CacheError("UNAVAILABLE", "this process was forked during a long gRPC call")
        self._calls[call] = is_long_wait
        deadline = time.monotonic() + FORK_TIMEOUT + timeout
        while self._forks:
            self.leave(call)
            if time.monotonic() > deadline:
                raise CacheError("DEADLINE_EXCEEDED", "this process did not finish forking")
            sleep_natively(_POLL_SECONDS)
            self._calls[call] = is_long_wait

    def leave(self, call: object) -> None:
        self._calls.pop(call, None)

    def before_fork(self) -> None:
        self._forks.append(None)
        deadline = time.monotonic() + FORK_TIMEOUT
        runs_a_command = _is_for_a_command()
        while (calls := self._calls.copy()) and time.monotonic() < deadline:
            # Such a child has no use for gRPC, and a long wait may be for this very command.
            if runs_a_command and all(calls.values()):
                break
            time.sleep(_POLL_SECONDS)
        # The child cannot look at the calls itself: it might see one that was stepping back.
        self._left_calls_running = bool(calls)

    def in_parent(self) -> None:
        # The list is empty if this module was imported while the fork was under way.
        if self._forks:
            self._forks.pop()

    def in_child(self) -> None:
        self._forked_in_mid_call |= self._left_calls_running
        self._calls, self._forks = {}, []
        if _is_for_a_command():
            _let_threads_settle()


def _is_for_a_command() -> bool:
    """Whether `subprocess` is forking. gevent's always does, and Python's with a `preexec_fn`."""
    modules = (
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    return any(name in ("subprocess", "gevent.subprocess") for name in modules)


def _let_threads_settle() -> None:
    """Waits, in a child that is about to run a command, until its other threads are asleep.

    gRPC starts its threads again in every forked child, and `subprocess` then closes all files.
    A thread that comes to poll a closed file aborts the child. One already polling does not.
    """
    deadline, quiet_looks = time.monotonic() + FORK_TIMEOUT, 0
    # A look at the threads is not atomic: one may wake another that we passed, and then sleep.
    while quiet_looks < 3 and time.monotonic() < deadline:
        quiet_looks = quiet_looks + 1 if _other_threads_sleep() else 0
        os.sched_yield()  # gevent's `sleep` would run the parent's greenlets in this child.


def _other_threads_sleep() -> bool:
    try:
        threads = set(os.listdir("/proc/self/task")) - {str(os.getpid())}
    except OSError:  # Only Linux has this folder.
        return True
    try:
        stats = [Path(f"/proc/self/task/{thread}/stat").read_bytes() for thread in threads]
    except OSError:  # A thread has just ended.
        return False
    return all(stat.rpartition(b")")[2].startswith(b" S") for stat in stats)


FORK_LOCK = ForkLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=FORK_LOCK.before_fork,
        after_in_parent=FORK_LOCK.in_parent,
        after_in_child=FORK_LOCK.in_child,
    )

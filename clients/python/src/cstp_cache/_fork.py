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

    def enter(self, call: object, *, is_long_wait: bool) -> None:
        if self._forked_in_mid_call:
            raise CacheError("UNAVAILABLE", "this process was forked during a long gRPC call")
        self._calls[call] = is_long_wait
        while self._forks:
            self.leave(call)
            time.sleep(_POLL_SECONDS)
            self._calls[call] = is_long_wait

    def leave(self, call: object) -> None:
        self._calls.pop(call, None)

    def before_fork(self) -> None:
        self._forks.append(None)
        deadline = time.monotonic() + FORK_TIMEOUT
        runs_a_command = _is_gevent_subprocess()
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


def _is_gevent_subprocess() -> bool:
    """Whether gevent is starting a command. Unlike Python's `subprocess`, it calls `os.fork`."""
    frames = traceback.walk_stack(sys._getframe())
    return any(frame.f_globals.get("__name__") == "gevent.subprocess" for frame, _ in frames)


FORK_LOCK = ForkLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=FORK_LOCK.before_fork,
        after_in_parent=FORK_LOCK.in_parent,
        after_in_child=FORK_LOCK.in_child,
    )

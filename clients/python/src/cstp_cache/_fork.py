"""Keeps calls and forks apart. A child forked in mid-call can crash inside gRPC."""

import os
import threading

from ._types import CacheError

#: The longest that a fork waits for the calls in flight.
FORK_TIMEOUT = 2.0


class ForkLock:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._calls: set[object] = set()
        self._forks = 0
        self.broken = False

    def enter(self, call: object) -> None:
        if self.broken:
            raise CacheError("UNAVAILABLE", "this process was forked during a long gRPC call")
        with self._changed:
            while self._forks:
                self._changed.wait()
            self._calls.add(call)

    def leave(self, call: object) -> None:
        with self._changed:
            self._calls.discard(call)
            if self._forks:
                self._changed.notify_all()

    def before_fork(self) -> None:
        with self._changed:
            self._forks += 1
            self._changed.wait_for(lambda: not self._calls, FORK_TIMEOUT)

    def in_parent(self) -> None:
        with self._changed:
            self._forks -= 1
            self._changed.notify_all()

    def in_child(self) -> None:
        self.broken = self.broken or bool(self._calls)
        self._changed, self._calls, self._forks = threading.Condition(), set(), 0


FORK_LOCK = ForkLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=FORK_LOCK.before_fork,
        after_in_parent=FORK_LOCK.in_parent,
        after_in_child=FORK_LOCK.in_child,
    )

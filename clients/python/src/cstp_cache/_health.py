"""Whether the sidecar's answers can be trusted, and the background work that restores that.

1. A call fails, or a write notice goes unanswered. From then on, calls leave the sidecar alone,
   so that only the first of them waits for the time-out.
2. One background thread sends the queued notices in order, and then probes the sidecar.
3. Calls use the sidecar again only when no notice is left. An earlier hit could be older than a
   write that this process has made.
"""

import _thread
import atexit
import logging
import os
import sys
import threading
import time
import weakref
from collections import deque

from . import _api
from ._api import Rpc
from ._transport import Transport
from ._types import CacheError

log = logging.getLogger("cstp_cache")

RETRY_SECONDS = 0.25
#: Past this many undelivered notices, one invalidation of everything takes their place.
MAX_QUEUED = 256
#: As many as the sidecar grants leases, so that cancelling every call loses no release.
MAX_RELEASES = 4096
MAX_WARNINGS = 256


class Health:
    def __init__(self, transport: Transport, timeout: float) -> None:
        self._transport = transport
        self._invalidate_all = Rpc(_api.INVALIDATE, _api.INVALIDATE.request(all=True), timeout)
        # The sidecar answers this with an error, having checked the token and changed nothing.
        self._probe = Rpc(_api.RELEASE, _api.RELEASE.request(), timeout)
        self._down = False
        self._closed = False
        self._warned_of_outage = False
        self._warned: set[str] = set()
        self._notices: deque[Rpc] = deque()
        self._releases: deque[Rpc] = deque(maxlen=MAX_RELEASES)
        self._reset_threading()
        _ALL.add(self)

    def usable(self) -> bool:
        """False while the sidecar is down, or has not heard of a write."""
        if self._down or self._notices:
            self._wake()
            return False
        return True

    def is_flushed(self) -> bool:
        """Whether the sidecar has heard of every write."""
        return self.usable() or not self._notices

    def succeeded(self) -> None:
        self._warned_of_outage = False

    def failed(self, failure: CacheError, *, warn: bool = True) -> None:
        with self._lock:
            self._down = True
            warned, self._warned_of_outage = self._warned_of_outage, True
        if warn and not warned and not self._closed:
            message = (
                "the cstp-cache sidecar at %s is not usable, so calls run uncached for now (%s)"
            )
            log.warning(message, self._transport.address, failure)
        self._wake()

    def warn_once(self, topic: str, problem: object) -> None:
        with self._lock:
            if topic in self._warned or len(self._warned) >= MAX_WARNINGS:
                return
            self._warned.add(topic)
        log.warning("%s: %s", topic, problem)

    def enqueue(self, rpc: Rpc) -> None:
        """Has a write notice, an invalidation or a release sent in the background."""
        with self._lock:
            if rpc.method is _api.RELEASE:
                self._releases.append(rpc)
            elif len(self._notices) < MAX_QUEUED:
                self._notices.append(rpc)
            else:
                # The queue is replaced and not cleared. `_flush` may be sending an earlier
                # `_invalidate_all`, and would take its answer for the answer to this one.
                self._notices = deque([self._invalidate_all])
            if rpc.method is not _api.RELEASE:
                self._transport.set_owes_notices(True)
        self._wake()

    def close(self) -> None:
        """Stops the thread, after a last try to deliver what is queued."""
        if self._closed:
            return
        self._closed = True
        if not self._flush() and self._notices:
            message = "%d write notices were not delivered; entries may be stale until their TTL"
            log.warning(message, len(self._notices))
        self._down = True

    def _reset_threading(self) -> None:
        # The lock is re-entrant because the garbage collector can run while it is held, and close
        # an abandoned operation, which then calls `enqueue`. gevent leaves this kind unpatched, so
        # native threads can share it. Nothing may switch greenlets while it is held.
        self._lock = _thread.RLock()
        self._working = False

    def _wake(self) -> None:
        with self._lock:
            if self._working or self._closed:
                return
            self._working = True
        _close_at_worker_exit()
        try:
            threading.Thread(target=self._work, name="cstp-cache", daemon=True).start()
        except RuntimeError:  # No thread can start now. The next call tries again.
            self._working = False

    def _work(self) -> None:
        while not self._closed:
            if self._flush() and (not self._down or self._send(self._probe)):
                with self._lock:
                    self._down = False
                    if not self._notices and not self._releases:
                        self._working = False
                        return
            else:
                time.sleep(RETRY_SECONDS)

    def _flush(self) -> bool:
        """Sends what is queued. A call stays queued until it is answered."""
        while True:
            with self._lock:
                queue = self._notices or self._releases
                if not queue:
                    return True
                rpc = queue[0]
            if not self._send(rpc):
                return False
            with self._lock:
                if queue and queue[0] is rpc:
                    queue.popleft()
                if not self._notices:
                    self._transport.set_owes_notices(False)

    def _send(self, rpc: Rpc) -> bool:
        try:
            self._transport.call(rpc)
        except CacheError as failure:
            if not _api.is_refusal(failure):
                return False
            if rpc.method is not _api.RELEASE and rpc is not self._invalidate_all:
                self.warn_once("a late notice was refused, so every entry is dropped", failure)
                return self._send(self._invalidate_all)
        return True


_ALL: weakref.WeakSet[Health] = weakref.WeakSet()
_finalized_pid = 0


def _close_all() -> None:
    for health in list(_ALL):
        health.close()


def _close_at_worker_exit() -> None:
    """A forked worker of `multiprocessing` skips `atexit`, and would lose what is queued."""
    global _finalized_pid
    util = sys.modules.get("multiprocessing.util")
    if util is None or _finalized_pid == os.getpid():
        return
    if sys.modules["multiprocessing"].parent_process() is not None:
        _finalized_pid = os.getpid()
        util.Finalize(None, _close_all, exitpriority=-100)


def _after_fork() -> None:
    for health in list(_ALL):
        health._reset_threading()


atexit.register(_close_all)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

"""The transport of `Client.local()`, which follows the local sidecar through its restarts.

Before each call it checks that the sidecar is still there. If it is not, one thread finds or
starts the next, and callers wait for that in their own way. A call that was in flight when the
sidecar died is sent again. So a write is reported to the new sidecar before it is answered, and
nothing that the old one saved can be served after it.

If the report cannot be delivered, a mark is left beside the SQLite file until it has been. One is
also left if the new sidecar runs without that file. A sidecar that starts and finds a mark drops
what was saved.

Callers wait by polling. They seldom wait, and no lock or event suits threads, greenlets, event
loops and forks alike.
"""

import asyncio
import contextlib
import logging
import math
import os
import threading
import time
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

from . import _api, _gevent, _scheduling
from ._api import Rpc
from ._local_sidecar import Attachment, Launcher, LocalError
from ._transport import Transport
from ._types import CacheError, NotStored

if TYPE_CHECKING:
    from ._base import Base

log = logging.getLogger("cstp_cache")

T = TypeVar("T")
#: A wait. It yields each time that its caller is to pause.
Wait = Generator[None, None, T]

#: The most seconds that calls wait for a start, unless the client's time-out is longer. They then
#: run uncached until it is done.
START_WAIT = 5.0
#: Seconds after a failed start before the next. It doubles while starts keep failing.
FIRST_BACKOFF, MAX_BACKOFF = 0.25, 30.0
#: The connections of a dying sidecar close one by one, within this many seconds.
DEATH_WAIT = 0.1
POLL_SECONDS = 0.003

#: What this process has been told about the sidecar. The settings bound their number.
_TOLD: set[str] = set()


@dataclass(frozen=True)
class Status:
    """Where the local sidecar is, or else the `problem` that says why there is none."""

    address: str | None = None
    pid: int | None = None
    problem: str | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Link:
    """The way to one run of the sidecar."""

    attachment: Attachment
    transport: Transport
    #: The process that made it.
    owner: int

    def with_metadata(self, rpc: Rpc) -> Rpc:
        added = self.attachment.metadata
        return replace(rpc, metadata=(*(rpc.metadata or ()), *added)) if added else rpc


@dataclass
class _Attempt:
    """One try to attach, which a thread makes."""

    #: Until then, on the monotonic clock, callers wait for it whatever their own time-outs.
    awaited_until: float
    is_over: bool = False


class LocalTransport(Transport):
    #: Other processes may have started a sidecar that this client has not found yet.
    tries_notices_twice = True
    #: No proxy stands in between, and `call` itself sends again if the sidecar has died.
    max_tries = 1
    is_local = True

    def __init__(self, runtime_dir: str, timeout: float) -> None:
        super().__init__(runtime_dir or "the default runtime folder", None, False)
        self._launcher = Launcher(runtime_dir)
        self._timeout = timeout
        self._link: _Link | None = None
        #: A forked child keeps its parent's links, because closing them would disturb the parent.
        self._inherited: list[_Link] = []
        #: By process id, as a forked child has none of its parent's threads.
        self._attempts: dict[int, _Attempt] = {}
        #: Why the last attempt failed, if it did.
        self._problem: str | None = None
        self._next_start, self._backoff = 0.0, FIRST_BACKOFF
        self._restarted_at = -math.inf
        self._id = os.urandom(8).hex()
        #: The marks that this client has made, by process id.
        self._marks: dict[int, str] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalTransport, (self._launcher.runtime_dir, self._timeout)

    def attach(self) -> None:
        """Finds or starts the sidecar. Inside an event loop, it leaves the wait to the first call."""
        if _in_event_loop():
            self._attempt()
        else:
            self.status()

    def status(self) -> Status:
        try:
            sidecar = _finish(self._live_link(self._timeout)).attachment
        except CacheError as failure:
            return Status(problem=failure.message)
        return Status(sidecar.address, sidecar.pid, notes=sidecar.notes)

    def call(self, rpc: Rpc) -> Any:
        is_resent = False
        while True:
            link = _finish(self._link_for(rpc))
            try:
                return link.transport.call(link.with_metadata(rpc))
            except CacheError as failure:
                if is_resent or not _finish(_may_resend(rpc, link, failure)):
                    raise self._explained(rpc, failure) from None
            is_resent = True

    def set_owes_notices(self, owes: bool) -> None:
        pid = os.getpid()
        if owes and (persist := self._persist()):
            # It is made anew for each notice, as a starting sidecar removes the marks.
            _touch(self._marks.setdefault(pid, f"{persist}.missed-{self._id}-{pid}"))
        elif not owes and pid in self._marks:
            with contextlib.suppress(OSError):
                os.unlink(self._marks.pop(pid))

    def close(self) -> None:
        super().close()
        if link := self._link:
            link.transport.close()
            link.attachment.close()

    async def _call_async(self, rpc: Rpc) -> Any:
        is_resent = False
        while True:
            link = await _finish_async(self._link_for(rpc))
            try:
                return await link.transport._call_async(link.with_metadata(rpc))
            except CacheError as failure:
                if is_resent or not await _finish_async(_may_resend(rpc, link, failure)):
                    raise self._explained(rpc, failure) from None
            is_resent = True

    def _explained(self, rpc: Rpc, failure: CacheError) -> CacheError:
        """A lease that died with the last sidecar must not be blamed on a short `lease_time`."""
        if rpc.method is _api.STORE and failure._not_stored is NotStored.NO_LEASE:
            # The lease is as old as the work that it was for, plus any wait for the restart.
            age = rpc.request.cost_ms / 1e3 + max(START_WAIT, self._timeout)
            if time.monotonic() - age < self._restarted_at:
                failure._not_stored = NotStored.UNAVAILABLE
        return failure

    def _persist(self) -> str | None:
        """The SQLite file that the next sidecar is likely to load."""
        return self._link.attachment.persist if self._link else self._launcher.persist

    def _link_for(self, rpc: Rpc) -> Wait[_Link]:
        link = yield from self._live_link(min(rpc.timeout, self._timeout))
        calls_backend = rpc.method is _api.CALL and rpc.request.method != "cstp.getMetrics"
        if calls_backend and link.attachment.other_upstream:
            message = "the local sidecar was started with another CSTP_QUERY_CACHE_UPSTREAM"
            raise CacheError("FAILED_PRECONDITION", message)
        return link

    def _live_link(self, timeout: float) -> Wait[_Link]:
        if self._unusable:
            raise CacheError("CANCELLED", self._unusable)
        known = self._link
        if known and known.attachment.is_current():
            return known
        attempt = self._attempt()
        deadline = max(attempt.awaited_until, time.monotonic() + timeout)
        while not attempt.is_over and time.monotonic() < deadline:
            yield
        if (link := self._link) and link is not known:
            return link
        raise CacheError("UNAVAILABLE", self._problem or "the local sidecar does not answer")

    def _attempt(self) -> _Attempt:
        """The attempt that is under way, or a new one."""
        # After a failure, a long wait would be one for every write while the outage lasts.
        wait = 0 if self._problem else max(START_WAIT, self._timeout)
        new = _Attempt(time.monotonic() + wait)
        attempt = self._attempts.setdefault(os.getpid(), new)
        if attempt is new:
            work = threading.Thread(target=self._run, args=(new,), name="cstp-cache", daemon=True)
            try:
                work.start()
            except RuntimeError:  # No thread can start, as at Python's exit.
                self._run(new)
        return attempt

    def _run(self, attempt: _Attempt) -> None:
        try:
            if not (self._link and self._link.attachment.is_current()):
                self._adopt(self._launcher.find() or self._start_sidecar())
        except Exception as problem:  # noqa: BLE001 - whatever it is, calls must go on uncached
            self._problem = str(problem)
        finally:
            del self._attempts[os.getpid()]
            attempt.is_over = True

    def _start_sidecar(self) -> Attachment:
        if time.monotonic() < self._next_start:
            raise LocalError(self._problem)
        try:
            return self._launcher.start()
        except LocalError:
            self._next_start = time.monotonic() + self._backoff
            self._backoff = min(2 * self._backoff, MAX_BACKOFF)
            raise

    def _adopt(self, attachment: Attachment) -> None:
        for note in attachment.notes:
            if note not in _TOLD:
                _TOLD.add(note)
                log.warning("cstp-cache: %s", note)
        last, current = self._persist(), attachment.persist
        if last and not (current and os.path.realpath(current) == os.path.realpath(last)):
            _touch(f"{last}.missed-run")
        if self._link:
            self._restarted_at = time.monotonic()
            if self._link.owner != os.getpid():
                self._inherited.append(self._link)
        self._problem, self._next_start, self._backoff = None, 0.0, FIRST_BACKOFF
        self.address = attachment.address
        self._link = _Link(attachment, Transport(attachment.address, None, False), os.getpid())
        if self._unusable:  # The client was closed meanwhile.
            attachment.close()


def status(client: "Base[Any]") -> Status:
    """Blocks until a local client has its sidecar or has failed to get one.

    The caller is to tell the user of a problem, so the client does not warn of it again.
    """
    session = client._session
    if not isinstance(session.transport, LocalTransport):
        return Status(session.transport.address)
    found = session.transport.status()
    if found.problem:
        session.health.failed(CacheError("UNAVAILABLE", found.problem), warn=False)
    return found


def _may_resend(rpc: Rpc, link: _Link, failure: CacheError) -> Wait[bool]:
    """Whether the sidecar died under a call that does no harm if it is made twice."""
    # A call to the backend may be a write, which is sent at most once.
    if rpc.method is _api.CALL or _api.is_refusal(failure):
        return False
    deadline = time.monotonic() + (DEATH_WAIT if failure.code == "UNAVAILABLE" else 0)
    while (is_current := link.attachment.is_current()) and time.monotonic() < deadline:
        yield
    return not is_current


def _finish(wait: Wait[T]) -> T:
    try:
        while True:
            next(wait)
            _gevent.sleep(POLL_SECONDS)
    except StopIteration as end:
        result: T = end.value
        return result


async def _finish_async(wait: Wait[T]) -> T:
    try:
        while True:
            next(wait)
            if waker := _scheduling.waker():
                await waker.wait(POLL_SECONDS)
            else:
                _gevent.sleep(POLL_SECONDS)
    except StopIteration as end:
        result: T = end.value
        return result


def _in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return _scheduling.waker() is not None
    return True


def _touch(mark: str) -> None:
    # Where no mark can be made, no sidecar can save to the file either.
    with contextlib.suppress(OSError):
        os.close(os.open(mark, os.O_CREAT | os.O_WRONLY, 0o600))

"""Calls to the sidecar, and the two ways to run an operation that is made of them.

An operation is a generator that yields calls and is sent their replies, so the plain and the
async client share every line of logic. A call that fails is thrown into it as a `CacheError`.
If its caller is cancelled, the generator is closed, and cleans up in its `finally` blocks.
"""

import functools
from collections.abc import Callable, Generator
from typing import Any, TypeVar

import grpc

from . import _api, _gevent, _scheduling
from ._api import Rpc
from ._channels import Channels
from ._environment import variable
from ._fork import FORK_LOCK, FORK_TIMEOUT
from ._threads import ThreadCall, spare_thread
from ._types import CacheError

T = TypeVar("T")
Steps = Generator[Rpc, Any, T]

#: Seconds that we wait past a call's deadline. The call may first have had to wait for a fork, and
#: gRPC misses the deadline if its thread stalls.
_GRACE = FORK_TIMEOUT + 1.0
_NO_CREDENTIALS = "TLS credentials are not pickled; make the client in a module that workers import"


class Transport:
    #: Whether a write notice that has been queued is also tried on a new connection at once.
    tries_notices_twice = False
    #: How often a call that was cut off is sent, before the sidecar counts as down.
    max_tries = 8
    #: Whether the sidecar serves this machine alone, so that a path names the same file for all.
    is_local = False

    def __init__(
        self, address: str, admin_token: str | None, tls: bool | grpc.ChannelCredentials | None
    ) -> None:
        self.address = address
        self._tls = tls
        self._admin = bearer(admin_token)
        #: What every call fails with, once this transport can make none.
        self._unusable: str | None = None
        self._channels = Channels(address, tls)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle may be stored or sent anywhere, so it holds no token and no TLS key."""
        needs_credentials = isinstance(self._tls, grpc.ChannelCredentials)
        needs_credentials |= self._unusable == _NO_CREDENTIALS
        return _unpickle, (self.address, bool(self._tls), needs_credentials)

    def run(self, steps: Steps[T]) -> T:
        try:
            rpc = next(steps)
            while True:
                try:
                    reply = self.call(rpc)
                except CacheError as failure:
                    rpc = steps.throw(failure)
                else:
                    rpc = steps.send(reply)
        except StopIteration as end:
            result: T = end.value
            return result
        finally:
            steps.close()

    async def run_async(self, steps: Steps[T]) -> T:
        try:
            rpc = next(steps)
            while True:
                try:
                    reply = await self._call_async(rpc)
                except CacheError as failure:
                    rpc = steps.throw(failure)
                else:
                    rpc = steps.send(reply)
        except StopIteration as end:
            result: T = end.value
            return result
        finally:
            steps.close()

    def call(self, rpc: Rpc) -> Any:
        if not _gevent.can_yield():
            return self._call_on_this_thread(rpc)
        work = functools.partial(self._call_on_this_thread, rpc)
        return _result(_gevent.run(work, rpc.timeout + _GRACE, long=rpc.is_long_wait))

    def set_owes_notices(self, owes: bool) -> None:
        """Is told when a write notice is queued, and when none is left."""

    def close(self) -> None:
        self._unusable = "the client is closed"
        self._channels.close()

    def _call_on_this_thread(self, rpc: Rpc) -> Any:
        call_id = object()
        try:
            FORK_LOCK.enter(call_id, rpc.timeout, is_long_wait=rpc.is_long_wait)
            return self._start(rpc, wait=True)
        except grpc.RpcError as failure:
            raise _api.error(failure) from None
        finally:
            FORK_LOCK.leave(call_id)

    async def _call_async(self, rpc: Rpc) -> Any:
        # grpc.aio would not do: its channels belong to one asyncio loop, and a decorated function
        # outlives loops.
        waker = _scheduling.waker()
        if waker is None:
            return self.call(rpc)
        call = self._start_in_background(rpc, waker.wake)
        try:
            await waker.wait(rpc.timeout + _GRACE)
            return _result(call)
        except grpc.RpcError as failure:
            raise _api.error(failure) from None
        finally:
            call.cancel()

    def _start_in_background(self, rpc: Rpc, on_done: Callable[[], None]) -> Any:
        """Returns a future."""
        work = functools.partial(self._call_on_this_thread, rpc)
        if _gevent.threads_are_greenlets():
            # gRPC's futures need a thread that blocks, and as a greenlet it would stop all others.
            return _gevent.NativeCall(work, on_done, long=rpc.is_long_wait)
        # gRPC starts a new thread for a future whenever no other is pending, which would slow each
        # hit. A call on our own thread cannot be cancelled, so it must be brief.
        is_brief = rpc.method is _api.LOOKUP and not rpc.is_long_wait
        if is_brief and spare_thread().try_run(brief := ThreadCall(work, on_done)):
            return brief
        call_id = object()
        try:
            FORK_LOCK.enter(call_id, rpc.timeout, is_long_wait=rpc.is_long_wait)
            call = self._start(rpc, wait=False)
            call.add_done_callback(lambda _: FORK_LOCK.leave(call_id))
        except BaseException:
            FORK_LOCK.leave(call_id)
            raise
        call.add_done_callback(lambda _: on_done())
        return call

    def _start(self, rpc: Rpc, *, wait: bool) -> Any:
        if self._unusable:
            raise CacheError("CANCELLED", self._unusable)
        metadata = self._admin if rpc.metadata is None else rpc.metadata
        channel = self._channels.take(rpc)
        try:
            stub = channel.stub(rpc.method)
            return (stub if wait else stub.future)(rpc.request, rpc.timeout, metadata)
        except ValueError as failure:  # Another thread, or a fork, has closed the channel.
            raise CacheError("CANCELLED", str(failure)) from None
        except RuntimeError as failure:  # gRPC could not start its thread, as at Python's exit.
            raise CacheError("UNAVAILABLE", str(failure)) from None
        finally:
            channel.give_back()


def _result(call: Any) -> Any:
    if not call.done():
        raise CacheError("DEADLINE_EXCEEDED", "gRPC did not report the end of the call")
    return call.result()


def _unpickle(address: str, tls: bool, needs_credentials: bool) -> Transport:
    transport = Transport(address, variable("_ADMIN_TOKEN"), tls)
    if needs_credentials:
        transport._unusable = _NO_CREDENTIALS
    return transport


def bearer(token: str | None) -> tuple[tuple[str, str], ...]:
    """The metadata that presents a token."""
    if not token:
        return ()
    if not (token.isascii() and token.isprintable()):
        raise ValueError("a token must be printable ASCII")
    return (("authorization", f"Bearer {token}"),)

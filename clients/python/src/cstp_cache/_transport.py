"""The connections, and the two ways to run an operation over them.

An operation is a generator that yields calls and is sent their replies, so the plain and the
async client share every line of logic.
"""

import asyncio
import contextlib
import os
from collections.abc import Generator
from typing import Any, TypeVar

import grpc

from . import _api
from ._api import Rpc
from ._fork import FORK_LOCK
from ._types import CacheError

T = TypeVar("T")
Steps = Generator[Rpc, Any, T]

_OPTIONS = (
    # The shared pool would hand a forked child its parent's connection.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.max_receive_message_length", 64 << 20),
)


class Transport:
    def __init__(
        self, address: str, admin_token: str | None, tls: grpc.ChannelCredentials | None
    ) -> None:
        self.address = address
        self._tls = tls
        self._admin = bearer(admin_token)
        self._closed = False
        # By process. A child keeps its parent's too, as closing that would disturb the parent.
        self._channels: dict[int, tuple[grpc.Channel, dict[str, Any]]] = {}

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
        call_id = object()
        try:
            FORK_LOCK.enter(call_id)
            return self._start(rpc, wait=True)
        except grpc.RpcError as failure:
            raise _api.error(failure) from None
        finally:
            FORK_LOCK.leave(call_id)

    def close(self) -> None:
        self._closed = True
        if own := self._channels.pop(os.getpid(), None):
            own[0].close()

    async def _call_async(self, rpc: Rpc) -> Any:
        # Not grpc.aio, whose channels belong to one event loop: a decorator outlives loops.
        loop, done = asyncio.get_running_loop(), asyncio.Event()

        def wake(_: object) -> None:
            FORK_LOCK.leave(done)
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(done.set)

        try:
            FORK_LOCK.enter(done)
            call = self._start(rpc, wait=False)
            call.add_done_callback(wake)
        except BaseException:
            FORK_LOCK.leave(done)
            raise
        # gRPC's own deadline is lost if its thread stalls, as it can after a fork.
        timer = loop.call_later(rpc.timeout + 1, done.set)
        try:
            await done.wait()
            if not call.done():
                raise CacheError("DEADLINE_EXCEEDED", "gRPC did not report the end of the call")
            return call.result()
        except grpc.RpcError as failure:
            raise _api.error(failure) from None
        finally:
            timer.cancel()
            call.cancel()

    def _start(self, rpc: Rpc, *, wait: bool) -> Any:
        if self._closed:
            raise CacheError("CANCELLED", "the client is closed")
        pid = os.getpid()
        if rpc.reconnect:
            _, stubs = self._connect()  # It closes with the last reference to it.
        else:
            _, stubs = self._channels.get(pid) or self._channels.setdefault(pid, self._connect())
        stub = stubs[rpc.method.path]
        metadata = self._admin if rpc.metadata is None else rpc.metadata
        try:
            return (stub if wait else stub.future)(rpc.request, rpc.timeout, metadata)
        except ValueError as failure:  # Closed by another thread, or by a fork.
            raise CacheError("CANCELLED", str(failure)) from None

    def _connect(self) -> tuple[grpc.Channel, dict[str, Any]]:
        options: list[tuple[str, Any]] = [*_OPTIONS]
        if self.address.startswith("unix:"):
            # gRPC would send the escaped path, which is no valid authority.
            options.append(("grpc.default_authority", "localhost"))
        if self._tls is None:
            channel = grpc.insecure_channel(self.address, options)
        else:
            channel = grpc.secure_channel(self.address, self._tls, options)
        return channel, {
            method.path: channel.unary_unary(
                method.path, method.request.SerializeToString, method.response.FromString
            )
            for method in _api.METHODS
        }


def bearer(token: str | None) -> tuple[tuple[str, str], ...]:
    if not token:
        return ()
    if not (token.isascii() and token.isprintable()):
        raise ValueError("a token must be printable ASCII")
    return (("authorization", f"Bearer {token}"),)

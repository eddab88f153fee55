"""gRPC's channels to one sidecar, and which call goes on which.

A process has two connections. A connection carries a limited number of calls at once, so callers
who wait for a lease have their own. Otherwise they could fill it, and keep the lease's holder from
storing the result that they wait for.

When gevent has patched `threading`, calls run on native threads while gRPC's locks are gevent's.
Such a lock can lose a wake-up if native threads compete for it. Each call then borrows a channel
for itself alone, and the channels share the same two connections. gRPC's `init_gevent` is not used,
because it changes gRPC for the whole program and keeps `gevent.wait` from ever returning.
"""

import _thread
import contextlib
import os
import sys
from typing import Any, NamedTuple

import grpc

# gRPC imports this when it opens its first channel. Under gevent, many native threads would do
# that at once, and some would wait for ever for the module's lock.
import grpc._channel

from ._api import Method, Rpc
from ._gevent import threads_are_greenlets

_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    # With no retry policy, gRPC repeats only a call that the peer says it never began, as a proxy
    # does when it retires a connection with GOAWAY. So a write is still made at most once. The
    # second option keeps DNS from supplying a policy, and the third covers our largest request.
    ("grpc.enable_retries", 1),
    ("grpc.service_config_disable_resolution", 1),
    ("grpc.per_rpc_retry_buffer_size", 8 << 20),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.max_receive_message_length", 64 << 20),
)
#: gevent leaves this kind of lock unpatched.
_NATIVE_LOCK = _thread.RLock()


class Channel:
    def __init__(self, channel: grpc.Channel, spares: "list[Channel] | None") -> None:
        self.close = channel.close
        self._channel = channel
        self._stubs: dict[str, Any] = {}
        self._spares = spares

    def stub(self, method: Method) -> Any:
        if method.path not in self._stubs:
            self._stubs[method.path] = self._channel.unary_unary(
                method.path, method.request.SerializeToString, method.response.FromString
            )
        return self._stubs[method.path]

    def give_back(self) -> None:
        """Lets the next call have it, if it was borrowed."""
        if self._spares is not None:
            self._spares.append(self)


class _Lane(NamedTuple):
    """The calls that share a connection."""

    #: A forked child keeps its parent's channels unused, as closing them would disturb the parent.
    pid: int
    is_long_wait: bool


class Channels:
    def __init__(self, address: str, tls: bool | grpc.ChannelCredentials | None) -> None:
        self._address = address
        self._credentials = grpc.ssl_channel_credentials() if tls is True else tls or None
        self._id = os.urandom(8).hex()
        self._shared: dict[_Lane, Channel] = {}
        self._spares: dict[_Lane, list[Channel]] = {}

    def take(self, rpc: Rpc) -> Channel:
        """Call `give_back` on the result once the call is made."""
        if rpc.reconnect:
            return Channel(self._open(None), None)  # It closes with the last reference to it.
        lane = _Lane(os.getpid(), rpc.is_long_wait)
        if not threads_are_greenlets():
            known = self._shared.get(lane)
            return known or self._shared.setdefault(lane, Channel(self._open(None), None))
        spares = self._spares.setdefault(lane, [])
        try:
            return spares.pop()
        except IndexError:
            return Channel(self._open(lane), spares)

    def close(self) -> None:
        for lane in (_Lane(os.getpid(), False), _Lane(os.getpid(), True)):
            if shared := self._shared.pop(lane, None):
                shared.close()
            spares = self._spares.pop(lane, [])
            with contextlib.suppress(IndexError):  # A call on another thread may take the last.
                while True:
                    spares.pop().close()

    def _open(self, shared_with: _Lane | None) -> grpc.Channel:
        if threads_are_greenlets():
            _use_native_plugin_lock()
        options: list[tuple[str, Any]] = [*_OPTIONS]
        # Channels with equal options share a connection, even a forked child's with its parent's.
        if shared_with is None:
            options.append(("grpc.use_local_subchannel_pool", 1))
        else:
            options.append(("cstp_cache.lane", f"{self._id} {shared_with}"))
        if self._address.startswith(("unix:", "unix-abstract:")):
            # gRPC would send the escaped path, which is no valid authority.
            options.append(("grpc.default_authority", "localhost"))
        if self._credentials is None:
            return grpc.insecure_channel(self._address, options)
        return grpc.secure_channel(self._address, self._credentials, options)


def _use_native_plugin_lock() -> None:
    """Every call of every channel takes this one lock, briefly, so it must not be gevent's."""
    module: Any = sys.modules.get("grpc._observability")
    if not isinstance(getattr(module, "_plugin_lock", _NATIVE_LOCK), _thread.RLock):
        module._plugin_lock = _NATIVE_LOCK

"""Small gRPC calls made on the event loop itself.

grpcio passes each async call through a thread, which costs several times what the sidecar takes,
and far more while the interpreter is busy. This is only as much HTTP/2 as a unary call in one frame
needs, with no TLS and no name lookup. Every other call is left to grpcio.
"""

import asyncio
import contextlib
import errno
import functools
import ipaddress
import socket
import struct
import time
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import grpc
import hpack

from . import _api
from ._types import CacheError

# Frame types, flags and settings, from RFC 9113.
DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, WINDOW_UPDATE = 0, 1, 3, 4, 6, 7, 8
END_STREAM = ACK = 0x1
END_HEADERS, PADDED, PRIORITY = 0x4, 0x8, 0x20
HEADER_TABLE_SIZE, ENABLE_PUSH, MAX_CONCURRENT_STREAMS, INITIAL_WINDOW_SIZE = 1, 2, 3, 4
CANCEL = (0x8).to_bytes(4, "big")
MAX_FRAME, FIRST_WINDOW, MAX_NUMBER = 16_384, 65_535, 2**31 - 1

MAX_STREAMS = 100
MAX_REPLY_BYTES = 64 << 20
#: Seconds without a call, after which the loop may have been stopped and missed a goodbye.
QUIET = 0.05

_FRAME_HEAD = struct.Struct(">IBI")  # The first number holds the length and the type.
_CODES = {str(code.value[0]): code.name for code in grpc.StatusCode}

Target = tuple[socket.AddressFamily, Any]


def target(address: str) -> Target | None:
    """Where to connect, if the address is a Unix socket's, or an IP address and a port."""
    if address.startswith("unix:") and "%" not in address:
        return socket.AF_UNIX, address.removeprefix("unix:").removeprefix("//")
    host, _, port = address.rpartition(":")
    try:
        ip = ipaddress.ip_address(host.strip("[]"))
        family = socket.AF_INET if ip.version == 4 else socket.AF_INET6
        return (family, (str(ip), int(port))) if 0 < int(port) < 65_536 else None
    except ValueError:
        return None


def request_head(path: str, metadata: tuple[tuple[str, str], ...]) -> bytes:
    """No field enters the compression table, so the same bytes serve every call."""
    fields = {":method": "POST", ":scheme": "http", ":path": path, ":authority": "localhost"}
    fields |= {"content-type": "application/grpc", "te": "trailers", **dict(metadata)}
    return hpack.Encoder().encode(
        [hpack.NeverIndexedHeaderTuple(*f) for f in fields.items()], False
    )


@dataclass(slots=True)
class _Stream:
    done: "asyncio.Future[CacheError | None]"
    timeout: float
    timer: asyncio.TimerHandle
    body: bytearray


class Connection:
    """Belongs to one event loop. A failure ends its calls, and it is not used again."""

    def __init__(self, loop: asyncio.AbstractEventLoop, target: Target) -> None:
        self.is_open = True
        self._loop = loop
        self._streams: dict[int, _Stream] = {}
        self._next_id = 1
        self._max_streams, self._max_message = MAX_STREAMS, MAX_FRAME
        self._send_window, self._received = FIRST_WINDOW, 0
        self._last_call = time.monotonic()
        self._incoming = b""
        # With no table, each reply's headers can be read, or passed over, on their own.
        wanted = (HEADER_TABLE_SIZE, 0, ENABLE_PUSH, 0, INITIAL_WINDOW_SIZE, MAX_NUMBER)
        self._outgoing = (
            b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
            + _frame(SETTINGS, 0, 0, struct.pack(">HIHIHI", *wanted))
            + _frame(WINDOW_UPDATE, 0, 0, (MAX_NUMBER - FIRST_WINDOW).to_bytes(4, "big"))
        )
        self._is_blocked = False
        # A bare socket: an asyncio transport must be closed before its loop, which is not ours.
        self._socket = socket.socket(target[0])
        self._socket.setblocking(False)
        if target[0] != socket.AF_UNIX:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            self._socket.connect(target[1])
        except OSError as problem:
            if problem.errno != errno.EINPROGRESS:
                raise
        loop.add_reader(self._socket.fileno(), self._read)

    def __del__(self) -> None:
        with contextlib.suppress(AttributeError):
            self._socket.close()

    def is_current(self) -> bool:
        """Whether it takes new calls."""
        last, self._last_call = self._last_call, time.monotonic()
        if self.is_open and self._last_call - last > QUIET:
            self._read()
        return self.is_open

    def has_room(self, message: bytes) -> bool:
        room = min(self._max_message, self._send_window)
        return len(message) + 5 <= room and len(self._streams) < self._max_streams

    async def call(self, head: bytes, message: bytes, timeout: float) -> bytes:
        id, self._next_id = self._next_id, self._next_id + 2
        self.is_open = self._next_id < MAX_NUMBER
        timer = self._loop.call_later(timeout, self._expire, id)
        stream = self._streams[id] = _Stream(
            self._loop.create_future(), timeout, timer, bytearray()
        )
        data = len(message).to_bytes(5, "big") + message
        self._send_window -= len(data)
        self._send(_frame(HEADERS, END_HEADERS, id, head) + _frame(DATA, END_STREAM, id, data))
        try:
            failure = await stream.done
        except asyncio.CancelledError:
            self._cancel(id, CacheError("CANCELLED", "the call was cancelled"))
            raise
        if failure is not None:
            raise failure
        if len(stream.body) - 5 != int.from_bytes(stream.body[:5], "big"):
            raise CacheError("INTERNAL", "the reply is not one whole gRPC message")
        return bytes(stream.body[5:])

    def shut_down(self) -> None:
        """From any thread. The loop then reads the end of the stream, and cleans up."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _send(self, data: bytes = b"") -> None:
        self._outgoing += data
        try:
            self._outgoing = self._outgoing[self._socket.send(self._outgoing) :]
        except OSError as problem:
            if problem.errno not in (errno.EAGAIN, errno.ENOTCONN):  # Full, or still connecting.
                return self._close(str(problem))
        if self._is_blocked != bool(self._outgoing):
            self._is_blocked = not self._is_blocked
            if self._is_blocked:
                self._loop.add_writer(self._socket.fileno(), self._send)
            else:
                self._loop.remove_writer(self._socket.fileno())

    def _read(self) -> bool:
        """Returns whether anything had arrived."""
        try:
            data = self._socket.recv(1 << 16)
            if not data:
                raise ConnectionError("the connection was closed")
            data, at = self._incoming + data, 0
            while len(data) - at >= _FRAME_HEAD.size:
                first, flags, id = _FRAME_HEAD.unpack_from(data, at)
                start, length = at + _FRAME_HEAD.size, first >> 8
                if length > MAX_FRAME:
                    raise ConnectionError("the peer does not speak plain HTTP/2")
                if start + length > len(data):
                    break
                at = start + length
                self._on_frame(first & 0xFF, flags, id, data[start:at])
            self._incoming = data[at:]
        except BlockingIOError:
            return False
        except (OSError, struct.error, hpack.HPACKError) as problem:
            self._close(str(problem))
        if not (self.is_open or self._streams):
            self._close("the connection is no longer in use")
        return True

    def _on_frame(self, kind: int, flags: int, id: int, payload: bytes) -> None:
        if kind in (DATA, HEADERS) and flags & (PADDED | PRIORITY):
            raise ConnectionError("the peer pads its frames")
        if kind == DATA:
            self._received += len(payload)
            if self._received > MAX_NUMBER // 2:
                self._send(_frame(WINDOW_UPDATE, 0, 0, self._received.to_bytes(4, "big")))
                self._received = 0
            if stream := self._streams.get(id):
                stream.body += payload
                if flags & END_STREAM or len(stream.body) > MAX_REPLY_BYTES:
                    self._cancel(id, CacheError("UNKNOWN", "the reply has no gRPC status"))
        elif kind == HEADERS:
            if flags & END_STREAM:
                self._end(id, _failure(payload))
        elif kind == WINDOW_UPDATE:
            self._send_window += int.from_bytes(payload, "big") if id == 0 else 0
        elif kind == RST_STREAM:
            self._end(id, CacheError("UNAVAILABLE", "the peer reset the call"))
        elif kind == GOAWAY:
            self.is_open = False
        elif kind == PING and not flags & ACK:
            self._send(_frame(PING, ACK, 0, payload))
        elif kind == SETTINGS and not flags & ACK:
            for name, value in struct.iter_unpack(">HI", payload):
                if name == MAX_CONCURRENT_STREAMS:
                    self._max_streams = min(value, MAX_STREAMS)
                elif name == INITIAL_WINDOW_SIZE:
                    self._max_message = min(value, MAX_FRAME)
            self._send(_frame(SETTINGS, ACK, 0, b""))

    def _expire(self, id: int) -> None:
        # If it was the loop that stalled, the reply is there to be read.
        progressed = self._read()
        if stream := self._streams.get(id):
            if progressed:
                stream.timer = self._loop.call_later(stream.timeout, self._expire, id)
            else:
                self._cancel(id, CacheError("DEADLINE_EXCEEDED", "Deadline Exceeded"))

    def _cancel(self, id: int, failure: CacheError) -> None:
        if id in self._streams:
            self._end(id, failure)
            self._send(_frame(RST_STREAM, 0, id, CANCEL))

    def _end(self, id: int, failure: CacheError | None) -> None:
        if stream := self._streams.pop(id, None):
            stream.timer.cancel()
            if not stream.done.done():
                stream.done.set_result(failure)

    def _close(self, reason: str) -> None:
        self.is_open = False
        for id in list(self._streams):
            self._end(id, CacheError("UNAVAILABLE", reason))
        if (descriptor := self._socket.fileno()) >= 0:
            self._loop.remove_reader(descriptor)
            self._loop.remove_writer(descriptor)
            self._socket.close()


def _frame(kind: int, flags: int, id: int, payload: bytes) -> bytes:
    return _FRAME_HEAD.pack(len(payload) << 8 | kind, flags, id) + payload


def _failure(block: bytes) -> CacheError | None:
    trailers = _decode(block)
    code = _CODES.get(trailers.get("grpc-status", ""), "UNKNOWN")
    if code == "OK":
        return None
    return _api.failed(code, unquote(trailers.get("grpc-message", "")), trailers)


@functools.lru_cache(maxsize=16)
def _decode(block: bytes) -> dict[Any, Any]:
    return dict(hpack.Decoder().decode(block))

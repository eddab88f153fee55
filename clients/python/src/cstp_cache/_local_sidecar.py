"""Finds or starts the local sidecar, and attaches to it. Everything here blocks.

1. Refuse a runtime folder, or a socket in it, that another user owns or can write.
2. Connect to the control socket in that folder, or else to Linux's abstract one, and check that
   the process at the other end is this user's.
3. If nothing answers, run `cstp-cache local start`. It takes care of processes that start
   together, and of detaching the sidecar.
4. Send one line of JSON. The answer says where to send calls.
5. Keep the connection open. The sidecar runs while any process has one, and a forked child
   inherits it. The connection closes when the sidecar ends.

The program's `local` module is the other side, and must agree on the sockets' names.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import os
import shutil
import socket
import stat
import struct
import subprocess
import sys
import sysconfig
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

from ._environment import variable

#: Seconds for the sidecar's answer, which comes only once it has loaded its SQLite file.
ANSWER_TIMEOUT = 10.0
#: Seconds for `cstp-cache local start`, which gives up a little earlier by itself.
START_TIMEOUT = 40.0
MAX_ANSWER_BYTES = 256 << 10
_PREFIX = "CSTP_QUERY_CACHE"
_NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)


class LocalError(Exception):
    """There is no local sidecar that this process can use."""


class Attachment:
    """An open connection to the control socket, and what the sidecar said on it."""

    def __init__(self, control: socket.socket, path: str) -> None:
        self._control = control
        self._path = path
        self._identity = self._identify()
        #: An abstract sidecar sends its listening socket. While a client holds that, no other user
        #: can bind its name and answer gRPC, which reconnects without checking who listens.
        self._listeners: list[socket.socket] = []
        self.address = ""
        self.pid = 0
        self.persist: str | None = None
        self.notes: tuple[str, ...] = ()
        self.other_upstream = False
        #: Metadata for each call. It keeps the sidecar's settings from giving this client answers
        #: that its own settings forbid, such as a rewording's.
        self.metadata: tuple[tuple[str, str], ...] = ()

    def is_current(self) -> bool:
        """Whether this sidecar still runs, and is the one that a new client would find."""
        try:
            return bool(self._control.recv(1, socket.MSG_PEEK))
        except BlockingIOError:
            return self._identify() == self._identity
        except OSError:
            return False

    def close(self) -> None:
        for held in (self._control, *self._listeners):
            with contextlib.suppress(OSError):
                held.close()

    __del__ = close

    def greet(self, request: dict[str, Any]) -> bool:
        """False if the sidecar ended before it answered."""
        try:
            self._control.sendall(json.dumps(request).encode() + b"\n", _NO_SIGPIPE)
            line = self._receive_line()
        except ConnectionError:
            return False
        except TimeoutError:
            raise LocalError(f"it did not answer within {ANSWER_TIMEOUT:g} s") from None
        if not line:
            return False
        answer = json.loads(line)
        path = answer["socket"]
        # gRPC reads an address as a URI.
        self.address = f"unix-abstract:{path[1:]}" if path[0] == "\0" else f"unix:{quote(path)}"
        self.pid = answer["pid"]
        self.persist = answer.get("persist")
        self.notes = (*answer.get("warnings", ()), *answer.get("notes", ()))
        self.other_upstream = answer.get("other_upstream", False)
        self.metadata = tuple(("cache-control", rule) for rule in answer.get("cache_control", ()))
        self._control.setblocking(False)
        return True

    def _identify(self) -> tuple[int, int | None]:
        """Changes when the socket's file is removed, or when a worker drops its privileges."""
        try:
            return os.geteuid(), None if self._path[0] == "\0" else os.stat(self._path).st_ino
        except OSError:
            return os.geteuid(), None

    def _receive_line(self) -> bytes:
        line = b""
        while not line.endswith(b"\n") and len(line) < MAX_ANSWER_BYTES:
            part, descriptors, _, _ = socket.recv_fds(self._control, MAX_ANSWER_BYTES, 1)
            for descriptor in descriptors:
                os.set_inheritable(descriptor, False)
                self._listeners.append(socket.socket(fileno=descriptor))
            if not part:
                return b""
            line += part
        return line


def _working_folder() -> str:
    try:
        return os.getcwd()
    except OSError:  # It has been removed.
        return "/"


@dataclass(frozen=True)
class Launcher:
    """This process's settings as they were when the client was made, which a restart uses too."""

    #: The runtime folder, or "" for the default.
    runtime_dir: str
    environment: dict[str, str] = field(default_factory=lambda: dict(os.environ), repr=False)
    directory: str = field(default_factory=_working_folder)
    persist: str = field(default_factory=lambda: path_variable("_PERSIST"))

    def find(self) -> Attachment | None:
        """Attaches to the sidecar if it is running."""
        folder = self._trusted_folder()
        path = os.path.join(folder, "control")
        control = _connect(path)
        if control is None and sys.platform == "linux":
            digest = hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]
            path = f"\0cstp-cache-{os.geteuid()}-{digest}"
            control = _connect(path)
        if control is None:
            return None
        attachment = Attachment(control, path)
        if _peer_uid(control) == os.geteuid():
            return attachment if attachment.greet(self._request()) else None
        # Another user who takes the abstract name must not keep one from starting in the folder.
        if path.startswith("\0"):
            return None
        raise LocalError(f"another user is listening at {path}")

    def start(self) -> Attachment:
        program = self._program()
        try:
            ended = subprocess.run(
                [program, "local", "start"],
                env={**self.environment, f"{_PREFIX}_RUNTIME_DIR": self._trusted_folder()},
                cwd=self.directory if os.path.isdir(self.directory) else "/",
                # This process's own input and output may carry MCP.
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                timeout=START_TIMEOUT,
                check=False,
            )
        except (OSError, subprocess.TimeoutExpired) as problem:
            raise LocalError(f"cannot run {program}: {problem}") from None
        # The exit status alone would not do, as it is lost if this process ignores SIGCHLD.
        if attachment := self.find():
            return attachment
        lines = ended.stderr.decode(errors="replace").splitlines()
        errors = (line.removeprefix("error: ") for line in lines if line.startswith("error: "))
        raise LocalError(next(errors, f"{program} ended with status {ended.returncode}"))

    def _trusted_folder(self) -> str:
        """The runtime folder with its links resolved. It need not exist."""
        uid = os.geteuid()
        # The default follows no variable, as an MCP client passes almost none to its children.
        given = self.runtime_dir or f"/tmp/cstp-cache-{uid}"
        folder = os.path.realpath(given)
        for path in (given, folder, f"{folder}/control", f"{folder}/socket"):
            try:
                found = os.lstat(path)
            except OSError:
                continue
            is_link = stat.S_ISLNK(found.st_mode)
            if found.st_uid != uid and not (is_link and found.st_uid == 0):
                advice = f"set {_PREFIX}_RUNTIME_DIR to a folder of your own"
                raise LocalError(f"{path} belongs to another user; {advice}")
            if not is_link and found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
                advice = f"set {_PREFIX}_RUNTIME_DIR to a folder that only you can write"
                raise LocalError(f"other users can write to {path}; {advice}")
        return folder

    def _request(self) -> dict[str, Any]:
        variables = self.environment.items()
        return {
            "action": "attach",
            "version": _version(),
            "variables": {_text(k): _text(v) for k, v in variables if _PREFIX in k.upper()},
            "directory": _text(self.directory),
        }

    def _program(self) -> str:
        beside = [os.path.dirname(sys.executable), sysconfig.get_path("scripts")]
        folders = os.pathsep.join([*beside, *os.get_exec_path(self.environment)])
        found = shutil.which("cstp-cache", path=folders)
        if found is None:
            raise LocalError(f"there is no cstp-cache program beside {sys.executable} or on PATH")
        return os.path.abspath(found)


def path_variable(suffix: str) -> str:
    """The absolute path that a variable names, or "" if it is not set."""
    given = variable(suffix)
    if given.startswith("~/"):
        given = os.path.expanduser(given)
    # A final slash would make `lstat` follow a link.
    return given and (os.path.join(_working_folder(), given).rstrip("/") or "/")


def _connect(path: str) -> socket.socket | None:
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(ANSWER_TIMEOUT)
    try:
        connection.connect(path)
    except OSError:
        connection.close()
        return None
    return connection


def _peer_uid(connection: socket.socket) -> int:
    if sys.platform == "linux":
        # `struct ucred` holds a process id, a user id and a group id.
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    else:
        # On macOS and FreeBSD, SOL_LOCAL is 0 and LOCAL_PEERCRED is 1. `struct xucred` starts
        # with a version and a user id.
        credentials = connection.getsockopt(0, 1, 128)
    uid: int = struct.unpack_from("II", credentials)[1]
    return uid


@functools.cache
def _version() -> str | None:
    try:
        return importlib.metadata.version("cstp-cache")
    except importlib.metadata.PackageNotFoundError:  # It runs from a copy of the source.
        return None


def _text(value: str) -> str:
    """Replaces bytes that are not UTF-8, which JSON cannot carry, as the program does."""
    return os.fsencode(value).decode(errors="replace")

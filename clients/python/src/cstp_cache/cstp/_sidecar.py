"""A sidecar of the server's own, on a private Unix socket. It is restarted if it ends."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any

from .._types import CacheError

#: Seconds that the server's start waits for the sidecar's. After that it goes on without.
START_WAIT = 10.0
#: Seconds before a restart. It doubles while the sidecar keeps ending early.
FIRST_BACKOFF, MAX_BACKOFF = 0.1, 30.0
#: A socket's path may have about 100 bytes.
MAX_FOLDER_BYTES = 60
#: Ctrl-C then reaches the server alone, and the system hangs up on a sidecar that is left stopped.
_OWN_GROUP: dict[str, Any] = {"process_group": 0} if sys.version_info >= (3, 11) else {}


class SidecarError(Exception):
    """The sidecar cannot be started."""


class PrivateSidecar:
    def __init__(self) -> None:
        self._binary = _find_binary()
        parent = tempfile.gettempdir()
        if len(os.fsencode(parent)) > MAX_FOLDER_BYTES:
            parent = "/tmp"
        self._folder = os.path.join(parent, f"cstp-cache-{os.urandom(8).hex()}")
        self._path = os.path.join(self._folder, "socket")
        self.address = f"unix:{self._path}"
        self.admin_token = os.urandom(16).hex()

    def start(self, on_exit: Callable[[CacheError], None]) -> None:
        """Returns once the sidecar listens. Raises `SidecarError` if it ends instead."""
        try:
            process = self._spawn()
        except OSError as problem:
            raise SidecarError(f"cannot run {self._binary}: {problem}") from None
        deadline = time.monotonic() + START_WAIT
        while not self._is_listening() and time.monotonic() < deadline:
            if process.poll() is not None:
                shutil.rmtree(self._folder, ignore_errors=True)
                raise SidecarError(f"{self._binary} ended with status {process.returncode}")
            time.sleep(0.005)
        threading.Thread(
            target=self._supervise, args=(process, on_exit), name="cstp-cache-sidecar", daemon=True
        ).start()

    def _spawn(self) -> "subprocess.Popen[bytes]":
        self._make_folder()
        environment = {"CSTP_QUERY_CACHE_LOG": "warn", **os.environ}
        environment["CSTP_QUERY_CACHE_ADMIN_TOKEN"] = self.admin_token
        # These are meant for a listener on the network, such as a proxy's in the same environment.
        for name in ("CSTP_QUERY_CACHE_TLS_CERT", "CSTP_QUERY_CACHE_TLS_KEY"):
            environment.pop(name, None)
        return subprocess.Popen(
            [self._binary, "serve", "--supervised", f"--listen={self.address}"],
            env=environment,
            stdin=subprocess.PIPE,  # It closes however this process ends.
            stdout=subprocess.DEVNULL,  # The server's may carry MCP.
            **_OWN_GROUP,
        )

    def _make_folder(self) -> None:
        """Again at each restart, as a cleaner of temporary files may have removed it."""
        with contextlib.suppress(FileExistsError):
            os.mkdir(self._folder, 0o700)
        if os.lstat(self._folder).st_uid != os.geteuid():
            raise PermissionError(f"{self._folder} belongs to another user")

    def _is_listening(self) -> bool:
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(self._path) == 0

    def _supervise(
        self, process: "subprocess.Popen[bytes]", on_exit: Callable[[CacheError], None]
    ) -> None:
        backoff = FIRST_BACKOFF
        while True:
            started = time.monotonic()
            status = process.wait()
            if process.stdin is not None:
                process.stdin.close()
            if not threading.main_thread().is_alive():
                return
            on_exit(CacheError("UNAVAILABLE", f"it ended with status {status}, and is restarted"))
            if time.monotonic() - started > MAX_BACKOFF:
                backoff = FIRST_BACKOFF
            time.sleep(backoff)
            backoff = min(2 * backoff, MAX_BACKOFF)
            with contextlib.suppress(OSError):  # The next round tries again.
                process = self._spawn()


def _find_binary() -> str:
    beside = [os.path.dirname(sys.executable), sysconfig.get_path("scripts")]
    found = shutil.which("cstp-cache", path=os.pathsep.join([*beside, *os.get_exec_path()]))
    if found is None:
        raise SidecarError(
            f"there is no cstp-cache program beside {sys.executable} or on PATH; "
            "install it, or set CSTP_QUERY_CACHE_ADDRESS"
        )
    return os.path.abspath(found)

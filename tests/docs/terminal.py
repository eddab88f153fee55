"""A shell in which a scenario's commands run as a reader's would, away from the developer's own."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pages import ROOT

HERE = Path(__file__).parent
BINARY = Path(os.environ.get("CSTP_CACHE_BIN") or ROOT / "target/debug/cstp-cache").resolve()
#: Turns a hang into a failure. No test depends on how long anything takes.
PATIENCE = 180
#: The default ports of the CSTP server and the sidecar, which the examples use as they stand.
PORTS = (8100, 8101)
LOOPBACK_UP = """
import fcntl, socket, struct
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
"""


class Terminal:
    def __init__(self):
        assert BINARY.exists(), f"{BINARY} is missing; run `cargo build`"
        # pytest's own folders have paths that are too long for a socket.
        self.root = Path(tempfile.mkdtemp(prefix="docs-")).resolve()
        self.folder, self.runtime_dir = self.root / "work", self.root / "run"
        self.folder.mkdir()
        self._count = 0
        self._env = environment(self.runtime_dir)
        self._shell = subprocess.Popen(
            [*own_network(), "bash"],
            stdin=subprocess.PIPE,
            cwd=self.folder,
            env=self._env,
            text=True,
            start_new_session=True,
        )

    def run(self, command):
        """Returns what the command printed, on either stream."""
        output, ended = self._send(command, "")
        self._wait(ended.exists, command, output)
        return read(output)

    def start(self, command, is_ready):
        """Leaves the command running, and returns what it has printed once `is_ready` likes it."""
        output, ended = self._send(command, "&")
        self._wait(lambda: is_ready(read(output)) or ended.exists(), command, output)
        assert not ended.exists(), f"`{command}` ended after printing:\n{read(output)}"
        return read(output)

    def close(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._shell.pid, signal.SIGKILL)
        self._shell.communicate()
        # The local sidecar has left the shell's process group, so it is stopped by its folder.
        stop = [BINARY, "local", "stop"]
        subprocess.run(stop, env=self._env, capture_output=True, check=False)
        shutil.rmtree(self.root)

    def _send(self, command, ending):
        self._count += 1
        output, ended = (self.root / f"{self._count}.{kind}" for kind in ("output", "ended"))
        output.touch()
        script = f"{{ {{ {command}\n}} </dev/null >>'{output}' 2>&1; touch '{ended}'; }} {ending}\n"
        self._shell.stdin.write(script)
        self._shell.stdin.flush()
        return output, ended

    def _wait(self, is_done, command, output):
        deadline = time.monotonic() + PATIENCE
        while not is_done():
            assert self._shell.poll() is None, f"`{command}` ended the shell:\n{read(output)}"
            assert time.monotonic() < deadline, f"`{command}` hangs, after:\n{read(output)}"
            time.sleep(0.01)


def read(output):
    return output.read_text(errors="replace")


def environment(runtime_dir):
    def is_the_developers(name):
        return name.upper().startswith(("CSTP_", "HF_")) or name.upper().endswith("_PROXY")

    programs = [BINARY.parent, Path(sys.executable).parent, os.environ["PATH"]]
    return {
        **{name: value for name, value in os.environ.items() if not is_the_developers(name)},
        "PATH": os.pathsep.join(map(str, programs)),
        "PYTHONPATH": str(HERE / "patient"),
        "PYTHONUNBUFFERED": "1",
        "PYTHONDONTWRITEBYTECODE": "1",
        "ANONYMIZED_TELEMETRY": "false",
        "CHECKOUT": str(ROOT),
        "CSTP_QUERY_CACHE_RUNTIME_DIR": str(runtime_dir),
        # On a slow machine, an entry could expire between two commands.
        "CSTP_QUERY_CACHE_TTL": "1h",
    }


def own_network():
    """What to put before the shell to give it a network of its own.

    Where the system allows none, the ports must be free. Otherwise an example could invalidate the
    developer's real sidecar, or write to their real server.
    """
    prefix = ["unshare", "--net", "--map-current-user", "--keep-caps", "sh", "-c"]
    prefix += [f'"{sys.executable}" -c "$0" && exec "$@"', LOOPBACK_UP]
    if shutil.which("unshare") and subprocess.call([*prefix, "true"]) == 0:
        return prefix
    for port in PORTS:
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError as problem:
            raise AssertionError(f"the examples need port {port}; stop what uses it") from problem
    return []

"""Every test runs against the real binary: $CSTP_CACHE_BIN, or else target/debug/cstp-cache."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import pytest
from cstp_cache import AsyncClient, Client

pytest_plugins = ["chroma_support"]

ROOT = Path(__file__).resolve().parents[3]
BINARY = Path(os.environ.get("CSTP_CACHE_BIN") or ROOT / "target/debug/cstp-cache").resolve()
#: Turns a hang into a failure. No test depends on how long anything takes.
PATIENCE = 60
NO_EXPIRY = ["--ttl=1h", "--negative-ttl=1h", "--idle=1h", "--lease-timeout=10m"]


class Sidecar:
    def __init__(self, *flags):
        self.flags = flags
        self.address = None
        self.start()

    def start(self):
        flags = ["--log-format=json", *NO_EXPIRY, *self.flags]
        if not any(flag.startswith("--listen") for flag in flags):
            flags.append(f"--listen={self.address or '127.0.0.1:0'}")
        self.process = subprocess.Popen([BINARY, "serve", *flags], stderr=subprocess.PIPE)
        seen = []
        for line in self.process.stderr:
            seen.append(line)
            if b'"serving"' in line:
                self.address = json.loads(line)["listen"]
                return
        pytest.fail(f"the sidecar did not start: {seen}")

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def stop(self):
        self.process.kill()
        self.process.wait()
        self.process.stderr.close()


def until(reached):
    deadline = time.monotonic() + PATIENCE
    while not reached():
        assert time.monotonic() < deadline, "the test hangs"
        time.sleep(0.005)


def counted(client, function=lambda *args: "value", namespace="things", **options):
    """A cached function of any arguments, and the list of the calls that reached it."""
    calls, lock = [], threading.Lock()

    @client.cached(namespace, **options)
    def cached(*args):
        with lock:
            calls.append(args)
        return function(*args)

    return cached, calls


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "cstp_cache"]


@pytest.fixture(autouse=True)
def _own_settings(monkeypatch, runtime_dir):
    assert BINARY.is_file(), f"{BINARY} is missing: run `cargo build`, or set CSTP_CACHE_BIN"
    for name in list(os.environ):
        if name.startswith("CSTP_QUERY_CACHE") and not name.endswith("_MODEL_DIR"):
            monkeypatch.delenv(name)
    # No test may reach the developer's own local sidecar.
    monkeypatch.setenv("CSTP_QUERY_CACHE_RUNTIME_DIR", str(runtime_dir))
    programs = runtime_dir.parent / "bin"
    programs.mkdir()
    (programs / "cstp-cache").symlink_to(BINARY)
    monkeypatch.setenv("PATH", str(programs), prepend=os.pathsep)


@pytest.fixture
def runtime_dir():
    """The local sidecar's folder, with a path short enough for a socket. Removing it ends that."""
    parent = Path(tempfile.mkdtemp(prefix="cstp-", dir="/tmp")).resolve()
    yield parent / "run"
    shutil.rmtree(parent, ignore_errors=True)


@pytest.fixture
def serve():
    started = []

    def serve(*flags):
        started.append(Sidecar(*flags))
        return started[-1]

    yield serve
    for sidecar in started:
        sidecar.stop()


@pytest.fixture
def sidecar(serve):
    return serve()


@pytest.fixture
def client(sidecar):
    with Client(sidecar.address, timeout=PATIENCE, max_wait=PATIENCE) as client:
        yield client


@pytest.fixture
def async_client(sidecar):
    return AsyncClient(sidecar.address, timeout=PATIENCE, max_wait=PATIENCE)


@pytest.fixture(scope="session")
def chroma_port(tmp_path_factory):
    from chroma_server import serve_chroma

    yield from serve_chroma(tmp_path_factory.mktemp("chroma"))

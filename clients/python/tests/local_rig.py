"""The processes, fixtures and checks that the local sidecar's tests share."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import cstp_cache
import pytest
from conftest import BINARY, PATIENCE, counted, until
from cstp_cache import Client, _local

linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has abstract sockets")

#: A client that evaluates each line of its input, and prints the result.
CLIENT = """
import json, os, sys
from cstp_cache import Client
from cstp_cache._local import status
print("null", flush=True)
for line in sys.stdin:
    print(json.dumps(eval(line), default=str), flush=True)
"""
#: SIOCSIFFLAGS with IFF_UP, as `ip link set lo up` does.
LOOPBACK_UP = """
import fcntl, socket, struct
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))
"""


class Process:
    def __init__(self, **settings):
        environment = {**os.environ, "PYTHONPATH": str(Path(cstp_cache.__file__).parents[1])}
        environment |= {f"CSTP_QUERY_CACHE_{name}": value for name, value in settings.items()}
        self.child = subprocess.Popen(
            [sys.executable, "-c", CLIENT],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def send(self, expression):
        print(expression, file=self.child.stdin, flush=True)

    def receive(self):
        line = self.child.stdout.readline()
        assert line, self.child.stderr.read()
        return json.loads(line)

    def ask(self, expression):
        self.send(expression)
        return self.receive()

    def attach(self, timeout=PATIENCE):
        """Returns the sidecar's process id."""
        self.receive()
        return self.ask(f"status(cache := Client.local(timeout={timeout})).pid")

    def kill(self):
        self.child.kill()
        self.child.wait()


@pytest.fixture
def spawn():
    started = []

    def spawn(**settings):
        started.append(Process(**settings))
        return started[-1]

    yield spawn
    for process in started:
        process.kill()


@pytest.fixture
def local(monkeypatch):
    """Makes clients. Settings are named without their prefix, and hold for later clients too."""
    made = []
    monkeypatch.setattr(_local, "_TOLD", set())

    def local(timeout=PATIENCE, **settings):
        for name, value in {"TTL": "1h", **settings}.items():
            monkeypatch.setenv(f"CSTP_QUERY_CACHE_{name}", str(value))
        made.append(Client.local(timeout=timeout, max_wait=PATIENCE))
        return made[-1]

    yield local
    for client in made:
        client.close()
    command("local", "stop", check=False)


def command(*arguments, check=True, prefix=()):
    words = [*prefix, BINARY, *arguments]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert not check or done.returncode == 0, done
    return done.stdout + done.stderr


def without_flags(*arguments, check=True):
    """Runs a command that would try 127.0.0.1:8101, where the developer may have a real sidecar.

    It gets a network of its own. Where the system allows none, it is given the address instead.
    """
    if prefix := own_network():
        return command(*arguments, check=check, prefix=prefix)
    return command(*arguments, "--address", "local", check=check)


def own_network():
    """What to put before a command to give it a network of its own, if the system allows that."""
    prefix = ["unshare", "--net", "--map-current-user", "--keep-caps", "sh", "-c"]
    prefix += [f'"{sys.executable}" -c "$0" && exec "$@"', LOOPBACK_UP]
    return prefix if shutil.which("unshare") and subprocess.call([*prefix, "true"]) == 0 else None


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, check=False)
    return state.stdout.strip()[:1] not in (b"", b"Z")


def kill(pid):
    os.kill(pid, signal.SIGKILL)
    until(lambda: not is_running(pid))


def put(client, name, **options):
    assert client.store(client.lookup(name, **options).lease, b"value").stored


def has(client, name, **options):
    found = client.lookup(name, **options)
    assert found.value or found.lease, "the sidecar was not used"
    if found.lease:
        client.release(found.lease)
    return found.value is not None


def is_cached(client):
    cached, calls = counted(client, namespace=os.urandom(8).hex())
    assert cached() == cached() == "value"
    return len(calls) == 1


@pytest.fixture(params=["folder", pytest.param("abstract", marks=linux)])
def sockets(request, monkeypatch, runtime_dir):
    """Runs a test with each kind of socket. Not even root can make a folder inside a file."""
    if request.param == "abstract":
        runtime_dir.touch(0o600)
        monkeypatch.setenv("CSTP_QUERY_CACHE_RUNTIME_DIR", str(runtime_dir / "inside"))
    yield request.param
    command("local", "stop", check=False)

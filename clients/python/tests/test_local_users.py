"""Another user can neither use the local sidecar nor stand in for it.

Only root can be another user. Otherwise the tests check the modes that keep others out, and
have the client take itself for another user than the one that listens.
"""

import contextlib
import errno
import hashlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import local_rig
import pytest
from conftest import until, warnings
from cstp_cache import _local_sidecar
from cstp_cache._local import status
from local_rig import command, has, is_cached, kill, linux, put

local, sockets = local_rig.local, local_rig.sockets

IS_ROOT = os.geteuid() == 0
OTHER = 65534 if IS_ROOT else os.geteuid()

#: Arguments: a user, and a socket's path with "@" for a leading NUL.
PRELUDE = """
import os, socket, sys
user, path = int(sys.argv[1]), sys.argv[2].replace("@", chr(0))
own = socket.socket(socket.AF_UNIX)
"""
#: Sends its input, and prints the start of the answer.
ASK = """
os.setuid(user)
own.connect(path)
try:
    own.sendall(sys.stdin.buffer.read())
    sys.stdout.buffer.write(own.recv(100))
except (ConnectionResetError, BrokenPipeError):
    pass
"""
#: Prints all that it is sent. The file is made first, so that only the peer check can refuse it.
LISTEN = """
os.umask(0o077)
own.bind(path)
os.setuid(user)
own.listen()
print("listening", flush=True)
while True:
    peer = own.accept()[0]
    print(peer.recv(100).decode(), end="", flush=True)
"""


def ask(user, path, request):
    words = [sys.executable, "-c", PRELUDE + ASK, str(user), path]
    return subprocess.run(words, input=request, stdout=subprocess.PIPE, check=True).stdout


@contextlib.contextmanager
def impostor(path):
    words = [sys.executable, "-c", PRELUDE + LISTEN, str(OTHER), path]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "listening\n"
            yield
        finally:
            process.kill()
        assert process.stdout.read() == "", "the impostor was sent something"


def control_path(sockets):
    folder = os.environ["CSTP_QUERY_CACHE_RUNTIME_DIR"]
    if sockets == "folder":
        return f"{folder}/control"
    return f"@cstp-cache-{os.geteuid()}-{hashlib.sha256(folder.encode()).hexdigest()[:16]}"


def assert_refused(client, caplog, cause):
    assert not is_cached(client)
    [warning] = warnings(caplog)
    assert cause in warning
    assert cause in command("local", "start", check=False)


def test_another_user_gets_no_answer_from_either_socket(local, sockets, runtime_dir):
    put(client := local(), "a")
    data = status(client).address.replace("unix-abstract:", "@").removeprefix("unix:")
    requests = {control_path(sockets): b"{}\n", data: b"GET /metrics HTTP/1.0\r\n\r\n"}
    for path, request in requests.items():
        assert ask(os.geteuid(), path, request)
    files = [runtime_dir, *map(Path, requests)] if sockets == "folder" else []
    assert [file.stat().st_mode & 0o077 for file in files] == [0] * len(files)
    if IS_ROOT:
        # With the modes out of the way, only the sidecar's check of its peer is left.
        for file in [runtime_dir.parent, *files]:
            file.chmod(0o777 if file.is_socket() else 0o755)
        for path, request in requests.items():
            assert ask(OTHER, path, request) == b""
        assert ask(OTHER, control_path(sockets), b'{"action": "stop"}\n') == b""
        for file in files:
            file.chmod(0o700)
    assert has(client, "a")


def test_another_users_listener_is_sent_nothing(local, sockets, runtime_dir, monkeypatch, caplog):
    if sockets == "folder":
        runtime_dir.mkdir(0o700)
    with impostor(control_path(sockets)):
        if IS_ROOT:
            assert_refused(local(), caplog, "another user is listening")
        else:
            real = _local_sidecar._peer_uid
            monkeypatch.setattr(_local_sidecar, "_peer_uid", lambda peer: real(peer) + 1)
            launcher = _local_sidecar.Launcher(os.environ["CSTP_QUERY_CACHE_RUNTIME_DIR"])
            with contextlib.suppress(_local_sidecar.LocalError):
                assert launcher.find() is None


@linux
def test_a_dead_sidecars_abstract_name_stays_taken_while_a_client_has_it(local, runtime_dir):
    runtime_dir.touch(0o600)
    sidecar = status(client := local())
    name = sidecar.address.replace("unix-abstract:", "\0")
    kill(sidecar.pid)
    with socket.socket(socket.AF_UNIX) as late:
        with pytest.raises(OSError) as refusal:
            late.bind(name)
        assert refusal.value.errno == errno.EADDRINUSE
        client.close()
        until(lambda: can_bind(late, name))


def can_bind(own, name):
    with contextlib.suppress(OSError):
        own.bind(name)
        return True
    return False


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_is_refused(local, runtime_dir, caplog, mode):
    runtime_dir.mkdir()
    runtime_dir.chmod(mode)
    assert_refused(local(), caplog, f"other users can write to {runtime_dir}")
    assert os.listdir(runtime_dir) == []


@pytest.mark.parametrize("name", ["control", "socket"])
def test_a_socket_that_others_can_write_is_refused(local, runtime_dir, caplog, name):
    command("local", "start")
    (runtime_dir / name).chmod(0o777)
    assert_refused(local(), caplog, f"other users can write to {runtime_dir / name}")
    report = command("doctor", "--address", "local", check=False)
    assert "FAULT  local" in report and "1 fault." in report


@pytest.mark.parametrize("name", [".", "socket", "../link"])
def test_what_another_user_owns_is_refused(local, runtime_dir, monkeypatch, caplog, name):
    command("local", "start")
    (link := runtime_dir.parent / "link").symlink_to(runtime_dir)
    monkeypatch.setenv("CSTP_QUERY_CACHE_RUNTIME_DIR", str(link))
    if IS_ROOT:
        os.lchown(runtime_dir / name, OTHER, -1)
        assert_refused(local(), caplog, "belongs to another user")
    else:
        monkeypatch.setattr(os, "geteuid", lambda: OTHER + 1)
        assert "belongs to another user" in status(local()).problem

"""`python -m cstp_cache a2a.server`, and the sidecar that it starts. No call here embeds."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import cstp_cache
import pytest
from conftest import BINARY, PATIENCE, until
from cstp_server import SETTINGS, SOURCE


class Process:
    def __init__(self, folder, binary, settings):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        # Only what is beside this interpreter, or on this PATH, can be found.
        (folder / "bin").mkdir()
        (folder / "bin/python").symlink_to(os.path.realpath(sys.executable))
        if binary:
            (folder / "bin/cstp-cache").symlink_to(binary)
        path = [SOURCE, Path(cstp_cache.__file__).parents[1], *sys.path]
        env = {**os.environ, **SETTINGS, **settings, "PATH": "", "PYTHONDONTWRITEBYTECODE": "1"}
        command = ["-m", "cstp_cache", "a2a.server", "--host=127.0.0.1", f"--port={self.port}"]
        self.log = folder / "log"
        # A shell's background jobs ignore SIGINT. A child inherits that, but not a handler.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with self.log.open("w") as log:
            self.server = subprocess.Popen(
                [folder / "bin/python", *command],
                env={**env, "PYTHONPATH": os.pathsep.join(map(str, path))},
                cwd=folder,
                stdout=log,
                stderr=log,
            )

    def listens(self):
        assert self.server.poll() is None, self.log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def call(self, method):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": f"cstp.{method}", "params": {}})
        connection.request("POST", "/cstp", body, {"Authorization": "Bearer token"})
        return json.load(connection.getresponse()).get("result")

    def hits(self):
        assert self.call("getCalibration")
        return self.call("getMetrics")["cache"].get("hits")

    def sidecar(self):
        """The id of the server's one child, and the path of its socket."""
        [row] = [row for row in processes().items() if row[1][0] == self.server.pid]
        return row[0], Path(row[1][1].split("--listen=unix:")[1].split()[0])

    def warnings(self):
        return [line for line in self.log.read_text().splitlines() if "uncached" in line]


def processes():
    """The parent and the command of each live process, by its id."""
    table = subprocess.check_output(["ps", "-Awwo", "pid=,ppid=,stat=,args="], text=True)
    rows = (line.split(None, 3) for line in table.splitlines())
    return {int(row[0]): (int(row[1]), row[3]) for row in rows if not row[2].startswith("Z")}


@pytest.fixture
def launch(tmp_path):
    started = []

    def launch(binary=BINARY, **settings):
        started.append(Process(tmp_path, binary, settings))
        until(started[-1].listens)
        return started[-1]

    yield launch
    for process in started:
        process.server.kill()
        process.server.wait()


def test_the_sidecar_is_private_takes_the_usual_variables_and_is_restarted(launch):
    process = launch(CSTP_QUERY_CACHE_SEMANTIC="shadow", CSTP_QUERY_CACHE_LISTEN="127.0.0.1:1")
    until(process.hits)
    until(lambda: process.call("getMetrics")["cache"].get("semantic", {}).get("mode") == "shadow")
    first, path = process.sidecar()
    assert path.parent.stat().st_mode & 0o777 == 0o700
    os.kill(first, signal.SIGKILL)
    until(process.warnings)
    until(process.hits)
    assert process.sidecar()[0] != first


@pytest.mark.parametrize("end", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_nothing_is_left_when_the_server_ends(launch, end):
    process = launch()
    until(process.hits)
    sidecar, path = process.sidecar()
    process.server.send_signal(end)
    until(lambda: sidecar not in processes())
    assert not path.parent.exists()


def test_a_frozen_sidecar_ends_with_the_server_too(launch):
    process = launch()
    until(process.hits)
    sidecar, path = process.sidecar()
    os.kill(sidecar, signal.SIGSTOP)
    until(lambda: process.call("getCalibration") and process.warnings())
    process.server.kill()
    until(lambda: sidecar not in processes())
    assert not path.parent.exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"binary": None}, "there is no cstp-cache program"),
        ({"CSTP_QUERY_CACHE_TTL": "soon"}, "CSTP_QUERY_CACHE_TTL"),
        ({"CSTP_QUERY_CACHE": "flase"}, "must be true or false"),
        ({"CSTP_QUERY_CACHE_ADDRESS": "unix:nothing.sock"}, "unix:nothing.sock"),
    ],
)
def test_with_no_sidecar_the_server_runs_with_one_warning(launch, options, cause):
    process = launch(**options)
    assert all(process.call("getCalibration") for _ in range(3))
    assert len(process.warnings()) == 1
    assert cause in process.log.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"), [([], "usage:"), (["no_such.module"], "cannot run no_such.module")]
)
def test_a_wrong_command_says_what_is_wrong(arguments, message):
    command = [sys.executable, "-m", "cstp_cache", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, message in done.stderr) == (1, True)

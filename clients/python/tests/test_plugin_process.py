"""Each way of starting a server with `python -m cstp_cache`, in real processes."""

import contextlib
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
from cstp_server import SETTINGS, SOURCE, action

#: The server with a provider that needs no network. Each embedding adds a line to a file.
APPLICATION = """
import importlib.util, random, sys
from cstp_cache import cstp

# With the usual limits, a busy machine would turn a hit into a miss.
cstp.install.__kwdefaults__["timeout"] = cstp._hedge.HEDGE_AFTER = 20

import a2a.server
from a2a.cstp.embeddings.factory import set_embedding_provider

class Provider:
    model_name = "random"

    async def embed(self, text):
        with open("embedded", "a") as file:
            print(ascii(text), file=file)
        rng = random.Random(text)
        return [rng.uniform(-1, 1) for _ in range(16)]

set_embedding_provider(Provider())

def create_app():
    if importlib.util.find_spec("a2a.config"):  # Only the real server has one.
        return a2a.server.create_app(importlib.import_module("a2a.config").Config.from_env())
    return a2a.server.create_app()

def http():
    a2a.server.run_server("127.0.0.1", int(sys.argv[1]))

def mcp():
    importlib.import_module("a2a.mcp_server").main()
"""
UVICORN = ["uvicorn", "application:create_app", "--factory", "--host=127.0.0.1", "--port={port}"]
MODULE = ["a2a.server", "--host=127.0.0.1", "--port={port}"]
COMMAND = ["--", "cstp-server", "{port}"]


class Installation:
    """A folder with an interpreter, the server's two commands and the sidecar's program."""

    def __init__(self, folder):
        self.folder, self.started = folder, []
        self.python = folder / "bin/python"
        self.python.parent.mkdir()
        self.python.symlink_to(os.path.realpath(sys.executable))
        (folder / "bin/cstp-cache").symlink_to(BINARY)
        (folder / "application.py").write_text(APPLICATION)
        self.script("cstp-server", "import application; application.http()")
        self.script("cstp-mcp", "import application; application.mcp()")
        path = [folder, SOURCE, Path(cstp_cache.__file__).parents[1], *filter(None, sys.path)]
        # PATH is empty, so programs can only be found beside the interpreter.
        self.env = {**os.environ, **SETTINGS, "PATH": "", "PYTHONDONTWRITEBYTECODE": "1"}
        self.env["PYTHONPATH"] = os.pathsep.join(map(str, path))
        self.env["CSTP_QUERY_CACHE_TTL"] = "1h"

    def script(self, name, code, flags=""):
        path = self.folder / "bin" / name
        path.write_text(f"#!{self.python} {flags}\n{code}\n")
        path.chmod(0o755)

    def run(self, *arguments):
        command = [self.python, "-m", "cstp_cache", *arguments]
        options = {"env": self.env, "cwd": self.folder, "timeout": PATIENCE}
        return subprocess.run(command, capture_output=True, text=True, check=False, **options)

    def start(self, arguments, **streams):
        """The process, and the file that holds its standard error."""
        log = self.folder / f"log-{len(self.started)}"
        with log.open("w") as stderr:
            command = [self.python, "-m", "cstp_cache", *arguments]
            options = {"env": self.env, "cwd": self.folder, "start_new_session": True}
            self.started.append(subprocess.Popen(command, stderr=stderr, **options, **streams))
        return self.started[-1], log

    def sidecar_command(self, *arguments):
        return subprocess.check_output([BINARY, *arguments], env=self.env, text=True)

    def embedded(self):
        return (self.folder / "embedded").read_text().splitlines()

    def kill_servers(self):
        while self.started:
            with self.started.pop() as process, contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


class HttpServer:
    def __init__(self, installation, arguments=COMMAND):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        arguments = [argument.format(port=self.port) for argument in arguments]
        self.process, self.log = installation.start(arguments, stdout=subprocess.DEVNULL)
        until(self._listens)

    def _listens(self):
        assert self.process.poll() is None, self.log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def request(self, method, path, body=None, token="token"):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        with contextlib.closing(connection):
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def call(self, method, **params):
        body = {"jsonrpc": "2.0", "id": 1, "method": f"cstp.{method}", "params": params}
        return json.loads(self.request("POST", "/cstp", json.dumps(body))[1])["result"]

    def record(self, decision):
        self.call("recordDecision", decision=decision, category="process")

    def titles(self):
        found = self.call("queryDecisions", query="anything")["decisions"]
        return sorted(row["title"] for row in found)

    def hits(self, kind="calibration"):
        self.call("getCalibration")
        kinds = self.call("getMetrics")["cache"].get("by_namespace", {})
        return kinds.get(kind, {}).get("hits")


class StdioServer:
    def __init__(self, installation, arguments=("--", "cstp-mcp")):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process, self.log = installation.start(arguments, **pipes)
        hello = {"protocolVersion": "2025-06-18", "clientInfo": {"name": "test", "version": "1"}}
        self._ask("initialize", {**hello, "capabilities": {}})
        self._send(method="notifications/initialized")

    def _send(self, **message):
        print(json.dumps({"jsonrpc": "2.0", **message}), file=self.process.stdin, flush=True)

    def _ask(self, method, params):
        self._send(id=1, method=method, params=params)
        return json.loads(self.process.stdout.readline())["result"]

    def tool(self, name, **arguments):
        result = self._ask("tools/call", {"name": name, "arguments": arguments})
        return json.loads(result["content"][0]["text"])


def our_lines(server):
    return [line for line in server.log.read_text().splitlines() if "cstp-cache" in line]


@pytest.fixture
def installation(tmp_path):
    installation = Installation(tmp_path)
    yield installation
    installation.kill_servers()


@pytest.fixture
def on_chroma(installation, chroma_port):
    installation.env["VECTOR_BACKEND"] = "chromadb"
    installation.env["CHROMA_URL"] = f"http://127.0.0.1:{chroma_port}"
    installation.env["CHROMA_COLLECTION"] = os.urandom(8).hex()
    return installation


@pytest.mark.parametrize(
    "arguments",
    [MODULE, COMMAND, [*UVICORN, "--reload"], ["--", "/bin/sh", "-c", "bin/cstp-server {port}; :"]],
    ids=["module", "command", "reload", "shell"],
)
def test_each_way_of_starting_is_cached_says_so_and_serves_metrics(installation, arguments):
    server = HttpServer(installation, arguments)
    until(server.hits)
    [line] = our_lines(server)
    assert "caching embeddings" in line and "unix:" in line and "cstp-cache stats" in line
    assert "calibration" in installation.sidecar_command("stats", "--address=local")

    status, text = server.request("GET", "/metrics")
    assert status == 200 and "\ncstp_cache_sidecar_up 1\n" in text and '"calibration"' in text
    assert [server.request("GET", "/metrics", token=bad)[0] for bad in (None, "x")] == [401, 401]


def test_workers_see_each_others_writes(on_chroma):
    server = HttpServer(on_chroma, ["--", "python", "-m", *UVICORN, "--workers=2"])
    until(lambda: server.log.read_text().count("startup complete") == 2)
    assert len(our_lines(server)) == 2
    for count in range(1, 6):
        server.record(f"decision {count}")
        for _ in range(3):
            assert len(server.titles()) == count
            assert server.call("getCalibration")["confidenceStats"]["count"] == count
    assert server.hits("vectorSearch")


def test_an_http_and_a_stdio_process_see_each_others_writes_even_if_the_sidecar_dies(on_chroma):
    reader, writer = HttpServer(on_chroma), StdioServer(on_chroma)
    reader.record("a")
    assert reader.titles() == reader.titles() == ["a"]
    writer.tool("pre_action", action=action("b"))
    assert reader.titles() == ["a", "b"]
    assert reader.hits("vectorSearch")

    on_chroma.sidecar_command("local", "stop")
    writer.tool("pre_action", action=action("c"))
    assert reader.titles() == ["a", "b", "c"]
    until(lambda: reader.titles() and reader.hits("vectorSearch"))


@pytest.mark.parametrize("arguments", [["--", "cstp-mcp"], ["a2a.mcp_server"]])
def test_a_stdio_servers_output_has_nothing_of_ours_and_ends_with_it(installation, arguments):
    server = StdioServer(installation, arguments)
    assert server.tool("get_stats")
    assert server.process.communicate(timeout=PATIENCE)[0] == ""
    [line] = our_lines(server)
    assert "caching" in line


def test_a_reindex_embeds_nothing_again_even_after_a_restart_with_persist(installation):
    installation.env["CSTP_QUERY_CACHE_PERSIST"] = str(installation.folder / "cache.db")
    server = HttpServer(installation)
    for number in range(110):  # A sidecar that is started by hand holds 100 entries.
        server.record(f"decision {number}")
    server.call("reindex")
    embedded = installation.embedded()
    assert server.call("reindex")["decisionsIndexed"] == 110
    assert installation.embedded() == embedded

    installation.kill_servers()
    installation.sidecar_command("local", "stop")
    assert HttpServer(installation).call("reindex")["decisionsIndexed"] == 110
    assert installation.embedded() == embedded


def test_with_no_folder_for_its_socket_the_server_starts_and_on_linux_is_cached(installation):
    # Nothing can be made inside a file, even by root.
    unwritable = str(installation.folder / "application.py/run")
    installation.env |= {"CSTP_QUERY_CACHE_RUNTIME_DIR": unwritable, "TMPDIR": unwritable}
    installation.env["CSTP_QUERY_CACHE_LINGER"] = "1"
    server = HttpServer(installation)
    assert server.call("getCalibration")
    [line] = our_lines(server)
    assert ("caching" if sys.platform == "linux" else "uncached") in line


def test_a_setting_that_the_local_sidecar_does_not_use_is_named(installation):
    installation.env["CSTP_QUERY_CACHE_LISTEN"] = "127.0.0.1:1"
    server = HttpServer(installation)
    until(server.hits)
    assert "CSTP_QUERY_CACHE_LISTEN" in server.log.read_text()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "there is no cstp-cache program"),
        ({"CSTP_QUERY_CACHE_TTL": "soon"}, "CSTP_QUERY_CACHE_TTL"),
        ({"CSTP_QUERY_CACHE": "flase"}, "must be true or false"),
        ({"CSTP_QUERY_CACHE": "false"}, "CSTP_QUERY_CACHE is false"),
        ({"CSTP_QUERY_CACHE_LIST_MIB": "-1"}, "CSTP_QUERY_CACHE_LIST_MIB"),
        ({"CSTP_QUERY_CACHE_ADDRESS": "unix:nothing.sock"}, "unix:nothing.sock"),
    ],
)
def test_an_uncached_server_answers_and_its_one_line_says_why(installation, settings, cause):
    installation.env |= settings
    if not settings:
        (installation.folder / "bin/cstp-cache").unlink()
    server = HttpServer(installation)
    server.record("first")
    assert server.titles() == server.titles() == ["first"]
    [line] = our_lines(server)
    assert "uncached" in line and cause in line


@pytest.mark.parametrize("has_own", [True, False])
def test_a_child_that_is_not_the_server_is_left_alone(installation, has_own):
    if has_own:
        (installation.folder / "sitecustomize.py").write_text("print('the user\\'s own')")
    # Another library has the name of the server's top package.
    (installation.folder / "a2a").mkdir()
    (installation.folder / "a2a/__init__.py").touch()
    code = "import a2a, sys; print(sorted({'cstp_cache', 'grpc'} & set(sys.modules))); sys.exit(7)"
    # The second wrapper puts our folder on the path once more.
    done = installation.run("--", "python", "-m", "cstp_cache", "--", "python", "-c", code)
    own = "the user's own\n" * 3 * has_own
    assert (done.returncode, done.stdout, done.stderr) == (7, f"{own}[]\n", "")


def test_an_interpreter_that_lacks_the_package_says_so_and_runs_the_server(installation):
    code = "import sys; sys.modules['cstp_cache'] = None; import a2a.server; print('running')"
    done = installation.run("--", "python", "-c", code)
    assert done.stdout == "running\n" and "cannot import cstp_cache" in done.stderr


@pytest.mark.parametrize("command", [["python", "-u", "-I", "-c", "pass"], ["isolated"]])
def test_a_command_that_python_keeps_us_out_of_is_named(installation, command):
    installation.script("isolated", "pass", flags="-sE")
    done = installation.run("--", *command)
    assert done.returncode == 0 and "runs uncached" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ([], 1, "usage:"),
        (["--"], 1, "usage:"),
        (["no_such.module"], 1, "cannot run no_such.module"),
        (["--", "no-such-program"], 127, "there is no program named no-such-program"),
    ],
)
def test_a_wrong_command_says_what_is_wrong(installation, arguments, status, message):
    done = installation.run(*arguments)
    assert (done.returncode, done.stdout, message in done.stderr) == (status, "", True)

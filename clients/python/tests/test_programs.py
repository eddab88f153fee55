"""The package as other programs meet it."""

import os
import runpy
import subprocess
import sys
from importlib import resources

import pytest
from conftest import BINARY, PATIENCE, ROOT
from cstp_server import SOURCE
from google.protobuf.descriptor_pb2 import FileDescriptorSet

SQUARE = """
import os, sys
from cstp_cache import Client

cache = Client(timeout=60, max_wait=3600)

@cache.cached("things")
def square(n):
    print("ran", n, flush=True)
    return n * n if n not in {"a", "b", "c"} else None
"""

FORK = """
square(2)
for n in (3, 4):
    if (child := os.fork()) == 0:
        sys.exit(square(2) + square(n) != 4 + n * n)
    assert os.waitpid(child, 0)[1] == 0
    assert square(n) == n * n
"""

FORK_IN_MID_CALL = """
import threading, time
lease = cache.lookup("slow", lease_time=600).lease
waiter = threading.Thread(target=cache.lookup, args=["slow"])
waiter.start()
while cache.metrics()["waits"] < 2:
    time.sleep(0.005)
square(2)
if (child := os.fork()) == 0:
    os._exit(square(2) != 4)
assert os.waitpid(child, 0)[1] == 0
cache.store(lease, b"")
square(2)
"""


# An example keeps the default time-out, which a busy machine can pass.
EXAMPLE = """
import runpy, sys
from cstp_cache import Client
Client.__init__.__kwdefaults__.update(timeout=3600, max_wait=3600)
Client.local.__func__.__kwdefaults__.update(timeout=3600, max_wait=3600)
runpy.run_path(sys.argv[1], run_name="__main__")
"""


@pytest.fixture
def python(sidecar):
    def run(*arguments):
        env = {**os.environ, "CSTP_QUERY_CACHE_ADDRESS": sidecar.address}
        command = [sys.executable, *arguments]
        done = subprocess.run(
            command,
            env=env,
            cwd=ROOT,
            capture_output=True,
            text=True,
            check=False,
            timeout=PATIENCE,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def test_the_shipped_descriptor_matches_the_proto_files():
    shipped = resources.files("cstp_cache").joinpath("api.binpb").read_bytes()
    described = runpy.run_path(str(ROOT / "clients/python/describe.py"))["describe"]()
    assert FileDescriptorSet.FromString(shipped) == described, "run clients/python/describe.py"


def test_processes_share_entries_until_the_code_changes(python):
    assert python("-c", SQUARE + "square(2)") == "ran 2\n"
    assert python("-c", SQUARE + "square(2)") == ""
    assert python("-c", SQUARE.replace("n * n", "n**2") + "square(2)") == "ran 2\n"


def test_parent_and_child_both_use_the_cache_after_a_fork(python):
    assert python("-c", SQUARE + FORK) == "ran 2\nran 3\nran 4\n"


def test_a_child_forked_in_mid_call_keeps_away_from_grpc(python):
    assert python("-c", SQUARE + FORK_IN_MID_CALL) == "ran 2\nran 2\n"


def test_the_tool_lookup_example_drops_one_gateway(python):
    first, repeated, changed = python("-c", EXAMPLE, "examples/tool_lookup.py").split("]\n")[:3]
    assert [part.count("is asked") for part in (first, repeated, changed)] == [3, 0, 2]
    assert "'v2'" in changed


def test_the_code_execution_example_shares_a_run_and_repeats_a_failure(python):
    output = python("-c", EXAMPLE, "examples/code_execution.py")
    assert [output.count(text) for text in ("print(2**32)", "4294967296", "exit(3)")] == [1, 5, 2]


def test_the_chroma_example_hits_after_each_write_and_is_right(python):
    lines = python("-c", EXAMPLE, "examples/chroma_search.py").splitlines()
    found = [["tea", "lemonade"], ["cocoa", "tea"], ["cocoa", "lemonade"]]
    for line, outcome, ids in zip(lines, ["miss", "hit", "hit"], found, strict=True):
        assert line.endswith(f": {outcome}, {ids}; Chroma itself says {ids}")


def test_the_benchmark_measures_hits(python):
    output = python("benches/python_hit.py", BINARY, "--hits=20", "--pairs=1")
    assert (output.count("p50"), output.count("Memory for 100 embeddings")) == (6, 2)


def test_the_vector_benchmark_measures_hits(python, tmp_path):
    short = ["--shape", "1000", "8", "--rounds=1", "--entries=20"]
    output = python("benches/vector_hit.py", BINARY, tmp_path, *short)
    assert (output.count("| 1,000 | 8 |"), output.count("at 20 entries")) == (2, 1)


def test_the_batch_benchmark_measures_a_server_and_an_embedded_database(python, tmp_path):
    short = ["--batches", "--shape", "1000", "8", "--rounds=1"]
    output = python("benches/vector_hit.py", BINARY, tmp_path, *short)
    assert (output.count("| server |"), output.count("| embedded |")) == (2, 2)


def test_the_workflow_benchmark_compares_two_servers(python, monkeypatch):
    monkeypatch.setenv("PATH", str(BINARY.parent), prepend=os.pathsep)
    short = ["--decisions=2", "--tasks=2", "--runs=1", "--pause=0", "--delay=0"]
    output = python("benches/workflow.py", SOURCE, *short)
    assert output.count("of plain") == 2

"""Times a short question's first semantic hit with two builds or two models, side by side.

The sidecars take turns, call by call, and the ratio is the median of the rounds' own ratios. Each
hit embeds exactly one text. It needs Linux and two cores: the sidecars run on one, and this script
and its backend on the other.

Usage: python benches/semantic_hit.py BINARY MODEL_DIR OTHER_BINARY OTHER_MODEL_DIR
"""

import argparse
import contextlib
import http.client
import http.server
import json
import os
import socket
import statistics
import subprocess
import threading
import time
from collections.abc import Callable, Iterator

ANSWER = json.dumps(
    {"jsonrpc": "2.0", "id": 1, "result": {"decisions": [{"id": "0a1b2c3d"}], "query": ""}}
).encode()
PATIENCE_SECONDS = 60
# The threshold is low so that every pair hits with any model. It does not change the work done.
FLAGS = ["--semantic=true", "--audit-rate=0", "--sim-threshold=0.8", "--max=10000", "--log=error"]


class Backend(http.server.BaseHTTPRequestHandler):
    """Answers every call with one decision."""

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["content-length"]))
        self.send_response(200)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(ANSWER)))
        self.end_headers()
        self.wfile.write(ANSWER)

    def log_message(self, format: str, *args: object) -> None:
        pass


class Sidecar:
    """One keep-alive connection to a sidecar."""

    def __init__(self, port: int) -> None:
        self.connection = http.client.HTTPConnection("127.0.0.1", port)

    def call(self, method: str, token: str, **params: str) -> http.client.HTTPResponse:
        body = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
        headers = {"authorization": f"Bearer {token}", "content-type": "application/json"}
        self.connection.request("POST", "/cstp", body.encode(), headers)
        return self.connection.getresponse()

    def search(self, token: str, query: str, expected: str) -> float:
        """The seconds that a search takes. Its `Cache-Status` must hold `expected`."""
        started = time.perf_counter()
        response = self.call("cstp.queryDecisions", token, query=query)
        response.read()
        took = time.perf_counter() - started
        status = response.headers.get("cache-status", "")
        if expected not in status:
            raise SystemExit(f"{query!r} got {status!r}, not {expected}")
        return took

    def embeddings(self, token: str) -> int:
        return int(json.load(self.call("cstp.getMetrics", token))["result"]["cache"]["embeddings"])

    def is_ready(self) -> bool:
        try:
            self.connection.request("GET", "/readyz")
            response = self.connection.getresponse()
            response.read()
        except ConnectionError:
            self.connection.close()
            return False
        return response.status == 200


def wait_until(reached: Callable[[], bool], failure: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not reached():
        if time.monotonic() > deadline:
            raise SystemExit(failure)
        time.sleep(0.05)


@contextlib.contextmanager
def running(binary: str, model_dir: str, backend_port: int, core: int) -> Iterator[Sidecar]:
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    command = ["taskset", "-c", str(core), binary, "serve", *FLAGS, "--model-dir", model_dir]
    command += ["--listen", f"127.0.0.1:{port}", "--upstream", f"http://127.0.0.1:{backend_port}"]
    with subprocess.Popen(command, env={**os.environ, "CSTP_QUERY_CACHE_TTL": "1h"}) as process:
        try:
            sidecar = Sidecar(port)
            wait_until(sidecar.is_ready, f"{binary} did not start")
            yield sidecar
        finally:
            process.kill()


def store(sidecar: Sidecar, token: str, numbers: range) -> None:
    """Stores a question for each number, and waits until all of them are embedded."""
    for number in numbers:
        sidecar.search(token, f"deploy config change {number}", "fwd=miss")
    # Each earlier number has had two embeddings: its question's and its rewording's.
    wanted = 2 * numbers.start + len(numbers)
    wait_until(lambda: sidecar.embeddings(token) == wanted, "the model is missing or too slow")


def run_round(sidecars: list[Sidecar], numbers: range) -> list[float]:
    """Each sidecar's median time for the first rewording of these questions."""
    # One token would run out of room in its deliberation trail.
    token = f"round-{numbers.start}"
    for sidecar in sidecars:
        store(sidecar, token, numbers)
    times: list[list[float]] = [[] for _ in sidecars]
    for number in numbers:
        for sidecar, own in zip(sidecars, times, strict=True):
            own.append(sidecar.search(token, f"deploying config changes {number}", "semantic"))
    if any(sidecar.embeddings(token) != 2 * numbers.stop for sidecar in sidecars):
        raise SystemExit("a hit did not embed exactly one text")
    return [statistics.median(own) for own in times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("binary", "model_dir", "other_binary", "other_model_dir"):
        parser.add_argument(name)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--pairs", type=int, default=30, help="hits in each round")
    args = parser.parse_args()

    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[-1]})
    backend = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Backend)
    threading.Thread(target=backend.serve_forever, daemon=True).start()
    with (
        running(args.binary, args.model_dir, backend.server_port, cores[0]) as first,
        running(args.other_binary, args.other_model_dir, backend.server_port, cores[0]) as other,
    ):
        rounds = [
            run_round([first, other], range(index * args.pairs, (index + 1) * args.pairs))
            for index in range(args.rounds)
        ]
    own, others = (statistics.median(column) * 1000 for column in zip(*rounds, strict=True))
    ratios = [a / b for a, b in rounds]
    print(f"Semantic hit on a short question, p50: {own:.2f} ms, against {others:.2f} ms")
    print(f"Ratio: {statistics.median(ratios):.2f} (from {min(ratios):.2f} to {max(ratios):.2f})")


if __name__ == "__main__":
    main()

"""Measures how long agents wait for a CSTP server, without the cache and with the plug-in.

Run it with a Python that has the server's dependencies and cstp_cache:

    python benches/workflow.py PATH/TO/cognition-agent-decisions

It starts two scratch copies of the server on loopback, gives both the same decisions, and plays
the same synthetic agents against each. Nothing leaves the machine.
"""

import argparse
import contextlib
import math
import os
import random
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from workflow_agents import AGENTS, REVIEWER, call, history, play, work
from workflow_server import DELAY_FILE

START_SECONDS = 120


@contextlib.contextmanager
def server(args: argparse.Namespace, *flags: str) -> Iterator[int]:
    """The port of a server that holds its first decisions."""
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = int(unused.getsockname()[1])
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        # None of the caller's own settings, which could name a real store or a remote model.
        settings = {name: os.environ.get(name, "") for name in ("HOME", "PATH", "PYTHONPATH")}
        settings |= {
            "CSTP_AUTH_TOKENS": ",".join(f"{name}:{name}" for name in (*AGENTS, REVIEWER)),
            "CSTP_STORAGE": "sqlite",
            "CSTP_QUERY_CACHE_RUNTIME_DIR": f"{folder}/run",
            "VECTOR_BACKEND": "chromadb" if args.chroma_port else "memory",
            "CHROMA_URL": f"http://127.0.0.1:{args.chroma_port}",
            "CHROMA_COLLECTION": f"workflow-{os.urandom(8).hex()}",
        }
        script = Path(__file__).resolve().with_name("workflow_server.py")
        command = [sys.executable, str(script), str(args.checkout.resolve()), str(port), *flags]
        with subprocess.Popen(command, cwd=folder, env=settings, stdout=log, stderr=log) as process:
            try:
                if not starts(process, port):
                    sys.exit("the server did not start")
                play(port, history(args.decisions), 0, random.Random())
                Path(folder, DELAY_FILE).write_text(str(args.delay))
                yield port
            except (SystemExit, Exception):
                log.seek(0)
                print(f"The end of the server's log:\n{log.read()[-4000:]}", file=sys.stderr)
                raise
            finally:
                process.terminate()


def starts(process: "subprocess.Popen[bytes]", port: int) -> bool:
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True
        time.sleep(0.1)
    return False


def measure(port: int, seed: int, args: argparse.Namespace) -> tuple[float, float]:
    """The total waiting, and the 95th percentile of `preAction`, in seconds."""

    def agent(name: str) -> list[tuple[str, float]]:
        dice = random.Random(f"{name} {seed}")
        return play(port, work(name, args.tasks, dice), args.pause, dice)

    with ThreadPoolExecutor(len(AGENTS)) as pool:
        waits = [wait for each in pool.map(agent, AGENTS) for wait in each]
    checks = sorted(seconds for method, seconds in waits if method == "preAction")
    return sum(seconds for _, seconds in waits), checks[math.ceil(0.95 * len(checks)) - 1]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkout", type=Path, help="the server's source")
    parser.add_argument("--delay", type=float, default=0.3, help="seconds that an embedding takes")
    parser.add_argument("--decisions", type=int, default=324, help="held at the start")
    parser.add_argument("--tasks", type=int, default=8, help="for each agent, in each run")
    parser.add_argument("--pause", type=float, default=0.5, help="mean seconds between two calls")
    parser.add_argument("--runs", type=int, default=3, help="each has its own seed")
    parser.add_argument("--chroma-port", type=int, help="of a scratch Chroma, to use as the index")
    args = parser.parse_args()
    if not (args.checkout / "a2a/server.py").is_file():
        parser.error(f"{args.checkout} holds no a2a/server.py")
    if min(args.decisions, args.tasks, args.runs) < 1 or min(args.delay, args.pause) < 0:
        parser.error("counts must be at least 1, and times at least 0")

    with server(args) as plain, server(args, "--plugin") as plugged:
        for seed in range(1, args.runs + 1):
            total, p95 = measure(plain, seed, args)
            cached_total, cached_p95 = measure(plugged, seed, args)
            print(
                f"run {seed}: waiting {total:.1f} s -> {cached_total:.1f} s "
                f"({cached_total / total:.2f} of plain), preAction p95 {p95 * 1e3:.0f} ms -> "
                f"{cached_p95 * 1e3:.0f} ms ({cached_p95 / p95:.2f} of plain)",
                flush=True,
            )
        metrics = call(plugged, REVIEWER, "getMetrics", {})["cache"]
    for kind, counts in metrics.get("by_namespace", {}).items():
        print(f"{kind}: {counts['hits']} hits, {counts['misses']} misses")


if __name__ == "__main__":
    main()

"""Times a look-aside hit from Python, with a value the size of a ten-row search result.

Usage: python benches/python_hit.py target/release/cstp-cache
"""

import argparse
import asyncio
import json
import os
import statistics
import subprocess
import time
from collections.abc import Callable
from typing import Any

from cstp_cache import Client

WARM_UP = 200
ROW = {"title": "Roll it out behind a flag. " * 15, "category": "process", "distance": 0.2}
VALUE = {"decisions": [{"id": f"{n:08x}", **ROW} for n in range(10)], "total": 10}
PACKED = json.dumps(VALUE, separators=(",", ":")).encode()
QUERY = "deploy config change"


def report(name: str, seconds: list[float]) -> None:
    cuts = statistics.quantiles(seconds[WARM_UP:], n=100)
    print(f"{name:<18} p50 {cuts[49] * 1e3:.3f} ms   p99 {cuts[98] * 1e3:.3f} ms")


def timed(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def measure(cache: Client, hits: int) -> None:
    @cache.cached("queryDecisions", text="query")
    def search(query: str, limit: int = 10) -> dict[str, Any]:
        return VALUE

    @cache.cached("queryDecisions", text="query")
    async def search_async(query: str, limit: int = 10) -> dict[str, Any]:
        return VALUE

    async def timed_async() -> list[float]:
        seconds = []
        for _ in calls:
            started = time.perf_counter()
            await search_async(QUERY)
            seconds.append(time.perf_counter() - started)
        return seconds

    def lookup() -> None:
        if lease := cache.lookup("queryDecisions", {"limit": 10}, text=QUERY).lease:
            cache.store(lease, PACKED)

    calls = range(WARM_UP + hits)
    print(f"{hits} hits a row, one at a time, on a value of {len(PACKED)} bytes")
    report("lookup", [timed(lookup) for _ in calls])
    report("decorator", [timed(lambda: search(QUERY)) for _ in calls])
    report("async decorator", asyncio.run(timed_async()))
    if (counted := cache.metrics()["hits"]) != 3 * (len(calls) - 1):
        raise SystemExit(f"only {counted} calls were hits, so the figures are void")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", help="the cstp-cache binary")
    parser.add_argument("--hits", type=int, default=5000)
    args = parser.parse_args()
    for name in [name for name in os.environ if name.startswith("CSTP_QUERY_CACHE")]:
        del os.environ[name]

    command = [args.binary, "serve", "--listen=127.0.0.1:0", "--log-format=json", "--ttl=1h"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as sidecar:
        try:
            lines = (line for line in sidecar.stderr or () if '"serving"' in line)
            if (serving := next(lines, None)) is None:
                raise SystemExit("the sidecar did not start")
            with Client(json.loads(serving)["listen"], timeout=10) as cache:
                measure(cache, args.hits)
        finally:
            sidecar.terminate()


if __name__ == "__main__":
    main()

"""Times a look-aside hit from Python beside a redis.asyncio GET, and weighs the plug-in's entries.

The value has the size of a ten-row search result. It needs Linux, and redis-server on PATH.

Usage: python benches/python_hit.py target/release/cstp-cache
"""

import argparse
import asyncio
import contextlib
import json
import os
import random
import re
import socket
import statistics
import subprocess
import time
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any

import grpc
from cstp_cache import AsyncClient, Client, _api
from cstp_cache.cstp._codecs import VectorCodec
from redis.asyncio import Redis

WARM_UP = 200
ROW = {"title": "Roll it out behind a flag. " * 15, "category": "process", "distance": 0.2}
VALUE = {"decisions": [{"id": f"{n:08x}", **ROW} for n in range(10)], "total": 10}
PACKED = json.dumps(VALUE, separators=(",", ":")).encode()
QUERY = "deploy config change"

Call = Callable[[], Awaitable[object]]


@contextlib.contextmanager
def running(*command: str) -> Iterator[tuple[int, int]]:
    """The port and the process id of a server. The port takes the place of `{}` in its command."""
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    arguments = [part.replace("{}", str(port)) for part in command]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.01)
            else:
                raise SystemExit(f"{command[0]} did not start")
            yield port, process.pid
        finally:
            process.terminate()


async def median(call: Call, hits: int) -> float:
    seconds = []
    for _ in range(WARM_UP + hits):
        started = time.perf_counter()
        await call()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[WARM_UP:])


async def compare(port: int, redis_port: int, hits: int, pairs: int) -> None:
    cache = AsyncClient(f"127.0.0.1:{port}", timeout=60)
    plain = Client(f"127.0.0.1:{port}", timeout=60)
    redis = Redis(host="127.0.0.1", port=redis_port)

    @cache.cached("queryDecisions", text="query")
    async def search(query: str, limit: int = 10) -> dict[str, Any]:
        return VALUE

    async def get_and_parse() -> object:
        return json.loads(await redis.get("search") or b"")

    async def plain_lookup() -> object:
        return plain.lookup("queryDecisions", {"limit": 10}, text=QUERY)

    def lookup() -> Awaitable[Any]:
        return cache.lookup("queryDecisions", {"limit": 10}, text=QUERY)

    await cache.store((await lookup()).lease, PACKED)
    await search(QUERY)
    await redis.set("search", PACKED)
    question = cache._session.question("queryDecisions", {"limit": 10}, text=QUERY)
    rpc = _api.Rpc(_api.LOOKUP, question, 60)
    # Bare calls pass through none of the client, and so show what gRPC itself costs.
    address, method = f"127.0.0.1:{port}", _api.LOOKUP
    options = [("grpc.enable_http_proxy", 0)]
    channel = grpc.insecure_channel(address, options)
    aio_channel = grpc.aio.insecure_channel(address, options)
    described = (method.path, method.request.SerializeToString, method.response.FromString)
    bare: Any = channel.unary_unary(*described)
    bare_aio: Any = aio_channel.unary_unary(*described)

    async def bare_plain() -> object:
        return bare(question, timeout=60)

    rows: dict[str, tuple[Call, Call]] = {
        "async lookup / GET": (lookup, lambda: redis.get("search")),
        "  its round trip alone / GET": (
            lambda: cache._session.transport._call_async(rpc),
            lambda: redis.get("search"),
        ),
        "  bare grpc.aio / GET": (
            lambda: bare_aio(question, timeout=60),
            lambda: redis.get("search"),
        ),
        "async decorator / GET and json.loads": (lambda: search(QUERY), get_and_parse),
        "plain lookup / GET": (plain_lookup, lambda: redis.get("search")),
        "  bare blocking grpc / GET": (bare_plain, lambda: redis.get("search")),
    }
    print(f"Medians of {pairs} interleaved pairs of {hits} hits, on {len(PACKED)} bytes")
    for name, calls in rows.items():
        times = [[await median(call, hits) for call in calls] for _ in range(pairs)]
        ours, theirs = (statistics.median(side) * 1e6 for side in zip(*times, strict=True))
        ratio = statistics.median(a / b for a, b in times)
        print(f"{name:<38} p50 {ours:4.0f} µs / {theirs:4.0f} µs = {ratio:.2f}")
    if (counted := (await cache.metrics())["hits"]) != len(rows) * pairs * (WARM_UP + hits):
        raise SystemExit(f"only {counted} calls were hits, so the figures are void")
    await redis.aclose()
    await aio_channel.close()
    channel.close()


def weigh(port: int, pid: int, dimensions: int) -> None:
    """Embeddings are the plug-in's largest entries. These need all eight bytes of each number."""

    def resident() -> int:
        return int(re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0])

    def fill(cache: Client, count: int) -> None:
        @cache.cached("searchEmbedding", text="text", codec=VectorCodec())
        def embed(text: str) -> list[float]:
            return [random.uniform(-1, 1) for _ in range(dimensions)]

        for number in [*range(count)] * 2:
            embed(f"{QUERY} {number}")

    with Client(f"127.0.0.1:{port}", timeout=60) as cache:
        fill(cache, 3)  # The first calls set up buffers that are no part of any entry.
        cache.invalidate(all=True)
        before = resident()
        fill(cache, 100)
        grown, entries = (resident() - before) * 1.024, cache.metrics()["entries"]
    print(f"Memory for {entries} embeddings of {dimensions} dimensions: {grown:.0f} KB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", help="the cstp-cache binary")
    parser.add_argument("--hits", type=int, default=2000)
    parser.add_argument("--pairs", type=int, default=7)
    args = parser.parse_args()
    for name in [name for name in os.environ if name.startswith("CSTP_QUERY_CACHE")]:
        del os.environ[name]

    sidecar = (args.binary, "serve", "--listen=127.0.0.1:{}", "--log=warn", "--ttl=1h")
    redis = ("redis-server", "--bind", "127.0.0.1", "--port", "{}", "--save", "")
    with running(*sidecar) as (port, _), running(*redis) as (redis_port, _):
        asyncio.run(compare(port, redis_port, args.hits, args.pairs))
    for dimensions in (384, 3072):
        with running(*sidecar) as (port, pid):
            weigh(port, pid, dimensions)


if __name__ == "__main__":
    main()

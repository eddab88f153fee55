"""Times a cached Chroma search, with writes in between, beside Chroma's own.

The collections are built in the folder on first use, which takes minutes and 2 GB.

Usage: python benches/vector_hit.py target/release/cstp-cache target/vector-data
"""

import argparse
import os
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import chromadb
from cstp_cache import Client
from cstp_cache._vectors import Index, changes
from cstp_cache.chroma import cached
from python_hit import running
from vector_data import SETTINGS, SHAPES, build, vectors

QUERIES = 12
FILTERS: dict[str, Any] = {"none": None, "1 in 5": {"category": "c0"}}
#: Not the seed of any row.
QUERY_SEED = 1
COLUMNS = ("hit", "server", "embedded", "miss", "write", "plain write")

Times = dict[str, list[float]]


def timed(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return (time.perf_counter() - started) * 1e3


def searches(collection: Any, dimensions: int, where: Any) -> list[Callable[[], object]]:
    queries = vectors(QUERY_SEED, QUERIES, dimensions)
    return [partial(collection.query, query, n_results=10, where=where) for query in queries]


def on_server(plain: Any, cache: Client, dimensions: int, where: Any, rounds: int) -> Times:
    """Each round is a pass through the cache with 20% writes, and then one without the cache."""
    notes, times = cached(plain, cache, ttl=3600), defaultdict(list)
    queries, written = vectors(QUERY_SEED, QUERIES, dimensions), list[str]()

    def write(collection: Any, near: int) -> float:
        written.append(f"new{len(written)}")
        # Every other row lands in a cached result.
        place = vectors(len(written) + 1, 1, dimensions)[0] + queries[near] * (len(written) % 2)
        row = {"documents": "A new row. " * 20, "metadatas": {"category": "c0"}}
        return timed(lambda: collection.upsert(written[-1], place, **row))

    own, ours = searches(plain, dimensions, where), searches(notes, dimensions, where)
    try:
        own[0]()  # The server loads its index.
        times["plain write"] = [write(plain, at) for at in range(QUERIES)]
        times["miss"] = [timed(search) for search in ours]
        hits = cache.metrics()["hits"]
        for _ in range(rounds):
            for at, search in enumerate(ours):
                if at % 4 == 0:
                    times["write"].append(write(notes, len(written) % QUERIES))
                times["hit"].append(timed(search))
            times["server"] += map(timed, own[: QUERIES // 3])
            own = own[QUERIES // 3 :] + own[: QUERIES // 3]
        times["hit rate"] = [(cache.metrics()["hits"] - hits) / len(times["hit"])]
    finally:
        notes.delete(written)
    return times


def compare(cache: Client, path: Path, rows: int, dimensions: int, rounds: int) -> None:
    command = [str(Path(sys.executable).with_name("chroma")), "run", "--path", str(path)]
    with running(*command, "--host", "127.0.0.1", "--port", "{}") as (port, _):
        server = chromadb.HttpClient("127.0.0.1", port, settings=SETTINGS.model_copy())
        plain = server.get_collection("rows", embedding_function=None)
        table = {n: on_server(plain, cache, dimensions, w, rounds) for n, w in FILTERS.items()}
    local: Any = chromadb.PersistentClient(path, SETTINGS.model_copy())
    embedded = local.get_collection("rows", embedding_function=None)
    for name, times in table.items():
        times["embedded"] = [timed(s) for s in searches(embedded, dimensions, FILTERS[name])]
        median = {column: statistics.median(times[column]) for column in COLUMNS}
        print(
            f"| {rows:,} | {dimensions:,} | {name} |",
            *(f"{median[column]:.2f} |" for column in COLUMNS),
            f"{median['server'] / median['hit']:.1f} | {times['hit rate'][0]:.0%} |",
            flush=True,
        )
    local.close()


def write_cost(cache: Client, sizes: list[int], writes: int) -> None:
    """The bracket alone, as no index is written."""
    index = Index(cache._session, "bench", name="rows", source="", metric="cosine", ttl=3600)
    run, stored = cache._session.transport.run, 0
    queries = [query.tobytes() for query in vectors(QUERY_SEED, max(sizes), 384)]

    def bracket() -> None:
        write = run(index.begin_write())
        write.is_answered, write.changes = True, changes(["a"], [("a", queries[0], b"{}", b"")])
        run(index.end_write(write))

    for size in sizes:
        for query in queries[stored:size]:
            run(index.store(run(index.lookup(query, 10, b""))[1], {}))
        stored, median = size, statistics.median(timed(bracket) for _ in range(writes))
        print(f"A write's two calls, at {cache.metrics()['entries']:,} entries: {median:.2f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shape", type=int, nargs=2, action="append", metavar=("ROWS", "SIZE"))
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--entries", type=int, default=10_000)
    args = parser.parse_args()
    os.environ["ANONYMIZED_TELEMETRY"] = "False"
    flags = ["--listen=127.0.0.1:{}", f"--max={args.entries + 100}", "--idle=1h"]
    with (
        running(args.binary, "serve", *flags) as (port, _),
        Client(f"127.0.0.1:{port}", timeout=60) as cache,
    ):
        write_cost(cache, [10, args.entries], args.rounds * 20)
        cache.invalidate(all=True)
        names = ["rows", "dimensions", "filter", *COLUMNS, "server / hit", "hit rate"]
        print("\nMedians, in ms.\n\n|", *(f"{name} |" for name in names))
        print("|---" * len(names) + "|")
        for rows, dimensions in args.shape or SHAPES:
            compare(cache, build(args.folder, rows, dimensions), rows, dimensions, args.rounds)


if __name__ == "__main__":
    main()

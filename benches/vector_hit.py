"""Times a cached Chroma search, with writes in between, beside Chroma's own.

The collections are built in the folder on first use, which takes minutes and 2 GB.

Usage: python benches/vector_hit.py target/release/cstp-cache target/vector-data

With --batches it times batches of 100 searches instead, on one small collection.
"""

import argparse
import contextlib
import os
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import chromadb
from cstp_cache import Client
from cstp_cache._vectors import Index, Search, changes
from cstp_cache.chroma import cached
from python_hit import running
from vector_data import SETTINGS, SHAPES, build, vectors

QUERIES = 12
FILTERS: dict[str, Any] = {"none": None, "1 in 5": {"category": "c0"}}
#: Not the seed of any row.
QUERY_SEED = 1
BATCH, BATCH_SHAPE = 100, (5_000, 384)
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


@contextlib.contextmanager
def served(path: Path) -> Iterator[Any]:
    """A client of a Chroma server that has this folder open."""
    command = [str(Path(sys.executable).with_name("chroma")), "run", "--path", str(path)]
    with running(*command, "--host", "127.0.0.1", "--port", "{}") as (port, _):
        yield chromadb.HttpClient("127.0.0.1", port, settings=SETTINGS.model_copy())


def compare(cache: Client, path: Path, rows: int, dimensions: int, rounds: int) -> None:
    with served(path) as server:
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


def batch_times(plain: Any, cache: Client, dimensions: int, where: Any, rounds: int) -> Times:
    """Each round has new vectors. Chroma's own search goes first in every other round."""
    notes, times = cached(plain, cache, ttl=3600), defaultdict(list)
    for turn in range(rounds + 1):
        # The seeds of rows are even, so no query is a row.
        mixed = vectors(2 * turn + 1, BATCH + BATCH // 5, dimensions)
        known = mixed[:BATCH]
        calls = [("own", plain, known), ("misses", notes, known)][:: 1 if turn % 2 else -1]
        calls += [("hits", notes, known), ("own mixed", plain, mixed), ("mixed", notes, mixed)]
        hits = cache.metrics()["hits"]
        for name, collection, queries in calls:
            took = timed(partial(collection.query, queries, n_results=10, where=where))
            # In the first round Chroma loads its index, and the sidecar checks the metric.
            if turn:
                times[name].append(took)
        if cache.metrics()["hits"] != hits + 2 * BATCH:
            sys.exit("The batches did not hit and miss as they were meant to.")
    return times


def compare_batches(cache: Client, path: Path, dimensions: int, rounds: int) -> None:
    def report(kind: str, database: Any) -> None:
        plain = database.get_collection("rows", embedding_function=None)
        for name, where in FILTERS.items():
            times = batch_times(plain, cache, dimensions, where, rounds)
            median = {column: statistics.median(each) for column, each in times.items()}
            pairs = [("hits", "own"), ("misses", "own"), ("mixed", "own mixed")]
            ratios = (f"{median[ours] / median[own]:.2f} |" for ours, own in pairs)
            print(f"| {kind} | {name} | {median['own']:.0f} |", *ratios, flush=True)

    print("Chroma's own median in ms, and the others as shares of Chroma's own time.\n")
    print("| Chroma | Filter | Own | 100 hits | 100 misses | 100 hits and 20 misses |")
    print("|---" * 6 + "|")
    with served(path) as server:
        report("server", server)
    embedded: Any = chromadb.PersistentClient(path, SETTINGS.model_copy())
    report("embedded", embedded)
    embedded.close()


def write_cost(cache: Client, sizes: list[int], writes: int) -> None:
    """Times only the two calls to the sidecar around a write. No index is written."""
    index = Index(cache._session, "bench", name="rows", source="", metric="cosine", ttl=3600)
    run, stored = cache._session.transport.run, 0
    queries = [query.tobytes() for query in vectors(QUERY_SEED, max(sizes), 384)]

    def bracket() -> None:
        write = run(index.begin_write())
        write.is_answered, write.changes = True, changes(["a"], [("a", queries[0], b"{}", b"")])
        run(index.end_write(write))

    for size in sizes:
        for query in queries[stored:size]:
            run(index.store_all(run(index.look_up(Search(10), [query])), [{}]))
        stored, median = size, statistics.median(timed(bracket) for _ in range(writes))
        print(f"A write's two calls, at {cache.metrics()['entries']:,} entries: {median:.2f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--shape", type=int, nargs=2, action="append", metavar=("ROWS", "SIZE"))
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--entries", type=int, default=10_000)
    parser.add_argument("--batches", action="store_true")
    args = parser.parse_args()
    os.environ["ANONYMIZED_TELEMETRY"] = "False"
    flags = ["--listen=127.0.0.1:{}", f"--max={args.entries + 100}", "--idle=1h"]
    if args.batches:
        flags.append("--max-bytes=256MiB")
    with (
        running(args.binary, "serve", *flags) as (port, _),
        Client(f"127.0.0.1:{port}", timeout=60) as cache,
    ):
        if args.batches:
            for rows, dimensions in args.shape or [BATCH_SHAPE]:
                compare_batches(
                    cache, build(args.folder, rows, dimensions), dimensions, args.rounds
                )
            return
        write_cost(cache, [10, args.entries], args.rounds * 20)
        cache.invalidate(all=True)
        names = ["rows", "dimensions", "filter", *COLUMNS, "server / hit", "hit rate"]
        print("\nMedians, in ms.\n\n|", *(f"{name} |" for name in names))
        print("|---" * len(names) + "|")
        for rows, dimensions in args.shape or SHAPES:
            compare(cache, build(args.folder, rows, dimensions), rows, dimensions, args.rounds)


if __name__ == "__main__":
    main()

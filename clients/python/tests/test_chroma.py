"""The Chroma adapter, against real Chroma: embedded, and as a server."""

import os
import random
import subprocess
import sys

import chromadb
import numpy as np
import pytest
from chroma_server import listening
from chromadb.config import Settings
from chromadb.errors import ChromaError
from conftest import PATIENCE, until, warnings
from cstp_cache import Client
from cstp_cache.chroma import cached

#: With so few rows, these make the search exhaustive.
EXHAUSTIVE = {"ef_search": 1000, "ef_construction": 400, "max_neighbors": 100}
ORIGIN = [0.0, 0.0]

WRITER = """
import sys, chromadb
from chromadb.config import Settings
from cstp_cache import Client
from cstp_cache.chroma import cached

port, name, address = sys.argv[1:]
database = chromadb.HttpClient("127.0.0.1", int(port), settings=Settings(anonymized_telemetry=False))
notes = cached(database.get_collection(name, embedding_function=None), Client(address, timeout=60))
for line in sys.stdin:
    seen = notes.query(query_embeddings=[0.0, 0.0], n_results=1)["ids"][0][0]
    id, place = line.split()
    notes.upsert(ids=id, embeddings=[float(place), 0.0])
    print(seen, flush=True)
"""


class Letters(chromadb.EmbeddingFunction):
    """Embeds a text as its counts of a and b."""

    def __init__(self):
        pass

    def __call__(self, input):
        return [np.array([text.count("a"), text.count("b")], np.float32) for text in input]

    @staticmethod
    def name():
        return "letters"

    def get_config(self):
        return {}

    @staticmethod
    def build_from_config(config):
        return Letters()


@pytest.fixture
def embedded():
    return chromadb.EphemeralClient(Settings(anonymized_telemetry=False))


@pytest.fixture
def remote(chroma_port):
    settings = Settings(anonymized_telemetry=False)
    return chromadb.HttpClient("127.0.0.1", chroma_port, settings=settings)


@pytest.fixture(params=["embedded", "remote"])
def database(request):
    return request.getfixturevalue(request.param)


def create(database, space="l2", name=None, function=None):
    configuration = {"hnsw": {"space": space, **EXHAUSTIVE}}
    name = name or os.urandom(8).hex()
    return database.create_collection(
        name, configuration=configuration, embedding_function=function
    )


def line(database, **options):
    """The rows "1" to "30", at those places on a line."""
    plain, places = create(database, **options), range(1, 31)
    plain.add(ids=[str(n) for n in places], embeddings=[[float(n), 0.0] for n in places])
    return plain


def nearest(collection, k=2):
    return collection.query(query_embeddings=ORIGIN, n_results=k)["ids"][0]


def hits(client):
    return client.metrics()["hits"]


def same(notes, plain, **query):
    ours, theirs = notes.query(**query), plain.query(**query)
    found = dict(ours)
    for name in ("distances", "embeddings"):
        a, b = ours.pop(name), theirs.pop(name)
        assert (a is None) == (b is None), query
        for one, other in zip(a or (), b or (), strict=True):
            assert type(one) is type(other) and np.shape(one) == np.shape(other), query
            np.testing.assert_allclose(one, other, atol=1e-3, rtol=0)
    assert ours == theirs, query
    return found


@pytest.mark.parametrize("space", ["cosine", "l2", "ip"])
def test_most_searches_hit_under_writes_and_all_equal_chromas_own(database, space, client, caplog):
    rng, plain = random.Random(space), create(database, space)
    notes = cached(plain, client)

    def vector(near=None):
        return [x + rng.gauss(0, 0.3 if near else 1) for x in near or [0.0] * 8]

    def fields():
        metadata = {"kind": rng.choice("abc"), "year": rng.randrange(2020, 2026)}
        del metadata[rng.choice(["kind", "year"])]
        return {"documents": f"text {rng.random()}", "metadatas": metadata}

    ids = [f"row{n}" for n in range(200)]
    metadatas = [{"kind": rng.choice("abc"), "year": rng.randrange(2020, 2026)} for _ in ids]
    notes.add(ids=ids, embeddings=[vector() for _ in ids], documents=ids, metadatas=metadatas)
    filters = [None, {"kind": "a"}, {"kind": {"$ne": "b"}}, {"year": {"$gte": 2023}}]
    filters.append({"$or": [{"kind": {"$in": ["a", "c"]}}, {"year": {"$lt": 2021}}]})
    queries = [{"query_embeddings": vector(), "where": where} for where in filters * 2]
    results, searches, writes = {}, 0, 0
    for step in range(250):
        at = rng.randrange(len(queries))
        if step % 5 < 4:
            results[at] = same(notes, plain, **queries[at], n_results=rng.choice([3, 5, 10]))
            searches += 1
            continue
        writes += 1
        at = rng.choice(list(results))
        in_results = writes % 2
        id = rng.choice(results[at]["ids"][0] if in_results else ids)
        place = vector(queries[at]["query_embeddings"] if in_results else None)
        match rng.randrange(6):
            case 0:
                notes.add(ids=[id, f"new{step}"], embeddings=[vector(), place])
            case 1:
                notes.upsert(ids=f"new{step}", embeddings=place, **fields())
            case 2:
                notes.upsert(ids=id, embeddings=place, **fields())
            case 3:
                notes.update(ids=id, metadatas=fields()["metadatas"])
            case 4:
                notes.delete(ids=[id])
            case 5:
                notes.delete(where_document={"$regex": f"^{id}$"})
    print(f"{hits(client)} of {searches} searches hit")
    assert hits(client) >= 0.85 * searches
    assert warnings(caplog) == []


def test_filters_are_read_as_chroma_reads_them(database, client):
    values = [None, 1, 1.0, 1.5, -1, True, "1", "a", [1, 2], ["a"], ["b"], 7, 2**53 + 1, 0.1]
    tests = [1, 1.5, True, "a", 0.1, float(2**53), {"$gt": 1}, {"$gte": 1.5}, {"$gt": -1.5}]
    tests += [{"$lt": 1.5}, {"$ne": 1}, {"$ne": "a"}, {"$in": [1.0]}, {"$nin": ["1"]}]
    tests += [{"$contains": "a"}, {"$not_contains": "a"}]
    plain = create(database)
    notes = cached(plain, client)
    for value in values:
        notes.upsert(ids="row", embeddings=[1.0, 0.0], metadatas={"x": value, "other": 0})
        for test in tests:
            same(notes, plain, query_embeddings=ORIGIN, where={"x": test})
    assert hits(client) > len(values) * len(tests) / 2


def test_texts_several_queries_and_every_include(database, client):
    plain = create(database, function=Letters())
    notes = cached(plain, client)
    notes.add(ids="1", embeddings=[1.0, 0.0], documents="a", uris="one")
    notes.add(ids="2", documents="aaabb")
    includes = [[], ["uris", "documents"], ["embeddings", "distances", "metadatas"]]
    for include in includes:
        same(notes, plain, query_texts="aa", include=include)
        same(notes, plain, query_texts=["bbbb", "aa", "bbbb"], include=include)
        same(notes, plain, query_texts="aa", where={"no": 1}, include=include)
    notes.upsert(ids="3", documents="aa", metadatas={"é": "\n"})
    notes.update(ids="1", documents="bbbbbbb")
    before = hits(client)
    for include in includes:
        found = same(notes, plain, query_texts=["aa", "bbbb"], n_results=2, include=include)
        assert found["ids"] == [["3", "2"], ["1", "2"]]
    assert hits(client) == before + 6
    assert isinstance(notes, chromadb.Collection) and notes.count() == 3


@pytest.mark.parametrize(
    "condition",
    [
        {"where_document": {"$contains": "x"}},
        {"where": {"chroma:document": "x"}},
        {"ids": ["1", "2"]},
    ],
)
def test_any_other_filter_is_cached_until_a_write_may_pass_it(embedded, client, condition):
    plain = line(embedded)
    notes = cached(plain, client)
    for id in ("2", "1", "3"):
        notes.update(ids=id, embeddings=[float(id), 0.0], documents="x")
        for _ in range(2):
            same(notes, plain, query_embeddings=ORIGIN, **condition)
    assert hits(client) == 3


def test_what_the_sidecar_refuses_goes_to_chroma(embedded, client, caplog):
    plain = create(embedded, "cosine")
    notes, query = cached(plain, client), {"query_embeddings": [1.0, 0.0]}
    notes.add(ids="1", embeddings=[-1.0, 1.0])
    same(notes, plain, **query)
    same(notes, plain, **query, n_results=1001)
    same(notes, plain, query_embeddings=ORIGIN)
    same(notes, plain, query_embeddings=[float("nan"), 0.0])
    for bad in (
        lambda: notes.query(query_embeddings=[1.0, 2.0, 3.0]),
        lambda: notes.add(ids="2", embeddings=[1.0, 2.0, 3.0]),
    ):
        with pytest.raises(ChromaError, match="dimension"):
            bad()
    same(notes, plain, **query)
    notes.add(ids="zero", embeddings=ORIGIN)
    assert same(notes, plain, **query)["ids"] == [["zero", "1"]]
    many = range(1025)
    notes.add(ids=[f"n{n}" for n in many], embeddings=[[1.0, n / 50] for n in many])
    assert nearest_first(notes, query) == nearest_first(notes, query) == "n0"
    assert hits(client) == 1
    assert ["1 to 1000" in text or "cosine" in text for text in warnings(caplog)] == [True, True]


def nearest_first(notes, query):
    return notes.query(**query)["ids"][0][0]


def test_a_collection_made_again_under_its_name_starts_empty(database, client):
    old = line(database)
    assert nearest(cached(old, client)) == ["1", "2"]
    database.delete_collection(old.name)
    assert nearest(cached(create(database, name=old.name), client)) == []


def test_a_write_that_timed_out_may_still_land(embedded, client, monkeypatch):
    plain = line(embedded)
    notes = cached(plain, client)
    assert nearest(notes) == ["1", "2"]

    def times_out(**_):
        raise TimeoutError

    with monkeypatch.context() as patch, pytest.raises(TimeoutError):
        patch.setattr(plain._client, "_delete", times_out)
        notes.delete(ids=["1"])
    assert nearest(notes) == ["1", "2"]
    plain.delete(ids=["1"])
    assert nearest(notes) == ["2", "3"]


def test_a_write_made_while_the_sidecar_was_frozen_shows_once_it_thaws(embedded, sidecar):
    plain = line(embedded)
    with Client(sidecar.address, timeout=0.3) as reader:
        notes = cached(plain, reader)
        until(lambda: nearest(notes) and hits(reader))
        sidecar.freeze()
        # It is gone before the thaw, so its report never arrives.
        with Client(sidecar.address, timeout=0.3) as writer:
            cached(plain, writer).delete(ids=["1"])
        sidecar.thaw()
        assert nearest(notes) == ["2", "3"]


def test_a_restart_brings_back_no_search_and_the_next_write_is_heard(embedded, serve, tmp_path):
    sidecar, plain = serve(f"--persist={tmp_path / 'cache.db'}"), line(embedded)
    with Client(sidecar.address, timeout=PATIENCE) as writer:
        notes = cached(plain, writer)
        assert nearest(notes) == ["1", "2"]
        notes.delete(ids=["1"])
        sidecar.stop()
        notes.delete(ids=["2"])
        assert nearest(notes) == ["3", "4"]
        sidecar.start()
        with Client(sidecar.address, timeout=PATIENCE) as reader:
            assert nearest(cached(plain, reader)) == ["3", "4"]
            notes.delete(ids=["3"])
            assert nearest(cached(plain, reader)) == ["4", "5"]


@pytest.fixture
def redis_port():
    yield from listening("redis-server", "--bind", "127.0.0.1", "--port", "{}", "--save", "")


@pytest.mark.parametrize("replicas", [1, 2])
def test_two_processes_never_read_stale(remote, chroma_port, redis_port, serve, replicas):
    shared = [f"--redis-url=redis://127.0.0.1:{redis_port}", "--redis-timeout=20"]
    sidecars = [serve(*shared), serve(*shared)] if replicas == 2 else [serve()]
    plain = line(remote)
    command = [sys.executable, "-c", WRITER, str(chroma_port), plain.name, sidecars[-1].address]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        Client(sidecars[0].address, timeout=PATIENCE) as client,
        subprocess.Popen(command, **pipes) as other,
    ):
        notes = cached(plain, client)
        until(lambda: nearest(notes) and hits(client))
        for turn in range(10):
            before = hits(client)
            notes.upsert(ids=f"ours{turn}", embeddings=[0.9 - turn / 20, 0.0])
            assert nearest(notes)[0] == f"ours{turn}"
            assert hits(client) == before + 1, "a replica's own write patches its searches"
            print(f"theirs{turn}", 0.88 - turn / 20, file=other.stdin, flush=True)
            assert other.stdout.readline() == f"ours{turn}\n"
            assert nearest(notes) == [f"theirs{turn}", f"ours{turn}"]

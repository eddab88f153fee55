"""No answer is stale, and no call fails for our sake, when Chroma, a gateway or the sidecar fails."""

import asyncio
import http.server
import json
import os
import random
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import chromadb
import httpx
import numpy as np
import pytest
from chroma_server import listening
from chroma_support import (
    ORIGIN,
    cached,
    connect,
    create,
    hits,
    line,
    nearest,
    same,
)
from conftest import PATIENCE, until, warnings
from cstp_cache import Client
from cstp_cache._local import status

WRITER = """
import sys, chromadb
from chromadb.config import Settings
from cstp_cache import Client
from cstp_cache._local import status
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


class Gateway(http.server.ThreadingHTTPServer):
    """Relays to Chroma, unless `intercept(request)` gives a status and a body to answer with."""

    def __init__(self, chroma_port):
        super().__init__(("127.0.0.1", 0), Relay)
        self.chroma = httpx.Client(base_url=f"http://127.0.0.1:{chroma_port}", trust_env=False)
        self.intercept = lambda request: None

    def collection(self, name, token="one"):
        database = connect(self.server_port, headers={"x-chroma-token": token})
        return database.get_collection(name, embedding_function=None)


class Relay(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        self.body = self.rfile.read(int(self.headers.get("content-length", 0)))
        status, body = self.server.intercept(self) or self.forward()
        self.send_response(status)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST

    def forward(self):
        headers = {"content-type": "application/json"}
        reply = self.server.chroma.request(
            self.command, self.path, content=self.body, headers=headers
        )
        return reply.status_code, reply.content

    def log_message(self, *_):
        pass


@pytest.fixture
def gateway(chroma_port):
    with Gateway(chroma_port) as gateway:
        threading.Thread(target=gateway.serve_forever, args=[0.01]).start()
        yield gateway
        gateway.shutdown()


def chroma_error(name):
    return json.dumps({"error": name, "message": "from the gateway"}).encode()


@pytest.mark.parametrize("says_cosine_in_metadata", [True, False])
def test_a_collection_that_misstates_its_metric(embedded, client, caplog, says_cosine_in_metadata):
    """A cosine collection from Chroma 0.6 says `l2`, and a `modify` can replace its metadata."""
    rng, plain = np.random.default_rng(1), create(embedded, "cosine")
    plain.add(ids=[str(n) for n in range(100)], embeddings=rng.normal(size=(100, 8)))
    plain._model.configuration_json["hnsw"]["space"] = "l2"
    plain._model.metadata = {"hnsw:space": "cosine"} if says_cosine_in_metadata else None
    notes = cached(plain, client)
    for turn, query in enumerate(rng.normal(size=(10, 8))):
        same(notes, plain, query_embeddings=query)
        notes.add(ids=f"new{turn}", embeddings=query * 5)
        assert same(notes, plain, query_embeddings=query)["ids"][0][0] == f"new{turn}"
    assert hits(client) == (10 if says_cosine_in_metadata else 0)
    assert len(warnings(caplog)) == (0 if says_cosine_in_metadata else 1)


def test_a_cap_on_results_fails_only_the_callers_who_pass_it(remote, gateway, client):
    asked = []

    def cap(request):
        if request.path.endswith("/query"):
            asked.append(json.loads(request.body)["n_results"])
            return (400, chroma_error("QuotaError")) if asked[-1] > 12 else None

    direct = line(remote)
    plain, gateway.intercept = gateway.collection(direct.name), cap
    notes, first_ten = cached(plain, client), [str(n) for n in range(1, 11)]
    assert nearest(notes, 10) == nearest(notes, 10) == nearest(notes, 10) == first_ten
    assert asked[0] > 12 and asked[1:] == [10, 10], "the cap is met once, and then hits begin"
    notes.delete(ids=["1"])
    assert nearest(notes, 10) == [*first_ten[1:], "11"]
    assert same(notes, plain, query_embeddings=ORIGIN, n_results=13) is None


def test_a_batch_that_chroma_takes_only_as_the_caller_sent_it(embedded, client):
    """With their metadata, this many rows are "too many SQL variables"."""
    rng, plain = np.random.default_rng(1), create(embedded)
    plain.add(ids=[str(n) for n in range(100)], embeddings=rng.normal(size=(100, 2)))
    query = {"query_embeddings": rng.normal(size=(400, 2)), "n_results": 90, "include": []}
    assert same(cached(plain, client), plain, **query)


@pytest.mark.parametrize(
    ("status", "body"),
    [
        *((503, chroma_error(name)) for name in ("ChromaError", "RateLimitError", "NotFoundError")),
        (502, b"<h1>Bad gateway</h1>"),
        (408, b""),
        (202, b"Accepted, and not JSON"),
    ],
)
def test_a_write_that_a_gateway_gave_up_on_may_still_land(remote, gateway, client, status, body):
    held = []

    def hold(request):
        if request.path.endswith("/delete"):
            held.append(request)
            return status, body

    notes, gateway.intercept = cached(gateway.collection(line(remote).name), client), hold
    assert nearest(notes) == ["1", "2"]
    with pytest.raises(Exception):  # noqa: B017 - Chroma raises the bare class for some
        notes.delete(ids=["1"])
    assert nearest(notes) == ["1", "2"]
    [request] = held
    request.forward()
    assert nearest(notes) == ["2", "3"]


def test_a_write_that_was_sent_again_with_a_new_token_may_still_land(remote, gateway, client):
    held = []

    class Refreshing(httpx.Auth):
        def auth_flow(self, request):
            if (yield request).status_code == 401:
                request.headers["x-chroma-token"] = "new"
                yield request

    def hold(request):
        if not request.path.endswith("/delete"):
            return None
        if request.headers["x-chroma-token"] != "new":
            return 401, b"Expired"
        held.append(request)
        return 0, b""  # The client cannot read this status, as if the connection had broken.

    plain, gateway.intercept = gateway.collection(line(remote).name), hold
    plain._client._session.auth = Refreshing()
    notes = cached(plain, client)
    assert nearest(notes) == ["1", "2"]
    with pytest.raises(httpx.TransportError):
        notes.delete(ids=["1"])
    assert nearest(notes) == ["1", "2"]
    [request] = held
    request.forward()
    assert nearest(notes) == ["2", "3"]


@pytest.mark.parametrize("status", [400, 401, 413, 429])
def test_hits_go_on_after_a_gateway_refuses_a_write(remote, gateway, client, status):
    notes = cached(gateway.collection(line(remote).name), client)
    gateway.intercept = lambda request: request.path.endswith("/delete") and (status, b"No")
    assert nearest(notes) == ["1", "2"]
    with pytest.raises(Exception, match="No"):
        notes.delete(ids=["1"])
    assert nearest(notes) == nearest(notes) == ["1", "2"]
    # After a 400, a part of the write may have been made, so the search is made once more.
    assert hits(client) == (1 if status == 400 else 2)


def test_hits_go_on_after_chroma_refuses_a_write(database, client, caplog):
    plain = line(database)
    notes, rows = cached(plain, client), database.get_max_batch_size() + 1
    too_many = {"ids": [f"n{n}" for n in range(rows)], "embeddings": np.zeros((rows, 2))}
    wrong_size = {"ids": ["1"], "embeddings": [1.0, 2.0, 3.0]}
    assert nearest(notes) == ["1", "2"]
    for method in ("add", "upsert", "update"):
        for write in (too_many, wrong_size):
            with pytest.raises(Exception) as theirs:
                getattr(plain, method)(**write)
            with pytest.raises(theirs.type) as ours:
                getattr(notes, method)(**write)
            assert ours.value.args == theirs.value.args
            before = hits(client)
            assert nearest(notes) == nearest(notes) == ["1", "2"]
            assert hits(client) - before == (2 if write is too_many else 1)
    assert warnings(caplog) == []


def test_a_revoked_token_does_not_live_on_anothers_entries(remote, gateway, client):
    name = line(remote).name
    kept, revoked = (cached(gateway.collection(name, token), client) for token in ("a", "b"))
    assert nearest(kept) == nearest(revoked) == nearest(revoked) == ["1", "2"]
    assert hits(client) == 1
    kept.delete(ids=["1"])
    assert nearest(revoked) == ["2", "3"], "a write under one token is seen under another"

    refusal = (401, chroma_error("AuthorizationError"))
    gateway.intercept = lambda request: request.headers["x-chroma-token"] == "b" and refusal
    client.invalidate(all=True)  # As when the TTL has passed.
    assert nearest(kept) == nearest(kept) == ["2", "3"]
    with pytest.raises(chromadb.errors.AuthorizationError):
        nearest(revoked)


def test_a_cancelled_write_may_still_land(awaited, remote, client, monkeypatch):
    plain = line(awaited)
    notes, sent = cached(plain, client), asyncio.Event()
    assert nearest(notes) == ["1", "2"]

    async def hangs(**_):
        sent.set()
        await asyncio.Event().wait()

    async def cancel():
        write = asyncio.create_task(notes.handle.delete(ids=["1"]))
        await sent.wait()
        write.cancel()
        with pytest.raises(asyncio.CancelledError):
            await write

    monkeypatch.setattr(plain._client, "_delete", hangs)
    awaited.loop.run_until_complete(cancel())
    assert nearest(notes) == ["1", "2"]
    remote.get_collection(plain.name, embedding_function=None).delete(ids=["1"])
    assert nearest(notes) == ["2", "3"]


@pytest.mark.parametrize("moment", ["_query", "_upsert", "_get", "between calls"])
def test_with_the_local_sidecar_killed_no_call_fails_or_is_stale(database, monkeypatch, moment):
    rng, plain = random.Random(moment), line(database)
    points, kills = [[n + 0.3, 0.0] for n in range(4)], []
    with Client.local(timeout=PATIENCE) as writer, Client.local(timeout=PATIENCE) as reader:
        written, read = cached(plain, writer), cached(plain, reader)

        def kill_if_due():
            if kills:
                os.kill(kills.pop(), signal.SIGKILL)

        if original := getattr(plain._client, moment, None):
            monkeypatch.setattr(
                plain._client, moment, lambda **call: kill_if_due() or original(**call)
            )
        for turn in range(12):
            same(read, plain, query_embeddings=points, n_results=3)
            if turn in (3, 8):
                until(lambda: nearest(written) and nearest(read) and hits(reader))
                with Client.local() as other:
                    kills.append(status(other).pid)
            if moment == "between calls":
                kill_if_due()
            read.query(query_embeddings=[[rng.random(), 1.0], [rng.random(), 1.0]])
            written.upsert(ids=f"new{turn % 5}", embeddings=[rng.uniform(0, 4), 0.1])
            assert not kills
            same(read, plain, query_embeddings=points[0], n_results=3)
        until(lambda: nearest(read) and hits(reader))


def test_readers_see_each_write_while_the_sidecar_dies_and_comes_back(remote, sidecar):
    plain, done = line(remote), threading.Event()
    plain.upsert(ids="turn", embeddings=ORIGIN, metadatas={"turn": 0})
    answered = 0

    def read(notes):
        reads = 0
        while not done.is_set():
            least = answered
            found = notes.query(query_embeddings=[ORIGIN, [0.1, 0.0]], n_results=1)["metadatas"]
            assert all(rows[0]["turn"] >= least for rows in found)
            reads += 1
        return reads

    with Client(sidecar.address, timeout=PATIENCE) as client, ThreadPoolExecutor() as pool:
        notes = cached(plain, client)
        readers = [pool.submit(read, notes) for _ in range(2)]
        try:
            for turn in range(1, 40):
                notes.update(ids="turn", metadatas={"turn": turn})
                answered = turn
                if turn % 10 == 3:
                    sidecar.stop()
                elif turn % 10 == 6:
                    sidecar.start()
        finally:
            done.set()
        assert all(reader.result() for reader in readers)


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

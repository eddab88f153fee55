"""Real Chroma databases, and the means to compare a cached collection with a plain one."""

import asyncio
import inspect
import os

import chromadb
import numpy as np
import pytest
from chromadb.config import Settings
from cstp_cache import chroma

#: With so few rows, these make the search exhaustive.
EXHAUSTIVE = {"hnsw:search_ef": 1000, "hnsw:construction_ef": 400, "hnsw:M": 100}
ORIGIN = [0.0, 0.0]
VERSION = tuple(map(int, chromadb.__version__.split(".")[:3]))


class Letters(chromadb.EmbeddingFunction):
    """Embeds a text as its counts of a and b, and records each batch."""

    def __init__(self):
        self.batches = []

    def __call__(self, input):
        self.batches.append(list(input))
        return [np.array([text.count("a"), text.count("b")], np.float32) for text in input]

    @staticmethod
    def name():
        return "letters"

    def get_config(self):
        return {}

    @staticmethod
    def build_from_config(config):
        return Letters()


class Awaited:
    """Gives an async client or collection the plain interface, so that one test serves both."""

    def __init__(self, handle, loop):
        self.handle, self.loop = handle, loop

    def __getattr__(self, name):
        value = getattr(self.handle, name)
        if not inspect.iscoroutinefunction(value):
            return value
        return lambda *args, **kwargs: self._wrap(
            self.loop.run_until_complete(value(*args, **kwargs))
        )

    def _wrap(self, result):
        if isinstance(result, list):
            return [self._wrap(item) for item in result]
        return Awaited(result, self.loop) if hasattr(result, "query") else result


def cached(handle, *args, **options):
    if isinstance(handle, Awaited):
        return Awaited(chroma.cached(handle.handle, *args, **options), handle.loop)
    return chroma.cached(handle, *args, **options)


def settings(**more):
    return Settings(anonymized_telemetry=False, **more)


def connect(port, **options):
    return chromadb.HttpClient("127.0.0.1", port, settings=settings(), **options)


@pytest.fixture
def embedded():
    return chromadb.EphemeralClient(settings())


@pytest.fixture
def remote(chroma_port):
    return connect(chroma_port)


@pytest.fixture
def awaited(chroma_port):
    loop = asyncio.new_event_loop()
    connecting = chromadb.AsyncHttpClient("127.0.0.1", chroma_port, settings=settings())
    database = loop.run_until_complete(connecting)
    yield Awaited(database, loop)
    loop.run_until_complete(database._server._cleanup())
    loop.close()


@pytest.fixture(params=["embedded", "remote", "awaited"])
def database(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def searches(monkeypatch):
    """Call it with a plain collection. It returns the list of the searches that reach Chroma."""

    def watch(plain):
        calls, backend = [], plain._client
        query = backend._query

        def counting(**call):
            calls.append(call)
            return query(**call)

        monkeypatch.setattr(backend, "_query", counting)
        return calls

    return watch


@pytest.fixture
def rpcs(client, monkeypatch):
    """The names of the calls that a plain collection makes to the sidecar through `client`."""
    names, transport = [], client._session.transport
    call = transport.call

    def counting(rpc):
        names.append(rpc.method.path.rpartition("/")[2])
        return call(rpc)

    monkeypatch.setattr(transport, "call", counting)
    return names


def new_name():
    return os.urandom(8).hex()


def create(database, space="l2", name=None, function=None):
    index = {"space": space, "ef_search": 1000, "ef_construction": 400, "max_neighbors": 100}
    return database.create_collection(
        name or new_name(), configuration={"hnsw": index}, embedding_function=function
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
    """Asserts that both give one result, or one error. Returns the result."""
    try:
        theirs = plain.query(**query)
    except Exception as error:  # noqa: BLE001 - Chroma raises the bare class for some
        with pytest.raises(type(error)) as ours:
            notes.query(**query)
        assert type(ours.value) is type(error) and ours.value.args[:1] == error.args[:1], query
        return None
    ours = notes.query(**query)
    assert type(ours) is type(theirs)
    found = dict(ours)
    for name in ("distances", "embeddings"):
        a, b = ours.pop(name), theirs.pop(name)
        assert (a is None) == (b is None), query
        for one, other in zip(a or (), b or (), strict=True):
            assert type(one) is type(other) and np.shape(one) == np.shape(other), query
            np.testing.assert_allclose(one, other, atol=1e-3, rtol=0, err_msg=str(query))
    assert ours == theirs, query
    return found

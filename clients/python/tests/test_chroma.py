"""A cached collection gives what Chroma gives: embedded, as a server, and with the async client."""

import asyncio
import copy
import itertools
import pickle
import random

import chromadb
import numpy as np
import pytest
from chroma_support import (
    ORIGIN,
    VERSION,
    Awaited,
    Letters,
    cached,
    create,
    hits,
    line,
    nearest,
    new_name,
    same,
    settings,
)
from chromadb.errors import ChromaError
from conftest import PATIENCE, warnings
from cstp_cache import Client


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
    # Chroma indexes the rows of a batch in no fixed order, and some orders leave a row that its
    # own search cannot reach.
    for id, metadata in zip(ids, metadatas, strict=True):
        notes.add(ids=id, embeddings=vector(), documents=f"<{id}>", metadatas=metadata)
    filters = [None, {"kind": "a"}, {"kind": {"$ne": "b"}}, {"year": {"$gte": 2023}}]
    filters.append({"$or": [{"kind": {"$in": ["a", "c"]}}, {"year": {"$lt": 2021}}]})
    queries = [{"query_embeddings": vector(), "where": where} for where in filters * 2]
    results, searches, writes = {}, 0, 0
    for step in range(250):
        at = rng.randrange(len(queries))
        if step % 5 < 4:
            results[at] = same(notes, plain, **queries[at], n_results=rng.choice([3, 5, 10]))
            searches += 1
            if step % 10 == 0:
                batch = [query["query_embeddings"] for query in rng.choices(queries, k=4)]
                same(notes, plain, query_embeddings=batch, n_results=3, where=None)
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
                notes.delete(where_document={"$contains": f"<{id}>"})
    assert hits(client) >= 0.85 * searches
    assert warnings(caplog) == []


SCALARS = [1, 1.0, 1.5, True, "a", -1, 0.1, 2**53 + 1, False, "1"]
LISTS = [[1, 2], [1.0, 2.0], ["a"], [1.5], [True], ["1", "b"]]


def conditions():
    """Every operator of `where`, with each type of value. Chroma refuses some of them."""
    operands = [1, 1.0, 1.5, -1.5, float(2**53), True, "a"]
    operators = ["$eq", "$ne", "$gt", "$gte", "$lt", "$lte", "$contains", "$not_contains"]
    tests = [*operands, *({op: value} for op in operators for value in operands)]
    tests += [{op: [value]} for op in ("$in", "$nin") for value in operands]
    both = [{"x": {"$ne": "a"}}, {"other": {"$lt": 0}}]
    return [*({"x": test} for test in tests), {"$and": both}, {"$or": both}]


def test_filters_are_read_as_chroma_reads_them(database, serve):
    client = Client(serve("--max=1000").address, timeout=PATIENCE)
    plain = create(database)
    notes = cached(plain, client)
    # Older releases take no lists. A server is slower, so it is spared the rarer values.
    values = [*SCALARS, *(LISTS if VERSION >= (1, 5) else [])]
    if database.get_settings().chroma_server_host:
        values = [*SCALARS[:5], *values[len(SCALARS) :][:3]]
    answered = 0
    for value in [None, *values]:
        notes.delete(ids=["row"])
        metadata = {"other": 0} if value is None else {"x": value, "other": 0}
        notes.add(ids="row", embeddings=[1.0, 0.0], metadatas=metadata)
        for where in conditions():
            answered += bool(same(notes, plain, query_embeddings=ORIGIN, where=where))
    assert hits(client) > answered / 3


def test_a_value_that_changes_its_type_is_filtered_as_chroma_does(embedded, client):
    plain = create(embedded)
    notes = cached(plain, client)
    tests = [1, "a", {"$ne": 1}, {"$gt": 1}, {"$contains": "a"}, {"$not_contains": "a"}]
    for value in [1, "a", 1.5, True, *([["a"], None, ["b"], 7] if VERSION >= (1, 5) else [])]:
        notes.upsert(ids="row", embeddings=[1.0, 0.0], metadatas={"x": value, "other": 0})
        for test in tests:
            same(notes, plain, query_embeddings=ORIGIN, where={"x": test})
    assert hits(client) > 0


def test_documents_are_filtered_as_chroma_does(database, client):
    operators = ["$contains", "$not_contains", "$regex", "$not_regex"]
    tests = [{op: value} for op in operators for value in ("ab", "^a.$", "É", "", 1, ["a"])]
    tests.append({"$regex": "("})
    tests += [{op: [{"$contains": "ab"}, {"$not_contains": "c"}]} for op in ("$and", "$or")]
    plain = create(database)
    notes = cached(plain, client)
    for place, document in enumerate([None, "ab", "abc", "É é"]):
        notes.upsert(ids=str(place % 3), embeddings=[place, 1.0], documents=document)
        for test, _ in itertools.product(tests, range(2)):
            same(notes, plain, query_embeddings=ORIGIN, where_document=test)
    assert hits(client) >= 4 * 8


def test_metadata_comes_back_with_its_types(database, client):
    plain = line(database)
    notes = cached(plain, client)
    metadata = {"int": 1, "float": 1.0, "bool": True, "text": "null"}
    for id, more in (("1", {}), ("2", {"huge": float("inf")})):
        nearest(notes)
        notes.update(ids=id, metadatas=metadata | more)
        for _ in range(2):
            found = same(notes, plain, query_embeddings=ORIGIN, n_results=2)["metadatas"][0][0]
            assert {key: type(value) for key, value in found.items()} == {
                key: type(value) for key, value in metadata.items()
            }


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
    assert notes.count() == 3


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


def test_a_batch_is_one_lookup_and_at_most_one_search(embedded, serve, client, rpcs, searches):
    plain = line(embedded)
    notes, asked = cached(plain, client), searches(plain)
    points = [[n / 3 + 0.01, 0.0] for n in range(60)]

    def cost(batch):
        expected = plain.query(query_embeddings=batch, n_results=3)
        del rpcs[:], asked[:]
        assert notes.query(query_embeddings=batch, n_results=3) == expected
        return list(rpcs), [len(call["query_embeddings"]) for call in asked]

    assert cost(points[:50]) == (["LookupSearches", "StoreSearches"], [50])
    assert cost(points[:50]) == (["LookupSearches"], [])
    assert cost(points[::-1] + points[55:]) == (["LookupSearches", "StoreSearches"], [10])
    assert cost(points[:1]) == (["LookupSearch"], [])
    assert cost([[0.5, n] for n in range(1025)]) == ([], [1025])


def test_a_repeated_query_in_a_batch_gets_rows_of_its_own(embedded, client):
    notes = cached(create(embedded), client)
    notes.add(ids="1", embeddings=ORIGIN, metadatas={"x": 1})
    for _ in range(2):
        first, second = notes.query(query_embeddings=[ORIGIN, ORIGIN])["metadatas"]
        first[0]["x"] = 2
        assert second == [{"x": 1}]


def test_a_batch_too_large_for_one_message_is_stored_in_parts(embedded, client, searches, caplog):
    plain = create(embedded)
    ids = [str(n) for n in range(10)]
    places = [[float(n), 0.0] for n in range(10)]
    plain.add(ids=ids, embeddings=places, uris=[id * 100_000 for id in ids])
    notes, asked = cached(plain, client), searches(plain)
    batch = [[n + 0.1, 0.0] for n in range(6)]
    notes.query(query_embeddings=batch, n_results=1)
    assert notes.query(query_embeddings=batch, n_results=1)["ids"] == [[id] for id in ids[:6]]
    assert len(asked) == 1 and warnings(caplog) == []


def test_async_batches_that_overlap_all_get_their_rows(awaited, async_client):
    plain = line(awaited)
    notes = cached(plain, async_client).handle
    points = [[n + 0.1, 0.0] for n in range(1, 9)]
    batches = [points, points[::-1], points[2:], points[:1], points[:1]]

    async def all_at_once():
        return await asyncio.gather(*(notes.query(batch, n_results=1) for batch in batches))

    for batch, result in zip(batches, awaited.loop.run_until_complete(all_at_once()), strict=True):
        assert result["ids"] == [[str(int(x))] for x, _ in batch]


def test_every_collection_of_a_cached_client_is_cached(database, client):
    chroma = cached(database, client)
    notes = line(chroma)
    handles = [
        chroma.get_collection(notes.name, embedding_function=None),
        chroma.get_or_create_collection(notes.name, embedding_function=None),
        *(each for each in chroma.list_collections() if each.name == notes.name),
    ]
    assert len(handles) == 3 and nearest(notes) == ["1", "2"]
    for place, handle in enumerate(handles, 1):
        handle.delete(ids=[str(place)])
        assert nearest(notes) == nearest(handle) == [str(place + 1), str(place + 2)]
    assert hits(client) == 6


def test_a_cached_client_passes_for_chromas_own(embedded, client):
    chroma = cached(cached(embedded, client))
    assert isinstance(chroma, chromadb.ClientAPI) and isinstance(chroma, type(embedded))
    assert chroma.get_max_batch_size() == embedded.get_max_batch_size()
    assert chroma.tenant == embedded.tenant
    notes = line(copy.deepcopy({"client": chroma})["client"])
    assert type(notes) is chromadb.Collection
    assert nearest(notes) == nearest(notes) and hits(client) == 1


def test_async_handles_can_be_copied_and_pickled_as_chromas_own_can(awaited, client):
    def pickled(handle):
        return pickle.loads(pickle.dumps(handle))

    chroma = cached(awaited, client)
    notes = line(chroma)
    assert nearest(notes) == ["1", "2"]
    twins = [Awaited(twin(notes.handle), notes.loop) for twin in (copy.deepcopy, pickled)]
    other = Awaited(pickled(chroma.handle), chroma.loop)
    twins.append(other.get_collection(notes.name, embedding_function=None))
    for place, twin in enumerate(twins, 1):
        twin.delete(ids=[str(place)])
        assert nearest(notes) == nearest(twin) == [str(place + 1), str(place + 2)]
    assert hits(client) == 6


def test_a_fork_is_cached_and_its_writes_are_heard(embedded, client, monkeypatch):
    """Only Chroma Cloud can fork, so another collection stands for the new one."""
    plain, other = line(embedded), line(embedded)
    monkeypatch.setattr(plain._client, "_fork", lambda **_: other._model)
    fork, reader = cached(plain, client).fork("fork"), cached(other, client)
    assert nearest(reader) == ["1", "2"]
    fork.delete(ids=["1"])
    assert nearest(reader) == nearest(fork) == ["2", "3"] and hits(client) == 2


@pytest.fixture
def patient_defaults(monkeypatch):
    """On a busy machine, a sidecar can take longer to answer than the default time-out."""
    for constructor in (Client.__init__, Client.local.__func__):
        monkeypatch.setitem(constructor.__kwdefaults__, "timeout", PATIENCE)


@pytest.mark.usefixtures("patient_defaults")
def test_with_no_client_given_the_local_sidecar_is_used(embedded, searches):
    plain = line(embedded)
    asked = searches(plain)
    assert nearest(cached(plain)) == ["1", "2"]
    cached(embedded).get_collection(plain.name, embedding_function=None).delete(ids=["1"])
    assert nearest(cached(plain)) == ["2", "3"] and len(asked) == 1
    with Client.local() as local:
        assert hits(local) == 1


@pytest.mark.usefixtures("patient_defaults")
def test_the_default_client_obeys_the_address_and_the_switch(
    embedded, client, sidecar, monkeypatch
):
    plain = line(embedded)
    monkeypatch.setenv("CSTP_QUERY_CACHE_ADDRESS", sidecar.address)
    nearest(cached(plain))
    assert client.metrics()["misses"] == 1
    monkeypatch.setenv("CSTP_QUERY_CACHE", "off")
    assert cached(plain) is plain and cached(embedded) is embedded


def test_collections_that_are_renamed_deleted_and_made_again(database, client):
    chroma = cached(database, client)
    old = line(chroma)
    first_name, second_name = old.name, new_name()
    query = {"query_embeddings": ORIGIN, "n_results": 2}
    assert nearest(old) == ["1", "2"]

    old.modify(name=second_name)
    assert nearest(chroma.get_collection(second_name, embedding_function=None)) == ["1", "2"]
    assert hits(client) == 1
    assert nearest(create(chroma, name=first_name)) == []

    plain = database.get_collection(second_name, embedding_function=None)
    chroma.delete_collection(second_name)
    assert same(old, plain, **query) is None
    with pytest.raises(ChromaError):
        chroma.delete_collection(second_name)

    new = create(chroma, name=second_name)
    assert nearest(new) == []
    new.add(ids="new", embeddings=ORIGIN)
    assert nearest(new) == ["new"]
    assert same(old, plain, **query) is None


def test_a_reset_drops_the_searches(tmp_path, client):
    database = chromadb.PersistentClient(str(tmp_path), settings(allow_reset=True))
    plain = line(database)
    notes = cached(plain, client)
    assert nearest(notes) == ["1", "2"]
    cached(database, client).reset()
    assert same(notes, plain, query_embeddings=ORIGIN, n_results=2) is None


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_new_index_settings_drop_the_searches(embedded, client):
    notes = cached(line(embedded), client)
    nearest(notes)
    notes.modify(configuration={"hnsw": {"ef_search": 500}})
    assert nearest(notes) == ["1", "2"] and hits(client) == 0


@pytest.mark.parametrize(
    "new", [{"rerank": True}, {"where": {"x": {"$near": 1}}}, {"include": ["scores"]}]
)
def test_a_search_that_we_do_not_understand_is_sent_unchanged(embedded, client, monkeypatch, new):
    plain, sent = line(embedded), []
    monkeypatch.setattr(plain._client, "_query", lambda **call: sent.append(call) or "its result")
    call = {"collection_id": plain.id, "query_embeddings": [ORIGIN], "n_results": 2, "include": []}
    for _ in range(2):
        assert cached(plain, client)._client._query(**call | new) == "its result"
    assert sent == [call | new] * 2


def test_a_write_that_we_do_not_understand_drops_the_searches(embedded, client, monkeypatch):
    plain = line(embedded)
    notes = cached(plain, client)
    assert nearest(notes) == ["1", "2"]
    monkeypatch.setattr(plain._client, "_prune", lambda **_: plain.delete(["1"]), raising=False)
    notes._client._prune(collection_id=plain.id)
    assert nearest(notes) == ["2", "3"]


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        *(({"recall": bad}, ValueError, "over 0 and at most 1") for bad in (0, -1, 99, np.nan)),
        *(({"recall": bad}, TypeError, "recall must be a number") for bad in ("0.99", True)),
        ({"ttl": "10m"}, TypeError, "ttl must be a number of seconds"),
        ({"model": "mini"}, TypeError, "name the model for each"),
        ({"model": ""}, TypeError, "model must be a name"),
        ({"client": "127.0.0.1:8101"}, TypeError, "Client or AsyncClient, not str"),
    ],
)
def test_a_bad_argument_is_named(embedded, client, arguments, error, cause):
    with pytest.raises(error, match=cause):
        cached(embedded, **{"client": client} | arguments)


def test_only_chromas_objects_can_be_wrapped(client):
    with pytest.raises(TypeError, match="client or collection, not str"):
        cached("notes", client)

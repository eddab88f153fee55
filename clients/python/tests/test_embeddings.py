"""The wrapper for functions that embed a batch of texts."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import PATIENCE, until, warnings
from cstp_cache import CacheError, Client, _api
from cstp_cache.embeddings import cached_embeddings


def lengths(texts):
    return [[float(len(text)), 0.1] for text in texts]


def wrapped(client, function=lengths, model="mini", kind="query", **options):
    """The cached function, and the list of the batches that reached `function`."""
    batches = []

    def embed(texts, **more):
        batches.append(texts)
        return function(texts, **more)

    return cached_embeddings(embed, client, model=model, kind=kind, **options), batches


def test_only_new_texts_are_sent_and_the_order_is_kept(client):
    embed, batches = wrapped(client)
    for texts in (["a", "bb"], ["ccc", "a", "dddd", "ccc", "bb"], ["dddd"], ["e"], ["e", "a"]):
        assert embed(texts) == lengths(texts)
    assert batches == [["a", "bb"], ["ccc", "dddd"], ["e"]]


def test_texts_are_matched_exactly(client):
    embed, batches = wrapped(client)
    texts = ["café", "Café", "cafe\u0301", "café ", "", "\0", "\ud83d\ude00", "😀", "x" * 500_000]
    for text in texts:
        embed([text])
    assert embed(texts=texts) == lengths(texts)
    assert batches == [[text] for text in texts]


def test_models_and_kinds_never_share(client):
    for place, (model, kind) in enumerate([("a", "query"), ("a", "document"), ("b", "query")]):
        embed, _ = wrapped(client, lambda texts, n=place: [[float(n)]] * len(texts), model, kind)
        assert embed(["x", "y"]) == [[place], [place]] and embed(["x"]) == [[place]]


@pytest.mark.parametrize(
    "shape",
    [
        lambda rows: rows.tolist(),
        lambda rows: rows.astype("f4").tolist(),
        lambda rows: list(rows.astype("f4")),
        lambda rows: rows,
        lambda rows: rows.astype("f2"),
        lambda rows: rows.astype("i1"),
    ],
)
def test_a_hit_has_the_embedders_own_type_and_numbers(client, shape):
    def function(texts):
        return shape(np.array(lengths(texts)))

    embed, batches = wrapped(client, function)
    for texts in (["a", "bb"], ["a", "bb"], ["ccc", "a", "a"], ["a"]):
        ours, theirs = embed(texts), function(texts)
        assert type(ours) is type(theirs) and type(ours[0]) is type(theirs[0])
        np.testing.assert_array_equal(ours, theirs, strict=True)
        ours[-1][0] = 99
        assert [vector[0] for vector in ours].count(99) == 1
    assert len(batches) == 2


@pytest.mark.parametrize(
    "result", [None, [[1.0]], {"data": []}, [[], []], [[float("nan")], [1.0]], [{1: 0.5}, {}]]
)
def test_a_result_that_is_no_list_of_vectors_is_returned_and_not_kept(client, caplog, result):
    embed, batches = wrapped(client, lambda texts: result)
    assert embed(["a", "b"]) is result and embed(["a", "b"]) is result
    assert len(batches) == 2 and len(warnings(caplog)) == 1


def test_a_call_that_is_no_list_of_texts_goes_to_the_embedder_unchanged(client):
    embed, batches = wrapped(client, lambda texts, **more: [texts, more])
    for given in ("one text", [], ["a", b"image"], None):
        assert embed(given) == [given, {}]
    assert embed(["a"], dimensions=8) == [["a"], {"dimensions": 8}]
    assert len(batches) == 5 and client.metrics()["misses"] == 0


def test_strings_in_another_parameter_are_not_taken_for_the_texts(client):
    def function(texts=None, images=None):
        return lengths(texts) if texts else [[0.0, 0.0] for _ in images]

    embed = cached_embeddings(function, client, model="clip", kind="query")
    assert embed(images=["cat.png"]) == [[0.0, 0.0]]
    assert embed(texts=["cat.png"]) == embed(["cat.png"]) == lengths(["cat.png"])
    assert embed(images=["cat.png"]) == [[0.0, 0.0]] and client.metrics()["hits"] == 1


def test_a_failure_reaches_the_caller_and_frees_the_texts(client):
    failures = [OSError("429")]

    def flaky(texts):
        if failures:
            raise failures.pop()
        return lengths(texts)

    embed, batches = wrapped(client, flaky)
    with pytest.raises(OSError, match="429"):
        embed(["a", "b"])
    assert embed(["a", "b"]) == embed(["a", "b"]) and len(batches) == 2


def test_a_long_list_of_large_vectors_is_cached_in_parts(serve):
    with Client(serve("--max=2000").address, timeout=PATIENCE) as client:
        embed, batches = wrapped(client, lambda texts: np.outer(list(map(int, texts)), [1.0] * 768))
        texts = [str(n) for n in range(1100)]
        for _ in range(2):
            assert embed(texts)[:, -1].tolist() == list(range(1100))
    assert list(map(len, batches)) == [1024, 76]


def test_two_callers_of_one_text_embed_it_once(client):
    release = threading.Event()
    embed, batches = wrapped(client, lambda texts: release.wait(PATIENCE) and lengths(texts))
    with ThreadPoolExecutor() as pool:
        calls = [pool.submit(embed, ["a"]) for _ in range(2)]
        until(lambda: batches)
        # A batch does not wait for the text that is being embedded.
        batch = pool.submit(embed, ["a", "b"])
        until(lambda: len(batches) == 2)
        release.set()
    assert [call.result() for call in calls] == [lengths("a")] * 2
    assert batch.result() == lengths("ab") and batches == [["a"], ["a", "b"]]


def test_an_async_function(async_client):
    batches = []

    async def function(texts):
        batches.append(texts)
        await asyncio.sleep(0)
        return lengths(texts)

    embed = cached_embeddings(function, async_client, model="mini", kind="document")
    for texts in (["a"], ["bb", "a", "ccc"], ["ccc", "bb"]):
        assert asyncio.run(embed(texts)) == lengths(texts)
    assert batches == [["a"], ["bb", "ccc"]]


def test_the_sidecar_may_die_while_the_embedder_works(sidecar, client):
    embed, batches = wrapped(client, lambda texts: sidecar.stop() or lengths(texts))
    for texts in (["a", "bb"], ["a", "bb"], ["a"]):
        assert embed(texts) == lengths(texts)
    assert len(batches) == 3


def test_an_invalid_lookup_fails_its_batch_and_leaves_no_lease(client):
    def look_up(*lookups):
        request = _api.LOOKUP_MANY.request(lookups=lookups)
        return client._session.transport.call(_api.Rpc(_api.LOOKUP_MANY, request, PATIENCE))

    good = {"namespace": "things", "wait_ms": 100}
    with pytest.raises(CacheError, match="params_json"):
        look_up(good, {"namespace": "things", "params_json": b"["})
    with pytest.raises(CacheError, match="at most 1024"):
        look_up(*[good] * 1025)
    assert look_up(good).results[0].lease


@pytest.mark.parametrize(
    ("embed", "options", "cause"),
    [
        (lengths, {"model": "mini"}, 'kind must be "query" or "document"'),
        (lengths, {"model": "", "kind": "query"}, "model must be a name"),
        (lengths, {"model": "mini", "kind": "query", "ttl": "1d"}, "ttl must be a number"),
        ("mini", {"model": "mini"}, "takes a function"),
    ],
)
def test_a_bad_argument_is_named(client, embed, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        cached_embeddings(embed, client, **options)

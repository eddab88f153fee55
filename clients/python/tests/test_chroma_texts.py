"""`query_texts` are embedded once, and never by the wrong model."""

import numpy as np
import pytest
from chroma_support import VERSION, Letters, cached, create, same
from chromadb.utils import embedding_functions
from conftest import warnings
from cstp_cache.embeddings._cache import InProcessCache


class Scaled(Letters):
    """Says which model it is."""

    def __init__(self, model_name="1"):
        super().__init__()
        self.model_name = model_name

    def __call__(self, input):
        return [vector * int(self.model_name) for vector in super().__call__(input)]

    @staticmethod
    def name():
        return "scaled"

    def get_config(self):
        return {"model_name": self.model_name}

    @staticmethod
    def build_from_config(config):
        return Scaled(**config)


class Nameless(embedding_functions.EmbeddingFunction):
    def __init__(self, scale):
        self.scale, self.batches = scale, []

    def __call__(self, input):
        self.batches.append(list(input))
        return [np.array([len(text) * self.scale, 0], np.float32) for text in input]


def filled(database, function):
    plain = create(database, function=function)
    plain.add(ids=[str(n) for n in range(10)], embeddings=[[float(n), 0.0] for n in range(10)])
    return plain


def first(collection, text):
    return collection.query(query_texts=text, n_results=1)["ids"][0][0]


def test_only_new_texts_are_embedded_and_each_exactly(database, client):
    function = Letters()
    notes = cached(filled(database, function), client)
    assert first(notes, "aa") == first(notes, "aa") == "2"
    found = notes.query(query_texts=["a", "aa", "AA", "a", "aa "], n_results=1)["ids"]
    assert found == [["1"], ["2"], ["0"], ["1"], ["2"]]
    assert function.batches == [["aa"], ["a", "AA", "aa "]]


def test_a_batch_of_known_texts_is_two_calls_to_the_sidecar(embedded, client, rpcs):
    notes, texts = cached(filled(embedded, Scaled()), client), ["a" * n for n in range(20)]
    notes.query(query_texts=texts)
    rpcs.clear()
    notes.query(query_texts=texts)
    assert rpcs == ["LookupMany", "LookupSearches"]


def test_one_objects_newest_embeddings_stay_in_the_process(embedded, client, rpcs, monkeypatch):
    monkeypatch.setattr(InProcessCache, "MAX_VECTORS", 2)
    function = Letters()
    notes = cached(filled(embedded, function), client)
    for text in ("a", "aa", "a", "aaa", "aa", "a"):
        assert first(notes, text) == str(len(text))
    assert function.batches == [["a"], ["aa"], ["aaa"], ["a"]]
    assert set(rpcs) == {"LookupSearch", "StoreSearch"}


def test_functions_share_embeddings_only_if_they_name_one_model(embedded, client):
    functions = [Scaled("1"), Scaled("1"), Scaled("2"), Letters(), Letters()]
    found = [first(cached(filled(embedded, function), client), "aa") for function in functions]
    assert found == ["2", "2", "4", "2", "2"]
    assert [len(function.batches) for function in functions] == [1, 0, 1, 1, 1]


def test_a_subclass_may_have_settings_that_its_configuration_leaves_out(embedded, client):
    class Prefixed(Scaled):
        def __init__(self, prefix):
            super().__init__()
            self.prefix = prefix

        def __call__(self, input):
            return super().__call__([self.prefix + text for text in input])

    for prefix, nearest in (("a", "3"), ("aa", "4")):
        assert first(cached(filled(embedded, Prefixed(prefix)), client), "aa") == nearest


def test_a_function_that_changes_its_model_is_asked_again(embedded, client):
    function = Scaled("1")
    notes = cached(filled(embedded, function), client)
    assert first(notes, "aa") == "2"
    function.model_name = "3"
    assert first(notes, "aa") == "6"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_function_that_says_nothing_is_cached_only_under_the_users_name(embedded, client, caplog):
    function = Nameless(1)
    plain = filled(embedded, function)
    notes = cached(plain, client)
    assert first(notes, "aa") == "2"
    function.scale = 2
    assert first(notes, "aa") == "4"
    [warning] = warnings(caplog)
    assert "Nameless does not say which model" in warning and "model=" in warning

    function.batches.clear()
    for name in ("double", "double", "twice"):
        assert first(cached(plain, client, model=name), "aa") == "4"
    assert len(function.batches) == 2


def test_chromas_default_model_is_known(embedded, client, monkeypatch):
    batches = []

    def embed(_, input):
        batches.append(input)
        return [np.array([len(text), 0], np.float32) for text in input]

    # The real model would be downloaded.
    monkeypatch.setattr(embedding_functions.ONNXMiniLM_L6_V2, "__call__", embed)
    name = filled(embedded, embedding_functions.DefaultEmbeddingFunction()).name
    for _ in range(2):
        assert first(cached(embedded, client).get_collection(name), "aaa") == "3"
    assert batches == [["aaa"]]


def test_a_function_that_is_stored_with_the_collection_is_not_taken_for_the_default(
    embedded, client, monkeypatch
):
    def default(_, input):
        return [np.zeros(2, np.float32) for _ in input]

    monkeypatch.setattr(embedding_functions.ONNXMiniLM_L6_V2, "__call__", default)
    monkeypatch.setitem(embedding_functions.known_embedding_functions, "scaled", Scaled)
    for function in (embedding_functions.DefaultEmbeddingFunction(), Scaled("2"), Scaled("3")):
        plain = embedded.get_collection(filled(embedded, function).name)
        assert same(cached(plain, client), plain, query_texts="aa", n_results=1)


def test_a_querys_embedding_is_never_a_documents(embedded, client):
    class Asymmetric(Scaled):
        def embed_query(self, input):
            return [vector + np.float32(0.25) for vector in self(input)]

    plain = create(embedded, function=Asymmetric())
    notes = cached(plain, client)
    notes.query(query_texts="aa")
    notes.add(ids="1", documents="aa")
    assert plain.get(include=["embeddings"])["embeddings"].tolist() == [[2, 0]]
    [[distance]] = same(notes, plain, query_texts="aa")["distances"]
    # Older releases embed queries as they do documents.
    assert distance == (0.125 if VERSION >= (1, 1) else 0)


def test_the_functions_error_reaches_the_caller(embedded, client):
    function = Scaled("not a number")
    plain = filled(embedded, function)
    assert same(cached(plain, client), plain, query_texts=["a", "b"]) is None

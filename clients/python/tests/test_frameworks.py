"""The real Chroma stores of LangChain and LlamaIndex give the same results with the cache."""

import asyncio
import copy
import pickle
import random

import pytest
from chroma_support import EXHAUSTIVE, cached, new_name
from conftest import warnings
from cstp_cache.embeddings import cached_embeddings
from langchain_chroma import Chroma
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from llama_index.core import VectorStoreIndex
from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.schema import TextNode
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters
from llama_index.vector_stores.chroma import ChromaVectorStore
from pydantic import Field

TEXTS = [f"note number {n}" for n in range(30)]
#: It is also a note, so mixing up the two kinds of embedding would change the results.
QUESTION = TEXTS[3]


def vector(kind, text, calls):
    calls.append((kind, text))
    rng = random.Random(kind + text)
    return [rng.gauss(0, 1) for _ in range(8)]


class LangChainModel(Embeddings):
    def __init__(self):
        self.calls = []

    def embed_documents(self, texts):
        return [vector("document", text, self.calls) for text in texts]

    def embed_query(self, text):
        return vector("query", text, self.calls)


class LlamaIndexModel(BaseEmbedding):
    calls: list = Field(default_factory=list)

    def _get_text_embedding(self, text):
        return vector("document", text, self.calls)

    def _get_query_embedding(self, query):
        return vector("query", query, self.calls)

    async def _aget_query_embedding(self, query):
        return self._get_query_embedding(query)


@pytest.fixture(autouse=True)
def _no_tracing(monkeypatch):
    monkeypatch.setenv("LANGSMITH_TRACING", "false")


@pytest.fixture(params=["embedded", "remote"])
def database(request):
    return request.getfixturevalue(request.param)


def scored(pairs):
    return [(item, pytest.approx(score, abs=1e-3)) for item, score in pairs]


def test_langchain(database, client, searches, caplog):
    model, name = LangChainModel(), new_name()
    embeddings = cached_embeddings(model, client, model="mini")
    options = {"collection_metadata": {"hnsw:space": "cosine", **EXHAUSTIVE}}
    ours = Chroma(name, embeddings, client=cached(database, client), **options)
    theirs = Chroma(new_name(), LangChainModel(), client=database, **options)

    def answers(store):
        return [
            store.similarity_search_with_score(QUESTION),
            store.similarity_search_with_score(QUESTION, k=3, filter={"odd": True}),
            store.similarity_search_with_score(QUESTION, where_document={"$contains": "1"}),
            [(row, 0) for row in store.max_marginal_relevance_search(QUESTION, k=3, fetch_k=8)],
            [(row, 0) for row in asyncio.run(store.as_retriever().ainvoke(QUESTION))],
        ]

    def change(method, *args, **kwargs):
        for store in (ours, theirs):
            getattr(store, method)(*args, **kwargs)
        expected = answers(theirs)
        assert answers(ours) == list(map(scored, expected))
        return [row.id for row, _ in expected[0]]

    metadatas = [{"odd": n % 2 == 1} for n in range(len(TEXTS))]
    ids = change("add_texts", TEXTS, metadatas, ids=[str(n) for n in range(len(TEXTS))])
    change("update_document", ids[0], Document("another text", metadata={"odd": True}))
    change("delete", ids=[ids[1]])
    change("add_documents", [Document(TEXTS[0], id="again"), Document("new", id="new")])
    assert len(model.calls) == len(set(model.calls)), "no text was embedded twice"

    asked = searches(database.get_collection(name))
    model.calls.clear()
    assert all(answers(ours)) and model.calls == asked == []
    assert change("reset_collection") == []
    assert warnings(caplog) == []


def test_llama_index(database, client, searches, caplog):
    def index_on(chroma, model):
        collection = chroma.get_or_create_collection(new_name(), metadata=EXHAUSTIVE)
        return VectorStoreIndex.from_vector_store(ChromaVectorStore(collection), model)

    model = LlamaIndexModel(embed_batch_size=7)
    embeddings = cached_embeddings(model, client, model="mini")
    assert isinstance(embeddings, BaseEmbedding) and embeddings.embed_batch_size == 7
    ours = index_on(cached(database, client), embeddings)
    theirs = index_on(database, LlamaIndexModel())

    def answers(index):
        odd = MetadataFilters(filters=[MetadataFilter(key="odd", value=1)])
        results = [
            index.as_retriever(similarity_top_k=4).retrieve(QUESTION),
            index.as_retriever(filters=odd).retrieve(QUESTION),
            asyncio.run(index.as_retriever().aretrieve(QUESTION)),
        ]
        return [[((n.id_, n.text, n.metadata), n.score) for n in nodes] for nodes in results]

    def change(action):
        action(ours)
        action(theirs)
        expected = answers(theirs)
        assert answers(ours) == list(map(scored, expected))
        return [id for (id, _, _), _ in expected[0]]

    def nodes(texts):
        return [TextNode(id_=id, text=text, metadata={"odd": len(id) % 2}) for id, text in texts]

    ids = change(lambda index: index.insert_nodes(nodes((str(n), t) for n, t in enumerate(TEXTS))))
    assert ids[0] not in change(lambda index: index.delete_nodes([ids[0]]))
    # LlamaIndex updates a node by deleting it and adding it again.
    change(lambda index: index.insert_nodes(nodes([(ids[0], "another text")])))
    assert len(model.calls) == len(set(model.calls)), "no text was embedded twice"

    asked = searches(database.get_collection(ours.vector_store.client.name))
    model.calls.clear()
    assert all(answers(ours)) and model.calls == asked == []
    assert warnings(caplog) == []


def test_a_llama_index_model_keeps_its_own_public_method(client, caplog):
    class Prefixed(LlamaIndexModel):
        def get_query_embedding(self, query):
            return super().get_query_embedding(f"query: {query}")

    embeddings = cached_embeddings(Prefixed(), client, model="e5")
    assert embeddings.get_query_embedding("a") == vector("query", "query: a", [])
    [warning] = warnings(caplog)
    assert "get_query_embedding" in warning


@pytest.mark.parametrize(
    ("model", "method"),
    [(LangChainModel, "embed_query"), (LlamaIndexModel, "get_query_embedding")],
)
def test_a_copy_of_the_embeddings_is_cached_too(client, model, method):
    """Frameworks copy their settings, and pickle their models for worker processes."""
    embeddings = cached_embeddings(model(), client, model="mini")
    for each in (embeddings, copy.deepcopy(embeddings), pickle.loads(pickle.dumps(embeddings))):
        assert getattr(each, method)(QUESTION) == vector("query", QUESTION, [])
    assert client.metrics()["hits"] == 2

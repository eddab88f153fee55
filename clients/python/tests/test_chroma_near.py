"""Near hits, through the Chroma adapter."""

import numpy as np
import pytest
from chroma_support import cached, create
from chromadb.errors import ChromaError
from conftest import PATIENCE, warnings
from cstp_cache import Client
from cstp_cache.chroma import near_hits

K = 5


@pytest.fixture
def client(serve):
    with Client(serve("--max=1000").address, timeout=PATIENCE, max_wait=PATIENCE) as client:
        yield client


class Topics:
    """Rows and questions in a few clusters, so that questions are similar but never equal."""

    def __init__(self, database):
        self.rng = np.random.default_rng(1)
        self.centres = self.rng.normal(size=(5, 16))
        self.plain = create(database)
        rows = self.points(400, spread=0.5)
        self.plain.add(ids=[str(n) for n in range(len(rows))], embeddings=rows)

    def points(self, count, spread=0.1):
        centres = self.centres[self.rng.integers(len(self.centres), size=count)]
        return (centres + self.rng.normal(0, spread, centres.shape)).astype(np.float32)


def test_similar_questions_hit_and_say_so(database, client, searches, caplog):
    topics = Topics(database)
    notes = cached(topics.plain, client, recall=0.95)
    asked, recalls = searches(topics.plain), []
    for turn in range(120):
        batch = topics.points(1 + turn % 4)
        notes.upsert(ids="moving", embeddings=batch[0] + 0.01)
        asked.clear()
        result = notes.query(query_embeddings=batch, n_results=K)
        near = near_hits(result)
        assert near.count(False) == sum(len(call["query_embeddings"]) for call in asked)
        assert result["ids"][0][0] == "moving", "a row that was just written is never missing"

        own = topics.plain.query(query_embeddings=batch, n_results=400)
        for at in np.flatnonzero(near):
            true = dict(zip(own["ids"][at], own["distances"][at], strict=True))
            ids = result["ids"][at]
            np.testing.assert_allclose(result["distances"][at], [true[id] for id in ids], atol=1e-3)
            recalls.append(len(set(ids) & set(own["ids"][at][:K])) / K)
    assert len(recalls) > 30 and np.mean(recalls) >= 0.95
    assert warnings(caplog) == []


@pytest.mark.parametrize("options", [{}, {"recall": 1}])
def test_without_a_recall_only_the_same_vector_hits(embedded, client, searches, options):
    topics = Topics(embedded)
    warm = cached(topics.plain, client, recall=0.9)
    assert sum(near_hits(warm.query(point, n_results=K))[0] for point in topics.points(300))
    notes, asked = cached(topics.plain, client, **options), searches(topics.plain)
    for point in topics.points(20):
        for _ in range(2):
            assert near_hits(notes.query(point, n_results=K)) == [False]
    assert len(asked) == 20


def test_where_nothing_is_similar_lookups_are_skipped_but_repeats_hit(embedded, client, rpcs):
    rng, plain = np.random.default_rng(1), create(embedded)
    plain.add(ids=[str(n) for n in range(2000)], embeddings=rng.normal(size=(2000, 64)))
    notes, questions = cached(plain, client, recall=0.999), rng.normal(size=(600, 64))
    for question in questions:
        notes.query(question, include=[])
    assert rpcs.count("LookupSearch") < len(questions) * 0.9
    before = client.metrics()["hits"]
    for _ in range(2):
        notes.query(questions[-1], include=[])
    assert client.metrics()["hits"] > before


def test_a_vector_of_another_length_gets_chromas_error(embedded, client):
    topics = Topics(embedded)
    notes = cached(topics.plain, client, recall=0.99)
    notes.query(topics.points(1))
    with pytest.raises(ChromaError, match="dimension of 16, got 2"):
        notes.query([1.0, 2.0])

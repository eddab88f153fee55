from .embeddings.factory import get_embedding_provider
from .storage import ListQuery
from .storage.factory import get_decision_store
from .vectordb.factory import get_vector_store


async def query_decisions(query, n_results=10, category=None):
    await get_vector_store().get_collection_id()
    embedding = await get_embedding_provider().embed(query)
    where = {"category": category} if category else None
    rows = await get_vector_store().query(embedding=embedding, n_results=n_results, where=where)
    return [{"id": row.id, "distance": row.distance, **row.metadata} for row in rows]


async def load_all_decisions(category=None):
    return (await get_decision_store().list(ListQuery(10_000, category=category))).decisions

import os
from datetime import datetime, timezone
from types import SimpleNamespace

from .embeddings.factory import get_embedding_provider
from .storage.factory import get_decision_store
from .vectordb.factory import get_vector_store


class RecordDecisionRequest(SimpleNamespace):
    @classmethod
    def from_dict(cls, data, agent_id=None):
        return cls(**{"bridge": None, "tags": [], "confidence": 0.5, "status": "pending", **data})


def build_embedding_text(request):
    return f"Decision: {request.decision}\n{request.category} {request.tags} {request.bridge}"


async def record_decision(request):
    id = os.urandom(4).hex()
    now = datetime.now(timezone.utc).isoformat()
    await get_decision_store().save(id, {"id": id, "created_at": now, **vars(request)})
    return {"id": id, "indexed": await index(id)}


async def index(id):
    row = await get_decision_store().get(id)
    text = build_embedding_text(RecordDecisionRequest(**row))
    try:
        embedding = await get_embedding_provider().embed(text)
    except OSError:
        return False
    metadata = {"title": row["decision"], "category": row["category"], "status": row["status"]}
    return await get_vector_store().upsert(id, text, embedding, metadata)

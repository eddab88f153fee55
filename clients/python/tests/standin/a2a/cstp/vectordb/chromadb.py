"""As in the real server, each request builds a client, and Chroma's errors are hidden."""

import os

import httpx

from . import VectorResult, VectorStore


class ChromaDBStore(VectorStore):
    def __init__(self, url=None, collection=None):
        self._url = url or os.environ["CHROMA_URL"]
        self._collection_name = collection or os.environ["CHROMA_COLLECTION"]
        self._collection_id = None

    @property
    def _base(self):
        return f"{self._url}/api/v2/tenants/default_tenant/databases/default_database"

    async def _request(self, method, url, data=None):
        async with httpx.AsyncClient(timeout=30.0) as client:
            response = await client.request(method, url, json=data)
        return response.status_code, response.json()

    async def _post(self, operation, **body):
        url = f"{self._base}/collections/{await self.get_collection_id()}/{operation}"
        status, answer = await self._request("POST", url, body)
        return answer if status in (200, 201) else None

    async def initialize(self):
        await self.get_collection_id()

    async def get_collection_id(self):
        if self._collection_id is None:
            asked = {"name": self._collection_name, "get_or_create": True}
            _, collection = await self._request("POST", f"{self._base}/collections", asked)
            self._collection_id = collection["id"]
        return self._collection_id

    async def upsert(self, doc_id, document, embedding, metadata):
        row = {"documents": [document], "embeddings": [embedding], "metadatas": [metadata]}
        for operation in ("upsert", "add"):
            if await self._post(operation, ids=[doc_id], **row) is not None:
                return True
        return False

    async def query(self, embedding, n_results=10, where=None):
        found = await self._post(
            "query", query_embeddings=[embedding], n_results=n_results, where=where
        )
        if found is None:
            return []
        columns = (found[name][0] for name in ("ids", "documents", "metadatas", "distances"))
        return [VectorResult(*row) for row in zip(*columns, strict=True)]

    async def delete(self, ids):
        return await self._post("delete", ids=ids) is not None

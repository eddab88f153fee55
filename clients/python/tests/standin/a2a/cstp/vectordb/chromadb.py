import json
import urllib.request

from . import VectorResult, VectorStore


class ChromaDBStore(VectorStore):
    def __init__(self, url, collection):
        self._base = f"{url}/api/v2/tenants/default_tenant/databases/default_database"
        self._name, self._collection_id = collection, None

    def _post(self, path, **body):
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(self._base + path, json.dumps(body).encode(), headers)
        with urllib.request.urlopen(request) as reply:
            return json.load(reply)

    async def initialize(self):
        self._collection_id = self._post("/collections", name=self._name, get_or_create=True)["id"]

    async def upsert(self, doc_id, document, embedding, metadata):
        row = {"documents": [document], "embeddings": [embedding], "metadatas": [metadata]}
        self._post(f"/collections/{self._collection_id}/upsert", ids=[doc_id], **row)
        return True

    async def query(self, embedding, n_results=10, where=None):
        asked = {"query_embeddings": [embedding], "n_results": n_results, "where": where}
        found = self._post(f"/collections/{self._collection_id}/query", **asked)
        columns = (found[name][0] for name in ("ids", "documents", "metadatas", "distances"))
        return [VectorResult(*row) for row in zip(*columns, strict=True)]

    async def delete(self, ids):
        self._post(f"/collections/{self._collection_id}/delete", ids=ids)
        return True

"""What the fragments in docs/vector.md take for granted."""

from types import SimpleNamespace

import chromadb
from langchain_chroma import Chroma  # noqa: F401
from langchain_core.embeddings import DeterministicFakeEmbedding
from llama_index.vector_stores.chroma import ChromaVectorStore  # noqa: F401

embeddings = DeterministicFakeEmbedding(size=8)
encoder = SimpleNamespace(encode=embeddings.embed_documents)
question = embeddings.embed_query("Has my card been sent?")
chroma_client = chromadb.EphemeralClient()
collection = chroma_client.create_collection("cards")
collection.add(ids="post", embeddings=embeddings.embed_query("Your card is in the post."))

"""What the fragment in docs/near-hits.md takes for granted."""

import chromadb

question = [0.9, 0.9]
collection = chromadb.EphemeralClient().create_collection("drinks")
collection.add(ids="tea", embeddings=[0.9, 0.2])

"""A Chroma search that is still answered from the cache after a write, and is right.

Install this project with its `chroma` extra, then run `python examples/chroma_search.py`. The local
sidecar starts by itself.
"""

import chromadb
from chromadb.config import Settings
from cstp_cache import Client
from cstp_cache.chroma import cached

# `cached` would use the local sidecar anyway. We hold a client only to read the count of hits.
cache = Client.local()
database = chromadb.EphemeralClient(Settings(anonymized_telemetry=False))
plain = database.create_collection("drinks", embedding_function=None)
drinks = cached(plain, cache)

# Each vector says how hot and how sweet a drink is.
HOT_AND_SWEET = [0.9, 0.9]


def search(title: str) -> None:
    hits = cache.metrics()["hits"]
    found = drinks.query(query_embeddings=HOT_AND_SWEET, n_results=2)["ids"][0]
    outcome = "hit" if cache.metrics()["hits"] > hits else "miss"
    own = plain.query(query_embeddings=HOT_AND_SWEET, n_results=2)["ids"][0]
    print(f"{title}: {outcome}, {found}; Chroma itself says {own}")


def main() -> None:
    for name, vector in {"tea": [0.9, 0.2], "lemonade": [0.1, 0.8], "water": [0.2, 0.0]}.items():
        drinks.add(ids=name, embeddings=vector)
    search("At first")
    drinks.add(ids="cocoa", embeddings=[0.8, 0.9])
    search("With cocoa")
    drinks.delete(ids=["tea"])
    search("Without tea")


if __name__ == "__main__":
    main()

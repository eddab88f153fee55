"""What the fragments in docs/python.md take for granted."""

from cstp_cache import Client

cache = Client.local()
MODEL_NAME = "model-v1"


@cache.cached("products", text="query")
def search(query):
    return [query]

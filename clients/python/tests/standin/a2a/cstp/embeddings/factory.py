_provider = None


def get_embedding_provider():
    if _provider is None:
        raise ValueError("there is no embedding provider")
    return _provider


def set_embedding_provider(provider):
    global _provider
    _provider = provider

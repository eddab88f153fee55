class EmbeddingProvider:
    async def embed(self, text):
        raise NotImplementedError

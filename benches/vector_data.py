"""The collections that `vector_hit.py` searches: seeded, built once, and kept on disk."""

from pathlib import Path
from typing import Any

import chromadb
import numpy as np
from chromadb.config import Settings
from numpy.typing import NDArray

SHAPES = [(rows, dimensions) for dimensions in (384, 3072) for rows in (1_000, 10_000, 100_000)]
CATEGORIES = 5
SETTINGS = Settings(anonymized_telemetry=False)
BATCH = 1_000


def vectors(seed: int, count: int, dimensions: int) -> NDArray[np.float32]:
    """Unit vectors that vary in 32 directions only, as embeddings fill little of their space."""
    basis = np.random.default_rng(0).standard_normal((32, dimensions), np.float32)
    made = np.random.default_rng([1, seed]).standard_normal((count, 32), np.float32) @ basis
    return np.asarray(made / np.linalg.norm(made, axis=1, keepdims=True), np.float32)


def build(folder: Path, rows: int, dimensions: int) -> Path:
    """The folder of a database with the one collection "rows". A broken-off build goes on."""
    path = folder / f"{rows}x{dimensions}"
    if (path / "built").exists():
        return path
    database: Any = chromadb.PersistentClient(path, SETTINGS.model_copy())
    collection = database.get_or_create_collection(
        "rows", embedding_function=None, configuration={"hnsw": {"space": "cosine"}}
    )
    for first in range(collection.count() // BATCH * BATCH, rows, BATCH):
        numbers = range(first, first + BATCH)
        collection.add(
            ids=[f"row{n}" for n in numbers],
            embeddings=vectors(first, BATCH, dimensions),
            documents=[f"The text of row {n}. " * 10 for n in numbers],
            metadatas=[{"category": f"c{n % CATEGORIES}", "number": n} for n in numbers],
        )
    database.close()
    (path / "built").touch()
    return path

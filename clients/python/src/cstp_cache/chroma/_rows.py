"""Turns Chroma's rows into the sidecar's messages, and back.

Chroma gives rows as columns: one list of ids, one of documents, and so on. The sidecar keeps each
row's id, distance and vector, and a payload that it does not read.
"""

import struct
from typing import Any

import numpy as np
import orjson

from .._vectors import Fields, changes

#: A row's payload is a JSON list of these.
PARTS = ("documents", "metadatas", "uris")

#: The rows of one search, or of one `get`, by the names of Chroma's columns.
Columns = dict[str, Any]


def to_neighbors(columns: Columns) -> Fields:
    """A `Neighbors` message. Raises `TypeError` for rows that would not come back the same."""
    return {
        "ids": columns["ids"],
        "distances": columns["distances"],
        "payloads": _payloads(columns),
        "vectors": [pack(vector) for vector in columns.get("embeddings", ())],
    }


def from_neighbors(neighbors: Any) -> Columns:
    rows = orjson.loads(b"[%b]" % b",".join(neighbors.payloads))
    columns: Columns = {name: [row[at] for row in rows] for at, name in enumerate(PARTS)}
    columns["ids"], columns["distances"] = neighbors.ids[:], neighbors.distances[:]
    columns["embeddings"] = [np.frombuffer(v, "<f4").astype(float) for v in neighbors.vectors]
    return columns


def to_changes(ids: list[str], held: Columns) -> dict[str, Any]:
    """A `Changes` message, from the ids that a write named and those of its rows that exist."""
    vectors = map(pack, held["embeddings"])
    metadatas = (to_json(metadata or {}) for metadata in held["metadatas"])
    return changes(ids, zip(held["ids"], vectors, metadatas, _payloads(held), strict=True))


def to_json(value: object) -> bytes:
    """Raises `TypeError` for what would come back as something else, such as a sparse vector."""
    return orjson.dumps(value, option=orjson.OPT_PASSTHROUGH_DATACLASS)


def pack(vector: Any) -> bytes:
    if type(vector) is list:
        # This is about twice as quick as going through an array.
        return struct.pack(f"<{len(vector)}f", *vector)
    return np.asarray(vector, "<f4").tobytes()


def _payloads(columns: Columns) -> list[bytes]:
    rows = list(zip(*(columns[name] for name in PARTS), strict=True))
    payloads = list(map(to_json, rows))
    # Infinity and NaN are written as `null`. Counting is the quick way to rule that out.
    nones = sum(columns[name].count(None) for name in PARTS)
    may_be_lossy = b"".join(payloads).count(b"null") > nones
    if may_be_lossy and [tuple(orjson.loads(payload)) for payload in payloads] != rows:
        raise TypeError("a row's metadata has a number that is not finite")
    return payloads

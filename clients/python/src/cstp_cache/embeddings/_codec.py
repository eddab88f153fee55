"""Turns an embedding into bytes and back, with every number as it was, and without pickle."""

import struct
import sys
from collections.abc import Sequence
from typing import Any

#: A value starts with one of these. The first two are lists of floats.
_LIST_32, _LIST_64 = b"f32:", b"f64:"
#: A NumPy array, which the embedder gave in a list or as a row of a matrix. Its dtype follows.
_ARRAY, _MATRIX_ROW = b"arr:", b"row:"
_DTYPES = ("<f2", "<f4", "<f8", "|i1", "|u1")


def encode(vector: Any, *, in_matrix: bool = False) -> bytes:
    """Raises `TypeError` or `ValueError` for a vector that would not come back equal."""
    if is_array(vector) and vector.ndim == 1 and vector.dtype.str in _DTYPES:
        if not vector.size or not sys.modules["numpy"].isfinite(vector).all():
            raise ValueError("a vector is empty, or has a number that is not finite")
        tag = _MATRIX_ROW if in_matrix else _ARRAY
        return tag + bytes(vector.dtype.str, "ascii") + bytes(vector.tobytes())
    if type(vector) is not list or not vector:
        raise TypeError("a vector must be a list of floats or a NumPy array, and not empty")
    # Most models give 32-bit floats, which then take half the room.
    for tag, code in ((_LIST_32, "f"), (_LIST_64, "d")):
        try:
            data = tag + struct.pack(f"<{len(vector)}{code}", *vector)
        except (OverflowError, struct.error):
            continue
        if decode(data) == vector:
            return data
    raise ValueError("a vector has a member that is not a number")


def decode(data: bytes) -> Any:
    tag = data[:4]
    if tag in (_ARRAY, _MATRIX_ROW) and data[4:7].decode() in _DTYPES:
        import numpy

        return numpy.frombuffer(data[7:], data[4:7].decode()).copy()
    code, size = {_LIST_32: ("f", 4), _LIST_64: ("d", 8)}[tag]
    return list(struct.unpack(f"<{(len(data) - 4) // size}{code}", data[4:]))


def is_matrix_row(data: bytes) -> bool:
    return data.startswith(_MATRIX_ROW)


def to_matrix(vectors: Sequence[Any]) -> Any:
    import numpy

    return numpy.stack(vectors)


def is_array(value: object) -> bool:
    numpy = sys.modules.get("numpy")
    return numpy is not None and type(value) is numpy.ndarray

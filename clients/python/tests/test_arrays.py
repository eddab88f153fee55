"""NumPy's arrays and scalars, as arguments and as values."""

import json
import subprocess
import sys

import numpy as np
import pytest
from conftest import counted, warnings
from cstp_cache import Embedding, JsonCodec

GRID = np.arange(6, dtype="float32").reshape(2, 3)
RECORD = np.dtype([("id", "<i4"), ("vector", "<f2", (2,)), ("inner", [("name", "U3")])])
ARRAYS = {
    "matrix": GRID,
    "other shape": GRID.reshape(3, 2),
    "flat": GRID.ravel(),
    "same bytes": GRID.view("int32"),
    "Fortran order": np.asfortranarray(GRID),
    "with gaps": GRID[:, ::2],
    "reversed": GRID.ravel()[::-1],
    "big-endian": GRID.astype(">f4"),
    "not finite": np.array([np.nan, np.inf, -0.0]),
    "empty": np.empty((0, 3)),
    "no dimensions": np.array(1.0),
    "float64 scalar": np.float64(1),
    "float32 scalar": np.float32(1),
    "bool scalar": np.bool_(True),
    "text": np.array(["a", "é"]),
    "times": np.array(["2026-01-02", "NaT"], "datetime64[s]"),
    "records": np.ones(2, RECORD),
    # The repr of these two is the same, as it leaves out the middle.
    "long": np.zeros(5000),
    "long with a one": np.eye(1, 5000, 2500)[0],
}


@pytest.mark.parametrize("name", ARRAYS)
def test_an_array_comes_back_with_its_type_and_shape(client, name):
    array = ARRAYS[name]
    read, calls = counted(client, lambda: array)
    read()
    hit = read()
    assert len(calls) == 1
    assert (type(hit), hit.dtype, hit.shape) == (type(array), array.dtype, array.shape)
    assert hit.tobytes() == array.tobytes()
    assert np.isfortran(hit) == np.isfortran(array)


def test_arrays_may_lie_among_other_values_and_each_hit_is_writable(client):
    read, calls = counted(client, lambda: {"rows": [None, GRID + 0], "score": [np.float64(2)]})
    for _ in range(3):
        found = read()
        assert repr(found) == repr({"rows": [None, GRID], "score": [np.float64(2)]})
        found["rows"][1][0] = 9
    assert len(calls) == 1


def test_arrays_that_differ_are_keyed_apart(client):
    run, calls = counted(client, lambda _: len(calls))
    arguments = [*ARRAYS.values(), 1.0, GRID.tolist()]
    for copy in (lambda each: each, lambda each: each.copy("K") if np.ndim(each) == 1 else each):
        assert [run(copy(each)) for each in arguments] == list(range(1, len(arguments) + 1))


@pytest.mark.parametrize(
    "array", [np.array([{}]), np.ma.array([1, 2], mask=[0, 1]), np.ones(1, [("a", object)])]
)
def test_an_array_that_is_more_than_its_bytes_just_runs(client, caplog, array):
    take, taken = counted(client)
    give, given = counted(client, lambda: array)
    for _ in range(2):
        assert take(array) == "value" and give() is array
    assert (len(taken), len(given), len(warnings(caplog))) == (2, 2, 2)


def test_stored_bytes_are_never_taken_for_objects():
    data = JsonCodec().encode(np.ones(1, "<i8"))
    with pytest.raises(ValueError, match="(?i)object"):
        JsonCodec().decode(data.replace(b'"<i8"', b'"|O"'))


def test_an_earlier_release_cannot_mistake_an_array_for_json():
    with pytest.raises(ValueError):
        json.loads(JsonCodec().encode(GRID))


def test_an_embedding_may_be_an_array(client):
    assert client.lookup("things", text="x", embedding=Embedding("m", GRID[1])).lease


def test_numpy_is_not_needed(sidecar):
    program = f"""
import sys
sys.modules["numpy"] = None
from cstp_cache import Client
run = Client({sidecar.address!r}, timeout=60).cached("things")(lambda x: print("ran") or [x])
print(run(1), run(1))
"""
    assert subprocess.check_output([sys.executable, "-c", program]) == b"ran\n[1] [1]\n"

"""The plug-in on a Chroma collection whose stated metric is not that of its index."""

import os

import cstp_server
from conftest import warnings
from cstp_cache import cstp
from cstp_server import plugged

load = cstp_server.load


def test_searches_stay_right_after_writes_and_one_warning_says_why(
    load, chroma_port, monkeypatch, caplog
):
    monkeypatch.setattr(cstp._indexes, "metric_of", lambda *stated: "ip")
    url, name = f"http://127.0.0.1:{chroma_port}", os.urandom(8).hex()
    server = plugged(load(VECTOR_BACKEND="chromadb", CHROMA_URL=url, CHROMA_COLLECTION=name))
    store = server.module("vectordb.factory").get_vector_store()
    vector = server.wait(server.provider.vector("anything"))
    for n in range(4):
        server.record(f"decision {n}")
        assert server.wait(store.query(vector)) == server.wait(type(store).query(store, vector))
    [warning] = warnings(caplog)
    assert "metric" in warning

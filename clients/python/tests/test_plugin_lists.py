"""The list of decisions that the plug-in keeps in the server, and the calibration made from it."""

import asyncio
import random
import sqlite3
import threading
from pathlib import Path

import cstp_server
import pytest
from conftest import PATIENCE, until, warnings
from cstp_cache import cstp
from cstp_server import plugged

load = cstp_server.load
either_storage = pytest.mark.parametrize("storage", ["sqlite", "yaml"])


class Decisions:
    """A plugged server's store, and a second one on the same data that has no plug-in."""

    def __init__(self, server):
        self.server = plugged(server)
        self.store = server.module("storage.factory").get_decision_store()
        self.plain = type(self.store)()
        asyncio.run(self.plain.initialize())

    def save(self, id, second, store=None, **fields):
        created = f"2026-01-01T00:{second // 60:02}:{second % 60:02}"
        row = {"decision": id, "confidence": 0.5, "category": "process", "status": "pending"}
        row |= {"created_at": created, "tags": ["ops"], "reasons": [{"type": "a", "text": "b"}]}
        assert self.server.wait((store or self.store).save(id, row | fields))

    def list(self, store=None, limit=10_000, **filters):
        query = self.server.module("storage").ListQuery(limit=limit, **filters)
        return self.server.wait((store or self.store).list(query))

    def check(self, **filters):
        ours, theirs = self.list(**filters), self.list(self.plain, **filters)
        assert repr(ours) == repr(theirs)
        return [row["decision"] for row in ours.decisions]

    def highest_confidence(self):
        return self.server.call("getCalibration")["confidenceStats"]["max"]


@pytest.fixture
def reads(monkeypatch):
    """For each read of a list, whether it came from memory."""
    hits, count = [], cstp._tally.Tally.count
    monkeypatch.setattr(
        cstp._tally.Tally, "count", lambda self, read: (hits.append(read.is_hit), count(self, read))
    )
    return hits


@either_storage
@pytest.mark.parametrize("seed", [1, 2])
def test_lists_equal_the_stores_own_after_any_writes(load, monkeypatch, reads, storage, seed):
    monkeypatch.setattr(cstp._sqlite_lists, "MAX_PAGE", 3)
    decisions, rng = Decisions(load(CSTP_STORAGE=storage)), random.Random(seed)
    queries = [{}, {"category": "security"}, {"status": "reviewed"}, {"status": "pending"}]
    for step in range(120):
        store = decisions.plain if rng.random() < 0.05 else decisions.store
        id, category = f"{rng.randrange(step // 4 + 1):08}", rng.choice(["process", "security"])
        kind = rng.random()
        if kind < 0.3:
            # Most new decisions are the newest. Some are older, or as old as another.
            second = rng.choice([step, step, step, step - step % 10, rng.randrange(step + 1)])
            decisions.save(f"{step // 4:08}", second, store, category=category)
        elif kind < 0.7:
            decisions.server.wait(store.update_fields(id, category=category, tags=[str(step)]))
        elif kind < 0.95:
            decisions.server.wait(store.update_outcome(id, "success"))
        else:
            decisions.server.wait(store.delete(id))
        for filters in rng.sample(queries, 2):
            decisions.check(limit=rng.choice([5, 10_000]), **filters)
    assert reads.count(True) > len(reads) / 3


def test_a_write_reads_back_its_row_and_the_sidecar_counts_the_hits(load, reads):
    decisions = Decisions(load())
    server = decisions.server
    decisions.list(category="process")
    first = server.record("first")
    assert decisions.check(category="process") == ["first"]
    server.record("second")
    server.call("updateDecision", id=first, updates={"decision": "changed"})
    server.call("reviewDecision", id=first, outcome="success")
    assert decisions.check(category="process") == ["second", "changed"]
    assert reads[-3:] == [False, True, True]

    def counted():
        counts = server.call("getMetrics")["cache"]["by_namespace"].get("decisionList", {})
        return counts.get("hits"), counts.get("misses")

    until(lambda: counted() == (reads.count(True), reads.count(False)))


@either_storage
def test_a_writer_without_the_plugin_shows_at_once(load, monkeypatch, storage):
    monkeypatch.setattr(cstp._yaml_list, "SETTLE_SECONDS", 0)
    decisions = Decisions(load(CSTP_STORAGE=storage))
    decisions.save("a", 1)
    assert decisions.highest_confidence() == decisions.highest_confidence() == 0.5
    assert decisions.server.hits() == {"calibration": 1}
    decisions.save("a", 1, decisions.plain, confidence=0.75)
    assert decisions.highest_confidence() == 0.75
    decisions.save("b", 2, decisions.plain)
    assert decisions.check() == ["b", "a"]


def test_a_file_that_changes_without_changing_its_status_shows_while_it_is_young(load, monkeypatch):
    monkeypatch.setattr(cstp._yaml_list, "SETTLE_SECONDS", PATIENCE)
    decisions = Decisions(load(CSTP_STORAGE="yaml"))
    decisions.save("a", 1)
    [path] = Path("decisions").rglob("*.yaml")
    status, stat = path.stat(), Path.stat
    monkeypatch.setattr(Path, "stat", lambda p, **more: status if p == path else stat(p, **more))
    assert decisions.highest_confidence() == 0.5
    path.write_text(path.read_text().replace("0.5", "0.9"))
    assert decisions.highest_confidence() == 0.9


@pytest.mark.parametrize("values", [(1, True), ({"a": 1, "b": 2}, {"b": 2, "a": 1})])
def test_a_change_to_a_file_shows_even_if_python_calls_the_values_equal(load, values):
    decisions = Decisions(load(CSTP_STORAGE="yaml"))
    for value in values:
        decisions.save("a", 1, extra=value)
        assert decisions.check() == ["a"]


def test_a_write_on_the_stores_own_connection_shows_at_once(load):
    decisions = Decisions(load())
    decisions.save("a", 1)
    decisions.check()
    with decisions.store._conn as connection:
        connection.execute("UPDATE decisions SET decision = 'changed'")
    decisions.save("b", 2)
    assert decisions.check() == ["b", "changed"]


def test_a_write_during_a_load_shows_in_the_next_read(load):
    decisions = Decisions(load())
    decisions.save("a", 1)
    list_sync = decisions.store._list_sync

    def overtaken(query):
        result = list_sync(query)
        with sqlite3.connect(decisions.store._db_path) as other:
            other.execute("UPDATE decisions SET decision = 'changed'")
        return result

    decisions.store._list_sync = overtaken
    assert decisions.list(category="process").decisions[0]["decision"] == "a"
    assert decisions.check(category="process") == ["changed"]


def test_a_write_whose_caller_was_cancelled_shows_once_it_has_landed(load):
    server = load()
    store_class = server.module("storage.sqlite").SQLiteDecisionStore
    save, began, may_land = store_class._save_sync, threading.Event(), threading.Event()
    store_class._save_sync = lambda *args: (began.set(), may_land.wait(PATIENCE), save(*args))
    decisions = Decisions(server)
    row = {"decision": "late", "confidence": 0.5, "category": "process", "created_at": "2026"}
    write = server.run(decisions.store.save("a", {**row, "status": "pending"}))
    began.wait(PATIENCE)
    write.cancel()
    assert decisions.check() == []
    may_land.set()
    until(lambda: decisions.list().decisions)


def test_a_list_that_has_fallen_far_behind_is_loaded_again(load, monkeypatch):
    monkeypatch.setattr(cstp._sqlite_version, "MAX_LOGGED", 2)
    decisions = Decisions(load())
    decisions.check()
    for second, id in enumerate("abc"):
        decisions.save(id, second)
    assert decisions.check() == ["c", "b", "a"]


@either_storage
def test_callers_may_change_what_they_are_handed(load, storage):
    decisions = Decisions(load(CSTP_STORAGE=storage))
    decisions.save("a", 1, bridge={"structure": "s", "tolerance": ["t"]})
    for _ in range(2):
        rows = decisions.list().decisions
        rows[0]["bridge"]["tolerance"].append("scribble")
        rows[0]["reasons"][0]["text"] = rows[0]["decision"] = "scribble"
        rows[0]["tags"].clear()
        rows.clear()
        assert decisions.check() == ["a"]


@either_storage
def test_past_the_memory_limit_reads_go_to_the_store_with_one_warning(load, caplog, reads, storage):
    decisions = Decisions(load(CSTP_STORAGE=storage, CSTP_QUERY_CACHE_LIST_MIB="0.01"))
    for second in range(4):
        decisions.save(f"d{second}", second, decision="long " * 1000, confidence=second / 4)
        decisions.check()
        assert decisions.highest_confidence() == second / 4
    reads.clear()
    assert len(decisions.check()) == 4 and True not in reads
    [warning] = warnings(caplog)
    assert "CSTP_QUERY_CACHE_LIST_MIB" in warning


def test_a_list_in_use_is_not_evicted_by_another_but_an_unused_one_is(load, monkeypatch, reads):
    decisions = Decisions(load(CSTP_QUERY_CACHE_LIST_MIB="0.1"))
    for category in ("process", "security"):
        decisions.save(category, 1, category=category, decision="x" * 60_000)

    def hits(*categories):
        for category in categories:
            decisions.check(category=category)
        return reads[-len(categories) :]

    assert hits("process", "security", "process", "security") == [False, False, True, False]
    monkeypatch.setattr(cstp._sqlite_lists, "IDLE_SECONDS", 0)
    assert hits("security", "security") == [False, True]


def test_with_another_kind_of_store_calibration_follows_the_writes_of_plugged_servers(load):
    reader, writer = (Decisions(load(CSTP_STORAGE="memory")) for _ in range(2))
    writer.store._data = reader.store._data
    reader.save("a", 1)
    assert reader.highest_confidence() == reader.highest_confidence() == 0.5
    assert reader.server.hits() == {"calibration": 1}
    writer.save("b", 2, confidence=0.75)
    assert reader.highest_confidence() == 0.75

"""As in the real server, all threads share one connection.

Here the store's methods take turns on it. In the real server they do not, so one of two writes at
the same moment can fail, and a test with several callers would fail by chance.
"""

import asyncio
import fcntl
import functools
import json
import os
import sqlite3
import threading
from pathlib import Path

from . import DecisionStore, ListResult

COLUMNS = ("decision", "confidence", "category", "status", "created_at")


def in_turn(method):
    @functools.wraps(method)
    def locked(store, *args):
        with store._lock:
            return method(store, *args)

    return locked


class SQLiteDecisionStore(DecisionStore):
    def __init__(self):
        self._db_path = Path(os.environ.get("CSTP_DB_PATH", "data/decisions.db"))
        self._conn = None
        self._lock = threading.RLock()

    async def initialize(self):
        self._db_path.parent.mkdir(exist_ok=True)
        self._conn = sqlite3.connect(self._db_path, check_same_thread=False)
        columns = f"id TEXT PRIMARY KEY, {', '.join(COLUMNS)}, rest"
        # If two workers switch a new file to WAL together, SQLite fails one and does not wait.
        with self._db_path.with_suffix(".lock").open("w") as turn:
            fcntl.flock(turn, fcntl.LOCK_EX)
            self._conn.execute("PRAGMA journal_mode=WAL")
            self._conn.execute(f"CREATE TABLE IF NOT EXISTS decisions ({columns})")

    async def get(self, decision_id):
        return await asyncio.to_thread(self._get_sync, decision_id)

    async def list(self, query):
        return await asyncio.to_thread(self._list_sync, query)

    async def save(self, decision_id, data):
        return await asyncio.to_thread(self._save_sync, decision_id, data)

    async def delete(self, decision_id):
        return await asyncio.to_thread(self._delete_sync, decision_id)

    async def update_outcome(self, decision_id, outcome):
        return await asyncio.to_thread(self._update_outcome_sync, decision_id, outcome)

    async def update_fields(self, decision_id, **fields):
        return await asyncio.to_thread(self._update_fields_sync, decision_id, fields)

    @in_turn
    def _get_sync(self, decision_id):
        rows = self._conn.execute("SELECT * FROM decisions WHERE id = ?", [decision_id]).fetchall()
        return _decision(rows[0]) if rows else None

    @in_turn
    def _list_sync(self, query):
        source = "decisions WHERE category = coalesce(?, category) AND status = coalesce(?, status)"
        filters = [query.category, query.status]
        [[total]] = self._conn.execute(f"SELECT COUNT(*) FROM {source}", filters)
        select = f"SELECT * FROM {source} ORDER BY created_at DESC LIMIT ? OFFSET ?"
        rows = self._conn.execute(select, [*filters, query.limit, query.offset])
        return ListResult([_decision(row) for row in rows], total, query.limit, query.offset)

    @in_turn
    def _save_sync(self, decision_id, data):
        # As in the real server, a decision keeps the time at which it was first saved.
        changed = ", ".join(f"{name} = excluded.{name}" for name in (*COLUMNS[:-1], "rest"))
        upsert = f"INSERT INTO decisions VALUES (?,?,?,?,?,?,?) ON CONFLICT DO UPDATE SET {changed}"
        with self._conn:
            self._conn.execute(upsert, [decision_id, *map(data.get, COLUMNS), json.dumps(data)])
        return True

    @in_turn
    def _delete_sync(self, decision_id):
        with self._conn:
            deleted = self._conn.execute("DELETE FROM decisions WHERE id = ?", [decision_id])
        return deleted.rowcount > 0

    def _update_outcome_sync(self, decision_id, outcome):
        return self._update_fields_sync(decision_id, {"status": "reviewed", "outcome": outcome})

    @in_turn
    def _update_fields_sync(self, decision_id, fields):
        row = self._get_sync(decision_id)
        return row is not None and self._save_sync(decision_id, {**row, **fields})


def _decision(row):
    return {**json.loads(row[-1]), **dict(zip(("id", *COLUMNS), row[:-1], strict=True))}

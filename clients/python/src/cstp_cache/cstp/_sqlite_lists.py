"""Keeps the long lists of the server's SQLite store in memory, and brings them up to date.

There is one list for each set of filters. Every read first asks `_sqlite_version` what has changed.
Decisions that this process wrote are read back and put in their places. After any other change,
the list is loaded again. Rows always come from the store's own code, so they have its exact shape.
"""

import asyncio
import copy
import dataclasses
import os
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._health import log
from ._rows import Decision, Row, copies, row_of
from ._sqlite_version import ROW_WRITES, SqliteVersions, Version
from ._tally import ListRead, Tally

#: The private members of the store that this module and `_sqlite_version` use.
SEAMS = ("_conn", "_list_sync", *ROW_WRITES)
#: The most rows that `listDecisions` asks for. Such pages are quick, so they go to the store.
MAX_PAGE = 500
MAX_LISTS = 64
#: A list that has not been read for this long gives way to another that needs the room.
IDLE_SECONDS = 300.0


@dataclass
class KeptList:
    """The store's answer to one query, as it was at `version`."""

    version: Version
    #: By id, oldest first. The store answers with the newest first.
    rows: dict[str, Row]
    #: How many decisions match. It is more than the rows if the query's limit cut them short.
    total: int
    size: int
    load_seconds: float
    last_read: float = 0.0

    def put(self, decision: Decision, *, is_cut_short: bool) -> bool:
        """Adds or replaces a row. False if only the store can tell where it belongs."""
        id, created = decision["id"], decision["created_at"]
        if id in self.rows:
            if self.rows[id].decision["created_at"] != created:
                return False
            self.size -= self.rows[id].size
        elif self.rows:
            oldest, newest = next(iter(self.rows.values())), next(reversed(self.rows.values()))
            if is_cut_short and created < oldest.decision["created_at"]:
                return True  # The query's limit leaves it out.
            if created <= newest.decision["created_at"]:
                return False
        self.rows[id] = Row(decision)
        self.size += self.rows[id].size
        return True

    def remove(self, id: str) -> None:
        self.size -= self.rows.pop(id).size


class SqliteLists:
    """Takes over `store.list`."""

    def __init__(
        self, store: Any, max_bytes: int, tally: Tally, on_too_large: Callable[[], None]
    ) -> None:
        self._store = store
        self._max_bytes = max_bytes
        self._tally = tally
        self._on_too_large = on_too_large
        self._id = os.urandom(16).hex()
        self._versions = SqliteVersions(store)
        # Reads take turns, so those that come during a load use its result.
        self._lock = threading.Lock()
        #: By query, the least recently used first.
        self._lists: dict[str, KeptList] = {}
        #: The server's `ListResult`, which is learnt from the first load.
        self._result_type: Any = None
        self._list_in_store = store.list
        store.list = self._list

    async def version(self) -> str | None:
        def current() -> Version:
            with self._lock:
                return self._versions.current()

        # SQLite is called in a thread, because the connection blocks while a write waits its turn.
        return f"{self._id} {dataclasses.astuple(await asyncio.to_thread(current))}"

    async def _list(self, query: Any) -> Any:
        if not (self._max_bytes and _is_whole_list(query)):
            return await self._list_in_store(query)
        result, read = await asyncio.to_thread(self._read, query)
        self._tally.count(read)
        return result

    def _read(self, query: Any) -> tuple[Any, ListRead]:
        name = repr(query)
        with self._lock:
            # The list stays out of the table until it is known to be right.
            kept, version = self._lists.pop(name, None), None
            try:
                version = self._versions.current()
                if kept is not None and self._update(kept, query, version):
                    self._keep(name, kept)
                    decisions = copies(reversed(kept.rows.values()))
                    result = self._result_type(decisions, kept.total, query.limit, query.offset)
                    return result, ListRead(name, True, kept.load_seconds)
            except Exception:  # noqa: BLE001 - the store is asked next, and reports its own faults
                log.debug("cannot bring a list of decisions up to date", exc_info=True)
            return self._load(name, query, version, kept.rows if kept else {})

    def _load(
        self, name: str, query: Any, version: Version | None, old_rows: dict[str, Row]
    ) -> tuple[Any, ListRead]:
        started = time.perf_counter()
        result = self._store._list_sync(query)
        seconds = time.perf_counter() - started
        self._result_type = type(result)
        if version is not None and self._make_room(_estimated_size(result.decisions)):
            # Most of the rows are in the longest list already, and one copy serves both.
            longest = max((kept.rows for kept in self._lists.values()), key=len, default={})
            known = old_rows | longest
            oldest_first = reversed(result.decisions)
            rows = {each["id"]: row_of(each, known.get(each["id"])) for each in oldest_first}
            size = sum(row.size for row in rows.values())
            self._keep(name, KeptList(version, rows, result.total, size, seconds))
        return result, ListRead(name, False, seconds)

    def _update(self, kept: KeptList, query: Any, version: Version) -> bool:
        """Brings a list up to `version`. False if it has to be loaded again."""
        written = self._versions.written_between(kept.version, version)
        if written is None:
            return False
        kept.version = version
        if not written:
            return True
        is_cut_short = kept.total > len(kept.rows)
        matching = self._read_back(query, written)
        for id in written.difference(each["id"] for each in matching) & kept.rows.keys():
            if is_cut_short:  # A row that is not in memory would move up into the list.
                return False
            kept.remove(id)
        if not all(kept.put(each, is_cut_short=is_cut_short) for each in reversed(matching)):
            return False
        kept.total = len(kept.rows)
        if is_cut_short:
            kept.total = self._store._list_sync(dataclasses.replace(query, limit=0)).total
        while len(kept.rows) > query.limit:
            kept.remove(next(iter(kept.rows)))
        return True

    def _read_back(self, query: Any, ids: set[str]) -> list[Decision]:
        """The store's answer to the query if it held only these decisions."""
        narrowed = copy.copy(self._store)
        narrowed._conn = NarrowedConnection(self._store._conn, list(ids))
        return list(type(narrowed)._list_sync(narrowed, query).decisions)

    def _keep(self, name: str, kept: KeptList) -> None:
        kept.last_read = time.monotonic()
        if self._make_room(kept.size):
            self._lists[name] = kept

    def _make_room(self, size: int) -> bool:
        """Whether one more list fits.

        Only lists that have gone unused give way. If lists in use evicted each other in turn, every
        read would pay for keeping a list and none would find one.
        """
        in_use = time.monotonic() - IDLE_SECONDS
        for name in list(self._lists):
            if self._fits(size) or self._lists[name].last_read > in_use:
                break
            del self._lists[name]
        if not self._fits(size) and len(self._lists) < MAX_LISTS:
            self._on_too_large()
        return self._fits(size)

    def _fits(self, size: int) -> bool:
        used = sum(kept.size for kept in self._lists.values())
        return len(self._lists) < MAX_LISTS and used + size <= self._max_bytes


class NarrowedConnection:
    """A connection on which the table `decisions` seems to hold only some of its rows."""

    def __init__(self, connection: Any, ids: list[str]) -> None:
        self._connection = connection
        self._ids = ids

    def execute(self, select: str, parameters: Sequence[Any] = ()) -> Any:
        # Within one statement, a name given by WITH hides the table of that name.
        marks = ",".join("?" * len(self._ids))
        narrowing = f"WITH decisions AS (SELECT * FROM main.decisions WHERE id IN ({marks}))"
        return self._connection.execute(f"{narrowing} {select}", [*self._ids, *parameters])


def _estimated_size(decisions: list[Decision]) -> int:
    """From a sample, so that a list that does not fit costs almost nothing extra."""
    sample = decisions[:: len(decisions) // 32 + 1]
    return sum(Row(each).size for each in sample) * len(decisions) // max(len(sample), 1)


def _is_whole_list(query: Any) -> bool:
    """Whether this is how the server loads every decision that passes some filters."""
    try:
        is_newest_first = (query.sort, query.order) == ("created_at", "desc")
        return bool(is_newest_first and query.offset == 0 and query.limit > MAX_PAGE)
    except (AttributeError, TypeError):
        return False

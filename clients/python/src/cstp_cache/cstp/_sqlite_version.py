"""Tells whether the server's SQLite store has changed, and if possible which decisions did.

There are three kinds of writer:

1. The store's own write methods. They are wrapped, and log the id of their decision when they end.
   A read in the middle of one may see half of it, and the next read mends that from the log.
2. Another connection, with or without the plug-in. `PRAGMA data_version` changes when it commits.
3. Code that uses the store's connection directly. The connection's count of changed rows then moves
   while no write method is running. The server itself has no such code.

Only the first kind says which decision it changed.
"""

import functools
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

#: The parts of the store's write methods that run in a thread. They are wrapped rather than the
#: async methods, because a thread goes on writing after its caller has been cancelled.
ROW_WRITES = ("_save_sync", "_update_outcome_sync", "_update_fields_sync", "_delete_sync")
#: A list that is further behind than this many writes is loaded again.
MAX_LOGGED = 256


@dataclass(frozen=True)
class Version:
    """Two equal versions of one store stand for the same contents."""

    data_version: int
    #: How often the store's own connection was found changed in a way that is not in the log.
    unlogged_changes: int
    logged_writes: int


class SqliteVersions:
    def __init__(self, store: Any) -> None:
        self._store = store
        # Threads of the server's run the writes. This lock is never held during a call to SQLite.
        self._lock = threading.Lock()
        self._log: deque[str] = deque(maxlen=MAX_LOGGED)
        self._logged_writes = self._unlogged_changes = self._running_writes = 0
        self._connection: Any = None
        self._changed_rows = 0
        for name in ROW_WRITES:
            setattr(store, name, self._logged(getattr(store, name), name == "_delete_sync"))

    def current(self) -> Version:
        """Call it before reading the store, so that a write during the read outdates the result."""
        [[data_version]] = self._store._conn.execute("PRAGMA data_version").fetchall()
        with self._lock:
            self._notice_unlogged_changes()
            return Version(data_version, self._unlogged_changes, self._logged_writes)

    def written_between(self, old: Version, new: Version) -> set[str] | None:
        """The ids of the decisions that may have changed, or None if that is not known."""
        if (old.data_version, old.unlogged_changes) != (new.data_version, new.unlogged_changes):
            return None
        if old.logged_writes == new.logged_writes:
            return set()
        with self._lock:
            behind = self._logged_writes - old.logged_writes
            return set(list(self._log)[-behind:]) if behind <= len(self._log) else None

    def _logged(self, write: Callable[..., Any], is_delete: bool) -> Callable[..., Any]:
        @functools.wraps(write)
        def logged(decision_id: Any, *args: Any, **kwargs: Any) -> Any:
            with self._lock:
                self._notice_unlogged_changes()
                self._running_writes += 1
            try:
                return write(decision_id, *args, **kwargs)
            finally:
                with self._lock:
                    self._running_writes -= 1
                    self._logged_writes += 1
                    # The column holds text, so SQLite stores a number as its digits.
                    self._log.append(str(decision_id))
                    self._changed_rows = _changed_rows(self._connection)
                    # If the decision were saved again, it would look the same as before but
                    # have another place among decisions of equal age.
                    self._unlogged_changes += is_delete

        return logged

    def _notice_unlogged_changes(self) -> None:
        connection = self._store._conn
        changed_rows = _changed_rows(connection)
        is_idle = self._running_writes == 0
        if connection is not self._connection or (is_idle and changed_rows != self._changed_rows):
            self._connection, self._changed_rows = connection, changed_rows
            self._unlogged_changes += 1


def _changed_rows(connection: Any) -> int:
    try:
        return int(connection.total_changes)
    except Exception:  # noqa: BLE001 - the store is not open, which the write itself reports
        return -1

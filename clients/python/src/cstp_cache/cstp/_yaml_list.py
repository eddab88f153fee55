"""Keeps the decisions of the server's YAML store in memory, and parses only the files that change.

Every read lists the folder and looks at each file's status, which is about a hundred times as fast
as parsing it. So any writer is noticed, whether or not it goes through the store.
"""

import copy
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ._rows import Decision, Row, copies
from ._tally import ListRead, Tally

#: The private members of the store that this module uses.
SEAMS = ("_base", "_load_all")
PATTERN = "*-decision-*.yaml"
#: A file system's clock ticks coarsely, so a file can change twice and keep its times. A file that
#: is younger than this many seconds is therefore parsed at each read.
SETTLE_SECONDS = 2.0


@dataclass(frozen=True)
class ParsedFile:
    #: Changes whenever the file does. None if the file was too young for that to hold.
    signature: tuple[int, ...] | None
    #: None if the store skips the file.
    row: Row | None
    parse_seconds: float


class YamlList:
    """Takes over `store._load_all`, which the server calls on its event loop."""

    def __init__(
        self, store: Any, max_bytes: int, tally: Tally, on_too_large: Callable[[], None]
    ) -> None:
        self._store = store
        self._max_bytes = max_bytes
        self._tally = tally
        self._on_too_large = on_too_large
        self._is_too_large = max_bytes == 0
        #: By path, in the order in which the store would read them.
        self._files: dict[str, ParsedFile] = {}
        self._version = os.urandom(16).hex()
        self._load_in_store = store._load_all
        store._load_all = self._load_all

    async def version(self) -> str | None:
        if self._is_too_large:
            return None
        self._refresh()
        return self._version

    def _load_all(self) -> list[Decision]:
        if self._is_too_large:
            return list(self._load_in_store())
        is_hit = bool(self._files)
        rows = self._refresh()
        load_seconds = sum(file.parse_seconds for file in self._files.values())
        self._tally.count(ListRead("all", is_hit, load_seconds))
        return copies(rows)

    def _refresh(self) -> list[Row]:
        old, new = self._files, {}
        settled = time.time() - SETTLE_SECONDS
        for path in self._store._base.rglob(PATTERN):
            # The status is taken first, so that a write during the parsing outdates the result.
            signature, known = _signature(path, settled), old.get(str(path))
            # The store also skips a file that it could not open, so a skipped one is tried again.
            if known and known.row and signature and known.signature == signature:
                new[str(path)] = known
            else:
                new[str(path)] = self._parse(path, signature, known.row if known else None)
        rows = [file.row for file in new.values() if file.row]
        # A decision that has not changed has the very same `Row` as before.
        if rows != [file.row for file in old.values() if file.row]:
            self._version = os.urandom(16).hex()
        self._files = new
        if sum(row.size for row in rows) > self._max_bytes:
            self._files, self._is_too_large = {}, True
            self._on_too_large()
        return rows

    def _parse(self, path: Path, signature: tuple[int, ...] | None, old: Row | None) -> ParsedFile:
        """Runs the store's own loading code on this one file."""
        started = time.perf_counter()
        narrowed = copy.copy(self._store)
        narrowed._base = OneFileFolder(path)
        rows = [Row(decision) for decision in type(narrowed)._load_all(narrowed)]
        # `==` would miss a change from 1 to true, or to the order of keys or a time's zone.
        if old and rows and repr(old.decision) == repr(rows[0].decision):
            rows = [old]
        return ParsedFile(signature, rows[0] if rows else None, time.perf_counter() - started)


@dataclass(frozen=True)
class OneFileFolder:
    """Stands in for the store's folder, with as much of `Path` as the store's loading code uses."""

    path: Path

    def exists(self) -> bool:
        return True

    def rglob(self, pattern: str) -> list[Path]:
        return [self.path]


def _signature(path: Path, settled: float) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    if status.st_ctime > settled:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

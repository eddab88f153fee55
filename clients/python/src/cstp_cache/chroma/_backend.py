"""Stands between one collection and its database, and sorts the calls that pass."""

import functools
import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._adapting import Runner
from .._session import Session
from .._vectors import Index
from ._searches import Searches
from ._writes import Writes

NAMESPACE = "chroma"

_ROW_WRITES = frozenset({"_add", "_upsert", "_update", "_delete"})
#: These leave the collection's rows as they are, and are not cached.
_OTHER_CALLS = frozenset(
    {"_get", "_count", "_peek", "_search", "_fork", "_fork_count", "_get_indexing_status"}
)
#: Headers that say nothing of who is asking.
_PLAIN_HEADERS = frozenset(
    {b"accept", b"accept-encoding", b"connection", b"content-type", b"user-agent"}
)
_PROCESS = os.urandom(8).hex()


@dataclass(frozen=True)
class Options:
    """The arguments of `cached`."""

    session: Session
    ttl: float | None
    recall: float | None
    model: str | None


def is_supported(plain: Any) -> bool:
    return all(hasattr(plain, name) for name in ("_query", "_get", "get_settings", *_ROW_WRITES))


class CachingBackend:
    """Takes the place of a collection's `_client`, to which Chroma passes arguments by name."""

    def __init__(
        self, plain: Any, collection_id: object, metric: str, options: Options, runner: Runner
    ) -> None:
        self.plain = plain
        self.options = options
        self._id = collection_id
        self._metric = metric
        self._runner = runner
        self._searches = Searches(plain, runner, wants_near_hits=(options.recall or 1) < 1)
        self._writes = Writes(plain, runner)
        self._last_index: tuple[object, Index] | None = None

    def __getattr__(self, name: str) -> Any:
        value = getattr(object.__getattribute__(self, "plain"), name)
        if name in _OTHER_CALLS or not name.startswith("_") or not callable(value):
            return value

        def write(*args: Any, **call: Any) -> Any:
            if args or call.get("collection_id") != self._id:
                return value(*args, **call)
            if name in _ROW_WRITES:
                return self._runner.finish(self._writes.of_rows(self._index(), name, call))
            # A call that is new to us may be a write, and dropping the searches is always safe.
            return self._runner.finish(self.write_of_unknown_rows(functools.partial(value, **call)))

        return write

    def __reduce__(self) -> tuple[Any, ...]:
        """Chroma's async collections can be pickled and deep-copied, and an `Index` cannot."""
        return CachingBackend, (self.plain, self._id, self._metric, self.options, self._runner)

    def _query(self, *args: Any, **call: Any) -> Any:
        if args or call.get("collection_id") != self._id:
            return self.plain._query(*args, **call)
        return self._runner.finish(self._searches.query(self._index(), call))

    def _modify(self, *args: Any, **call: Any) -> Any:
        """A new name keeps the searches. New index settings can change what a search finds."""
        modify = functools.partial(self.plain._modify, *args, **call)
        if not call.get("new_configuration"):
            return modify()
        return self._runner.finish(self.write_of_unknown_rows(modify))

    async def write_of_unknown_rows(self, send: Callable[[], Any]) -> Any:
        return await self._writes.of_unknown_rows(self._index(), send)

    def _index(self) -> Index:
        """Checked on every call, as a token may be replaced and a process may fork."""
        source, last = _source(self.plain), self._last_index
        if last is None or last[0] != source:
            index = Index(
                self.options.session,
                NAMESPACE,
                # The id, unlike the name, is new when a collection is deleted and made again.
                name=str(self._id),
                source=hashlib.sha256(repr(source).encode()).hexdigest(),
                metric=self._metric,
                ttl=self.options.ttl,
                recall=self.options.recall,
            )
            last = self._last_index = (source, index)
        return last[1]


def _source(plain: Any) -> object:
    """Where the rows are, and who asks for them. Only callers with equal sources share searches.

    So every cached search was answered by Chroma, within the TTL, to the very credentials that
    get the hit. A caller whose token is revoked cannot live on the entries of others.
    """
    settings = plain.get_settings()
    if not hasattr(plain, "_api_url"):
        # An embedded database has an index of its own in each process, even on a shared folder.
        return _PROCESS, os.getpid(), settings.persist_directory
    http = (
        plain._get_client() if hasattr(plain, "_get_client") else getattr(plain, "_session", None)
    )
    if http is None or http.auth is not None:
        # The credentials cannot be seen, so this client shares with no other.
        return _PROCESS, os.getpid(), id(plain), id(getattr(http, "auth", None))
    headers = ((name.lower(), value) for name, value in http.headers.raw)
    return plain._api_url, sorted(item for item in headers if item[0] not in _PLAIN_HEADERS)

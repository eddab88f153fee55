"""Attaches to the server's decision store, in the way that suits its kind.

| Store | Kept in this process | A change is noticed by |
|---|---|---|
| SQLite | The lists, in `_sqlite_lists` | Asking SQLite, in `_sqlite_version` |
| YAML files | The parsed files, in `_yaml_list` | Looking at each file's status |
| Any other | Nothing | Wrapping its writes, in `_reported_writes` |
"""

import functools
import re
from typing import Any, Protocol

from .._client import AsyncClient
from .._environment import variable
from . import _sqlite_lists, _yaml_list
from ._reported_writes import ReportedWrites
from ._seams import Server, kind_of, replace
from ._tally import Tally

LIMIT_VARIABLE = "CSTP_QUERY_CACHE_LIST_MIB"
DEFAULT_LIMIT_MIB = 64
_ATTRIBUTE = "_cstp_cache_versions"


class Versions(Protocol):
    async def version(self) -> str | None:
        """A text that differs once the store has changed, and that no other store shares.

        None means that nothing may be cached from the store now.
        """


def memory_limit() -> int:
    """The most bytes that the lists may take. Raises `ValueError` if the setting is wrong."""
    value = variable(LIMIT_VARIABLE.removeprefix("CSTP_QUERY_CACHE")) or str(DEFAULT_LIMIT_MIB)
    if not re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", value):
        raise ValueError(f"{LIMIT_VARIABLE} is {value!r}, but must be a number such as 64")
    return int(float(value) * 2**20)


def install(server: Server, client: AsyncClient, max_bytes: int) -> None:
    get_store = server.storage_factory.get_decision_store

    # The store is not asked for yet, because the server makes it later from its own configuration.
    @functools.wraps(get_store)
    def get_attached_store(*args: Any, **kwargs: Any) -> Any:
        store = get_store(*args, **kwargs)
        if _ATTRIBUTE not in getattr(store, "__dict__", {}):
            try:
                # The store is changed in place, because the server checks its class.
                vars(store)[_ATTRIBUTE] = None
                vars(store)[_ATTRIBUTE] = _attach(store, client, max_bytes)
            except (AttributeError, TypeError, ValueError) as problem:
                topic = f"cstp-cache cannot follow {type(store).__name__}, so it is uncached"
                client._session.health.warn_once(topic, problem)
        return store

    replace(server.storage_factory, "get_decision_store", get_attached_store)


async def version(server: Server) -> str | None:
    """`Versions.version` of the store that the server is using."""
    try:
        versions: Versions | None = vars(server.storage_factory.get_decision_store())[_ATTRIBUTE]
        return await versions.version() if versions else None
    except Exception:  # noqa: BLE001 - the server meets the same fault, and reads its files instead
        return None


def _attach(store: Any, client: AsyncClient, max_bytes: int) -> Versions:
    def on_too_large() -> None:
        client._session.health.warn_once(
            "cstp-cache reads a list of decisions from the store",
            f"it does not fit in {max_bytes / 2**20:g} MiB; raise {LIMIT_VARIABLE} to keep it",
        )

    def require(seams: tuple[str, ...]) -> None:
        for name in seams:
            getattr(store, name)

    if kind_of(store) == "storage.sqlite.SQLiteDecisionStore":
        require(_sqlite_lists.SEAMS)
        return _sqlite_lists.SqliteLists(store, max_bytes, Tally(client), on_too_large)
    if kind_of(store) == "storage.yaml_fs.YAMLFileSystemStore":
        require(_yaml_list.SEAMS)
        return _yaml_list.YamlList(store, max_bytes, Tally(client), on_too_large)
    return ReportedWrites(store, client)

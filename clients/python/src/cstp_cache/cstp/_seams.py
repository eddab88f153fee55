"""The seams: the parts of the server that the plug-in calls or replaces.

All are checked before any is touched, so a server of another shape is left whole and uncached. A
seam is written as "module:name", within the server's package.
"""

import importlib
import inspect
import sys
from dataclasses import dataclass
from types import ModuleType
from typing import Any

PACKAGE = "a2a.cstp"
_OUTCOME = "_cstp_cache_outcome"

INDEX_WRITES = ("upsert", "delete", "reset")
DECISION_WRITES = ("save", "delete", "update_outcome", "update_fields")

#: The names of each function's parameters. `None` accepts any, as we pass them on untouched.
_FUNCTIONS: dict[str, str | None] = {
    "embeddings.factory:get_embedding_provider": "",
    "embeddings.factory:set_embedding_provider": "provider",
    "vectordb.factory:get_vector_store": "",
    "vectordb.factory:set_vector_store": "store",
    "storage.factory:get_decision_store": None,
    "storage.factory:set_decision_store": "store",
    "query_service:get_embedding_provider": "",
    "vectordb:VectorResult": None,
    "decision_service:RecordDecisionRequest.from_dict": None,
    "decision_service:build_embedding_text": "request",
    "dispatcher:get_dispatcher": "",
    "dispatcher:CstpDispatcher.register": "self method handler",
}
_COROUTINES: dict[str, str | None] = {
    "embeddings:EmbeddingProvider.embed": "self text",
    "vectordb:VectorStore.query": "self embedding n_results where",
    **{f"vectordb:VectorStore.{name}": None for name in INDEX_WRITES},
    **{f"storage:DecisionStore.{name}": None for name in DECISION_WRITES},
    "calibration_service:get_calibration": "request decisions_path",
    "preaction_service:pre_action": "request agent_id tracker_key",
    "preaction_service:evaluate_guardrails": None,
    "bridge_hook:maybe_smart_extract_bridge": "request mode",
}
#: All that a store can do. A method that is not listed may be a write, which would go unseen.
_STORES = {
    "vectordb:VectorStore": {"query", "count", "get_collection_id", *INDEX_WRITES},
    "storage:DecisionStore": {"get", "list", "stats", "count", *DECISION_WRITES},
}
_LIFECYCLE = {"initialize", "close"}


class SeamError(Exception):
    """The server is not of the shape that the plug-in knows."""

    def __init__(self, seam: str, problem: str) -> None:
        super().__init__(f"{PACKAGE}.{seam.replace(':', '.')} {problem}")


@dataclass(frozen=True)
class Server:
    """The server's modules."""

    embeddings_factory: Any
    vectordb: Any
    vectordb_factory: Any
    storage_factory: Any
    query_service: Any
    decision_service: Any
    calibration_service: Any
    preaction_service: Any
    bridge_hook: Any
    bridge_abstractors: Any
    dispatcher: Any

    @classmethod
    def load(cls) -> "Server":
        """Raises `SeamError` for the first seam that is missing or has changed."""
        for seam, parameters in _FUNCTIONS.items():
            _check_function(seam, parameters, is_async=False)
        for seam, parameters in _COROUTINES.items():
            _check_function(seam, parameters, is_async=True)
        for seam, known in _STORES.items():
            for name, _ in inspect.getmembers(_find(seam), inspect.isfunction):
                if not name.startswith("_") and name not in known | _LIFECYCLE:
                    raise SeamError(f"{seam}.{name}", "is new, and may be a write")
        _find("bridge_abstractors:BRIDGE_MODE")
        paths = (name.replace("_factory", ".factory") for name in cls.__dataclass_fields__)
        return cls(*(sys.modules[f"{PACKAGE}.{path}"] for path in paths))

    def earlier_outcome(self) -> bool | None:
        """What `install()` returned, if it has already wrapped these modules."""
        return getattr(self.dispatcher, _OUTCOME, None)

    def record_outcome(self, outcome: bool) -> None:
        setattr(self.dispatcher, _OUTCOME, outcome)


def kind_of(store: object) -> str:
    """The exact class of a store, within the server's package.

    A subclass is another kind, because it may keep or measure its rows in its own way.
    """
    return f"{type(store).__module__}.{type(store).__name__}".removeprefix(f"{PACKAGE}.")


def replace(module: Any, name: str, replacement: Any) -> None:
    """Replaces a function in its module, and in each one that has imported it by name."""
    original = getattr(module, name)
    for holder in list(sys.modules.values()):
        # Lazy modules are subclasses of ModuleType, and looking into one would load it.
        if type(holder) is ModuleType and vars(holder).get(name) is original:
            setattr(holder, name, replacement)


def _find(seam: str) -> Any:
    module, path = seam.split(":")
    try:
        found: Any = importlib.import_module(f"{PACKAGE}.{module}")
    except Exception as problem:  # noqa: BLE001 - an import runs the server's own code
        raise SeamError(seam, f"cannot be imported ({problem})") from None
    for name in path.split("."):
        if not hasattr(found, name):
            raise SeamError(seam, "is missing")
        found = getattr(found, name)
    return found


def _check_function(seam: str, parameters: str | None, *, is_async: bool) -> None:
    function = _find(seam)
    if not callable(function) or inspect.iscoroutinefunction(function) != is_async:
        raise SeamError(seam, f"is not {'an async' if is_async else 'a plain'} function")
    taken = list(inspect.signature(function).parameters)
    if parameters is not None and taken != parameters.split():
        raise SeamError(seam, f"takes ({', '.join(taken)}), not ({', '.join(parameters.split())})")

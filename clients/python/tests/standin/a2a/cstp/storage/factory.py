import os

from .memory import MemoryDecisionStore
from .sqlite import SQLiteDecisionStore
from .yaml_fs import YAMLFileSystemStore

KINDS = {"sqlite": SQLiteDecisionStore, "yaml": YAMLFileSystemStore, "memory": MemoryDecisionStore}
_store = None


def get_decision_store(storage_config=None):
    if _store is None:
        set_decision_store(KINDS[os.environ["CSTP_STORAGE"]]())
    return _store


def set_decision_store(store):
    global _store
    _store = store

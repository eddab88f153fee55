from . import DecisionStore

_store = None


def get_decision_store(storage_config=None):
    if _store is None:
        set_decision_store(DecisionStore())
    return _store


def set_decision_store(store):
    global _store
    _store = store

"""A decision as it is kept in memory, from where each caller gets a copy of its own.

Callers sort, pop from and add to what a store hands them, so no list or dict is shared. Copying is
most of what a read from memory costs, and `copy.deepcopy` would take longer than loading. So each
row notes once which of its values need copying, and the quickest way to copy each.
"""

import functools
import gc
import pickle
import sys
from collections.abc import Callable, Iterable
from typing import Any

Decision = dict[str, Any]
Copier = Callable[[Any], Any]
#: The keys of a decision that hold containers, each with the function that copies its value.
Plan = tuple[tuple[str, Copier], ...]

_CONTAINERS = frozenset({dict, list, set, tuple})
#: The bytes of a `Row` itself, and of its place in a dict.
_OVERHEAD = 130


class Row:
    __slots__ = ("decision", "plan", "size")

    def __init__(self, decision: Decision) -> None:
        nested = [key for key, value in decision.items() if type(value) in _CONTAINERS]
        self.plan = _shared(tuple((key, _copier(decision[key])) for key in nested))
        #: It must not be changed or handed out.
        self.decision = _copy(decision, self.plan)
        #: An estimate in bytes.
        self.size = _OVERHEAD + _size(self.decision)


def row_of(decision: Decision, known: Row | None) -> Row:
    """Uses the known row if it is still right, as checking one is quicker than making one."""
    return known if known is not None and known.decision == decision else Row(decision)


def copies(rows: Iterable[Row]) -> list[Decision]:
    # The garbage collector would run many times in here, and take the copies for long-lived. That
    # brings on collections of the whole heap, which cost more than the copying.
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return [_copy(row.decision, row.plan) for row in rows]
    finally:
        if was_enabled:
            gc.enable()


def _copy(decision: Decision, plan: Plan) -> Decision:
    copy = decision.copy()
    for key, copier in plan:
        copy[key] = copier(copy[key])
    return copy


def _copier(value: Any) -> Copier:
    if type(value) is dict and _is_flat(value.values()):
        return dict.copy
    if type(value) is list and _is_flat(value):
        return list.copy
    if type(value) is list and all(type(v) is dict and _is_flat(v.values()) for v in value):
        return _copy_dicts
    return _copy_anything


def _is_flat(values: Iterable[Any]) -> bool:
    return _CONTAINERS.isdisjoint(map(type, values))


def _copy_dicts(dicts: list[dict[Any, Any]]) -> list[dict[Any, Any]]:
    return list(map(dict.copy, dicts))


def _copy_anything(value: Any) -> Any:
    return pickle.loads(pickle.dumps(value))


@functools.lru_cache(maxsize=256)
def _shared(plan: Plan) -> Plan:
    """The first of all equal plans, so that thousands of rows hold only a few."""
    return plan


def _size(value: Any, depth: int = 8) -> int:
    """The depth is limited because a YAML file can make a value contain itself."""
    size = sys.getsizeof(value)
    for member in value.values() if type(value) is dict else value:
        if type(member) in _CONTAINERS and depth:
            size += _size(member, depth - 1)
        elif member is not None:
            size += sys.getsizeof(member)
    return size

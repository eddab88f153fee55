"""A decision as it is kept in memory, from where each caller gets a copy of its own."""

import pickle
import sys
from collections.abc import Iterable
from typing import Any

Decision = dict[str, Any]

_CONTAINERS = (dict, list, set, tuple)
#: The bytes that a `Row` takes beside its members, with its place in a dict.
_OVERHEAD = 200


class Row:
    """Callers sort, pop from and add to what a store hands them, so nothing mutable is shared.

    Strings and numbers are shared. Lists and dicts are pickled, because unpickling them is several
    times as fast as `copy.deepcopy`. The pickles never leave this process.
    """

    __slots__ = ("flat", "pickled", "size")

    def __init__(self, decision: Decision) -> None:
        nested = {key: value for key, value in decision.items() if type(value) in _CONTAINERS}
        #: Has `None` for each nested value, so that a copy's keys come in the original order.
        self.flat = decision | dict.fromkeys(nested)
        self.pickled = pickle.dumps(nested)
        values = sum(map(sys.getsizeof, filter(None, self.flat.values())))
        #: An estimate in bytes.
        self.size = _OVERHEAD + sys.getsizeof(self.flat) + values + len(self.pickled)


def row_of(decision: Decision, known: Row | None) -> Row:
    """Uses the known row if it is still right, as checking one is quicker than making one."""
    if known is not None and known.flat | pickle.loads(known.pickled) == decision:
        return known
    return Row(decision)


def copies(rows: Iterable[Row]) -> list[Decision]:
    return [row.flat | pickle.loads(row.pickled) for row in rows]

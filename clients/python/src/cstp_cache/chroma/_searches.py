"""Answers a `query` call, with one lookup in the sidecar and at most one search in Chroma.

For a miss we ask Chroma for more than the caller did: every column, so that the entry serves any
`include`, and some spare rows, which take the place of deleted ones. If that larger search fails,
the caller's own is sent, so the caller never gets an error that is of our making.
"""

import copy
import re
import time
from typing import Any

from .._adapting import Runner
from .._vectors import Fields, Found, Index, Search
from ._rows import PARTS, Columns, from_neighbors, pack, to_json, to_neighbors

#: A call with any other argument, column or operator goes to Chroma unchanged.
_ARGUMENTS = frozenset(
    {"collection_id", "tenant", "database", "query_embeddings", "n_results", "include"}
    | {"ids", "where", "where_document"}
)
_COLUMNS = ("embeddings", *PARTS, "distances")
_INCLUDES = frozenset({*_COLUMNS, "data"})
_OPERATORS = frozenset(
    b"and or eq ne gt gte lt lte in nin contains not_contains regex not_regex".split()
)
_OPERATOR = re.compile(rb'"\$([^"]*)":')
_RESULT_KEYS = frozenset({"ids", "included", *_INCLUDES})

#: The searches of one batch share this many spare rows, as Chroma's time for a batch grows with
#: the number of rows that it returns.
SPARE_ROWS = 160
#: Seconds for which we do without spare rows, once Chroma has refused a search for them.
REFUSAL_MEMORY = 60.0


class NearResult(dict[str, Any]):
    """Chroma's `QueryResult`, in which the queries at the places in `near` are near hits."""

    near: set[int]


class Searches:
    """The searches of one collection."""

    def __init__(self, plain: Any, runner: Runner, *, wants_near_hits: bool) -> None:
        self._plain = plain
        self._runner = runner
        self._wants_near_hits = wants_near_hits
        #: Until `_refusal_ends`, a call that would return this many rows gets no spare ones.
        self._refused_rows = 0
        self._refusal_ends = 0.0

    async def query(self, index: Index, call: dict[str, Any]) -> Any:
        search, runner = _search_of(call), self._runner
        if search is None:
            return await runner.call(self._plain._query, **call)
        vectors = [pack(query) for query in call["query_embeddings"]]
        is_limited = time.monotonic() < self._refusal_ends
        found = await runner.sidecar(index.look_up(search, vectors, as_batch=is_limited))
        if not found.hits and not found.lease:
            return await runner.call(self._plain._query, **call)

        answers = {place: from_neighbors(rows) for place, rows in found.hits.items()}
        missing = [
            at for at in range(len(vectors)) if at not in answers and at not in found.repeats
        ]
        if missing:
            fetch = self._rows_to_fetch(search.k, found, len(missing), is_limited)
            try:
                fetched = await self._fetch(call, missing, fetch, found)
                results = _storable(index, [fetched[at] for at in found.leased] if fetched else [])
            except BaseException:
                index.release_later(found.lease)
                raise
            await runner.sidecar(index.store_all(found, results, fetch))
            if fetched is None:
                result = await runner.call(self._plain._query, **call)
                # Chroma took the caller's search, so it was our additions that it refused.
                self._refused_rows = fetch * len(missing)
                self._refusal_ends = time.monotonic() + REFUSAL_MEMORY
                return result
            for place, columns in fetched.items():
                answers[place] = {name: column[: search.k] for name, column in columns.items()}
        return _result(answers, found, call["include"])

    def _rows_to_fetch(self, k: int, found: Found, searches: int, is_limited: bool) -> int:
        if not found.lease or (is_limited and found.fetch * searches >= self._refused_rows):
            return k
        # Near hits are ranked from the spare rows, so they need all of them.
        if self._wants_near_hits or not found.is_batch:
            return found.fetch
        return min(found.fetch, k + max(1, SPARE_ROWS // searches))

    async def _fetch(
        self, call: dict[str, Any], places: list[int], rows: int, found: Found
    ) -> dict[int, Columns] | None:
        """The rows for the queries at these places, or `None` if the caller's own search is due."""
        include = [*PARTS, "distances"]
        if found.fetch_vectors or "embeddings" in call["include"]:
            include.append("embeddings")
        queries = [call["query_embeddings"][place] for place in places]
        ours = call | {"query_embeddings": queries, "n_results": rows, "include": include}
        try:
            result = await self._runner.call(self._plain._query, **ours)
            if any(result[name] is not None for name in result.keys() - _RESULT_KEYS):
                return None
            return {
                place: {name: result[name][at] for name in ("ids", *include)}
                for at, place in enumerate(places)
            }
        except Exception:  # noqa: BLE001 - the caller's own search will say what is wrong
            return None


def _search_of(call: dict[str, Any]) -> Search | None:
    """What the call asks of each vector, or `None` if we do not understand all of it."""
    if not _ARGUMENTS.issuperset(call) or not _INCLUDES.issuperset(call["include"]):
        return None
    others = [call.get("where_document"), call.get("ids")]
    try:
        where = to_json(call["where"]) if call.get("where") else b""
        opaque = b"" if others[0] is None and others[1] is None else to_json(others)
    except TypeError:
        return None
    if not _OPERATORS.issuperset(_OPERATOR.findall(where + opaque)):
        return None
    # Such keys are not in a row's metadata, but stand for its document and the like.
    if b'"#' in where or b'"chroma:' in where:
        where, opaque = b"", where + to_json(others)
    return Search(call["n_results"], where, opaque, "embeddings" in call["include"])


def _storable(index: Index, results: list[Columns]) -> list[Fields]:
    """The results up to the first that cannot be cached, as the sidecar takes them in order."""
    messages = []
    try:
        for columns in results:
            messages.append(to_neighbors(columns))
    except TypeError as problem:
        index.warn("a vector search's result is not cached", problem)
    return messages


def _result(answers: dict[int, Columns], found: Found, include: list[str]) -> dict[str, Any]:
    """Chroma's `QueryResult`."""
    near = set(found.near)
    for place, earlier in sorted(found.repeats.items()):
        # A caller who changes one query's rows must not change another's.
        answers[place] = copy.deepcopy(answers[earlier])
        if earlier in near:
            near.add(place)
    ordered = [answers[place] for place in range(len(answers))]
    result: dict[str, Any] = {"ids": [columns["ids"] for columns in ordered]}
    for name in _COLUMNS:
        result[name] = [columns[name] for columns in ordered] if name in include else None
    result["data"], result["included"] = None, list(include)
    if near:
        result = NearResult(result)
        result.near = near
    return result

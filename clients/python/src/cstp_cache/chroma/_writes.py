"""Sends a write to Chroma, once, and tells the sidecar what came of it."""

import json
import traceback
from collections.abc import Callable
from typing import Any

import httpx
from chromadb.errors import ChromaError, InternalError

from .._adapting import Runner
from .._vectors import MAX_ROWS, NO_CHANGES, Failure, Fields, Index
from ._rows import PARTS, to_changes

#: A write with any other argument may change rows that we do not expect, so it drops the searches.
_ARGUMENTS = frozenset(
    {"collection_id", "tenant", "database", "ids", "embeddings", *PARTS}
    | {"where", "where_document", "limit"}
)


class Writes:
    """The writes to one collection."""

    def __init__(self, plain: Any, runner: Runner) -> None:
        self._plain = plain
        self._runner = runner

    async def of_rows(self, index: Index, method: str, call: dict[str, Any]) -> Any:
        """An add, upsert, update or delete, whose rows then patch the cached searches."""
        runner = self._runner
        write = await runner.sidecar(index.begin_write())
        try:
            ids = await self._ids_at_stake(call) if write.wants_rows else None
            try:
                result = await runner.call(getattr(self._plain, method), **call)
            except Exception as error:
                failure = await self._failure_of_rows(error, call)
                write.is_answered = failure is not Failure.UNANSWERED
                if failure is Failure.REFUSED:
                    write.changes = NO_CHANGES
                raise
            write.is_answered = True
            write.changes = await self._read_back(index, call, ids)
            return result
        finally:
            await runner.sidecar(index.end_write(write))

    async def of_unknown_rows(self, index: Index, send: Callable[[], Any]) -> Any:
        """Any other change to the collection, which drops its searches."""
        runner = self._runner
        write = await runner.sidecar(index.begin_write())
        try:
            result = await runner.call(send)
            write.is_answered = True
            return result
        except Exception as error:
            write.is_answered = _failure(error) is not Failure.UNANSWERED
            raise
        finally:
            await runner.sidecar(index.end_write(write))

    async def _ids_at_stake(self, call: dict[str, Any]) -> list[str] | None:
        """The ids that a write can change, or `None` if they cannot be told or are too many."""
        if not _ARGUMENTS.issuperset(call):
            return None
        try:
            if call["ids"] is not None:
                # Chroma may read an empty list beside a filter as no list at all.
                ids = list(dict.fromkeys(call["ids"])) or None
            else:
                selection = {name: call[name] for name in ("where", "where_document")}
                ids = (await self._get(call, **selection, limit=MAX_ROWS + 1, include=[]))["ids"]
        except Exception:  # noqa: BLE001 - the write itself will say what is wrong
            return None
        return ids if ids is not None and len(ids) <= MAX_ROWS else None

    async def _read_back(
        self, index: Index, call: dict[str, Any], ids: list[str] | None
    ) -> Fields | None:
        """What was sent is no guide: `upsert` merges metadata, and `add` skips an id it has."""
        if ids is None:
            return None
        changes = NO_CHANGES
        try:
            if ids:
                held = await self._get(call, ids=ids, include=[*PARTS, "embeddings"])
                changes = to_changes(ids, held)
        except Exception as problem:  # noqa: BLE001 - the caller must get the write's own result
            index.warn("a write's rows cannot be read, so it drops the searches", problem)
            return None
        return {**changes, "selected_by_filter": call["ids"] is None}

    async def _get(self, call: dict[str, Any], **selection: Any) -> Any:
        place = {name: call[name] for name in ("collection_id", "tenant", "database")}
        return await self._runner.call(self._plain._get, **place, **selection)

    async def _failure_of_rows(self, error: Exception, call: dict[str, Any]) -> Failure:
        """Knows a batch that is too large by its size, as Chroma calls that an internal error."""
        failure, rows = _failure(error), len(call.get("ids") or ())
        is_chromas_verdict = failure is Failure.OVER or isinstance(error, InternalError)
        if rows > 1 and is_chromas_verdict:
            try:
                if 0 < await self._runner.call(self._plain.get_max_batch_size) < rows:
                    return Failure.REFUSED
            except Exception:  # noqa: BLE001 - the caller must get the write's own error
                return failure
        return failure


def _failure(error: Exception) -> Failure:
    if response := _response_behind(error):
        return Failure.of_status(response.status_code)
    if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout | httpx.PoolTimeout):
        return Failure.REFUSED
    if isinstance(error, ChromaError):
        # Chroma's client raises the base class, with the code 400, whatever the status was.
        is_vague = type(error) is ChromaError
        return Failure.UNANSWERED if is_vague else Failure.of_status(error.code())
    # These come from a check of the arguments, unless it was a reply that could not be read.
    is_bad_argument = isinstance(error, TypeError | ValueError | OverflowError)
    is_bad_reply = isinstance(error, json.JSONDecodeError | UnicodeDecodeError)
    return Failure.OVER if is_bad_argument and not is_bad_reply else Failure.UNANSWERED


def _response_behind(error: Exception) -> httpx.Response | None:
    """The HTTP response that made Chroma's client raise.

    The client chooses its exception by the response's body, and does not keep the status. Only the
    status tells a refusal from a gateway's 503, so it is taken from the frame that raised.
    Other frames may hold an earlier response, such as a 401 after which the write was sent again.
    """
    *_, (frame, _line) = traceback.walk_tb(error.__traceback__)
    return next((v for v in frame.f_locals.values() if isinstance(v, httpx.Response)), None)

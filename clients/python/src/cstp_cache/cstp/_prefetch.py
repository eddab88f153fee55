"""Starts the embedding of a `preAction`'s record beside that of its search, not after it.

The record's text is predicted with the server's own functions. Only that exact text takes the
result, so a wrong prediction costs one embedding and changes nothing.
"""

import asyncio
import functools
from collections.abc import Awaitable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from .._health import log
from ._seams import Server, replace


@dataclass
class Prefetch:
    """One `preAction`, shared by the tasks that it starts."""

    request: Any
    agent_id: str
    text: str | None = None
    task: "asyncio.Task[list[float]] | None" = None


_CURRENT: ContextVar[Prefetch | None] = ContextVar("cstp_cache_prefetch", default=None)


def take(text: str) -> Awaitable[list[float]] | None:
    """The embedding of `text`, if this call has started it."""
    prefetch = _CURRENT.get()
    return prefetch.task if prefetch is not None and prefetch.text == text else None


def install(server: Server) -> None:
    pre_action = server.preaction_service.pre_action
    evaluate_guardrails = server.preaction_service.evaluate_guardrails

    @functools.wraps(pre_action)
    async def pre_action_with_prefetch(
        request: Any, agent_id: str, *args: Any, **kwargs: Any
    ) -> Any:
        prefetch = Prefetch(request, agent_id)
        token = _CURRENT.set(prefetch)
        try:
            return await pre_action(request, agent_id, *args, **kwargs)
        finally:
            _CURRENT.reset(token)
            task = prefetch.task
            if task is not None and not task.cancel() and not task.cancelled():
                task.exception()  # Or asyncio would log the failure of an unused embedding.

    # The server's one evaluation is watched. A second could use up a half-open breaker's probe.
    @functools.wraps(evaluate_guardrails)
    async def evaluate_then_prefetch(*args: Any, **kwargs: Any) -> Any:
        result = await evaluate_guardrails(*args, **kwargs)
        prefetch = _CURRENT.get()
        if prefetch is not None and prefetch.task is None:
            try:
                text = await _predict(server, prefetch) if result.allowed else None
            except Exception:  # noqa: BLE001 - the server meets the same fault, and reports it
                log.debug("cannot predict the text of a record", exc_info=True)
                return result
            if text is not None:
                prefetch.text, prefetch.task = text, asyncio.create_task(_embed(server, text))
        return result

    replace(server.preaction_service, "pre_action", pre_action_with_prefetch)
    server.preaction_service.evaluate_guardrails = evaluate_then_prefetch


async def _predict(server: Server, prefetch: Prefetch) -> str | None:
    request, action = prefetch.request, prefetch.request.action
    # The other modes ask a language model, which costs a call and need not say the same twice.
    if not request.options.auto_record or server.bridge_abstractors.BRIDGE_MODE != "rule":
        return None
    fields = {
        "decision": action.description,
        "confidence": action.confidence or 0.5,
        "category": action.category or "process",
        "stakes": action.stakes,
        "reasons": request.reasons,
        "tags": request.tags,
        "pattern": request.pattern,
    }
    decisions = server.decision_service
    record = decisions.RecordDecisionRequest.from_dict(fields, agent_id=prefetch.agent_id)
    await server.bridge_hook.maybe_smart_extract_bridge(record)
    return str(decisions.build_embedding_text(record))


async def _embed(server: Server, text: str) -> list[float]:
    _CURRENT.set(None)  # In this task alone, which must not wait for itself.
    vector: list[float] = await server.embeddings_factory.get_embedding_provider().embed(text)
    return vector

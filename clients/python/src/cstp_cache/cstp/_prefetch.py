"""Runs the two embeddings of a `preAction` at the same time, where the server runs them in turn.

A `preAction` embeds its description to search, and then embeds the decision that it records.

1. As soon as the guardrails allow the action, the decision's text is predicted with the server's
   own functions, and its embedding is started. A blocked action thus sends nothing more out.
2. When the server asks for an embedding of exactly that text, it gets the one that was started.

A wrong prediction costs one embedding and changes nothing.
"""

import asyncio
import functools
from collections.abc import Awaitable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from .._health import log
from ._hedge import abandon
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
            if prefetch.task is not None:
                abandon(prefetch.task)

    # The verdict comes from the server's own evaluation. A second evaluation would be audited too,
    # and could use up the one trial call that a half-open circuit breaker allows.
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
    # In its other bridge modes, the server has a language model write part of the text. Asking
    # that model here would cost a call, and it need not say the same thing twice.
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
    # Without this, `take` would hand this task its own result to wait for. Only this task's copy
    # of the variable changes.
    _CURRENT.set(None)
    vector: list[float] = await server.embeddings_factory.get_embedding_provider().embed(text)
    return vector

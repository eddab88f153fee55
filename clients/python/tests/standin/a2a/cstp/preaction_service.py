import asyncio
from types import SimpleNamespace

from .bridge_hook import maybe_smart_extract_bridge
from .calibration_service import GetCalibrationRequest, get_calibration
from .decision_service import RecordDecisionRequest, record_decision
from .query_service import query_decisions


async def evaluate_guardrails(context):
    return SimpleNamespace(allowed=context["stakes"] != "high" or context["confidence"] >= 0.5)


async def pre_action(request, agent_id, tracker_key=None):
    action = request.action
    found, verdict, _ = await asyncio.gather(
        query_decisions(action.description, 5, action.category),
        evaluate_guardrails(vars(action)),
        get_calibration(GetCalibrationRequest(action.category)),
        return_exceptions=True,
    )
    found = [] if isinstance(found, Exception) else found
    reply = {"allowed": verdict.allowed, "decisionId": None, "relevantDecisions": found}
    if verdict.allowed and request.options.auto_record:
        fields = {"decision": action.description, "category": action.category or "process"}
        record = RecordDecisionRequest.from_dict({**fields, "tags": request.tags})
        record.deliberation = [row["id"] for row in found]
        await maybe_smart_extract_bridge(record)
        reply["decisionId"] = (await record_decision(record))["id"]
    return reply

from types import SimpleNamespace

from .calibration_service import GetCalibrationRequest, get_calibration
from .decision_service import RecordDecisionRequest, index, record_decision
from .preaction_service import pre_action
from .query_service import load_all_decisions, query_decisions
from .storage.factory import get_decision_store
from .vectordb.factory import get_vector_store


class CstpDispatcher:
    def __init__(self):
        self._methods = {}

    def register(self, method, handler):
        self._methods[method] = handler


_dispatcher = CstpDispatcher()


def get_dispatcher():
    return _dispatcher


async def search(params, agent_id):
    category = params.get("filters", {}).get("category")
    return {"decisions": await query_decisions(params["query"], params.get("limit", 10), category)}


async def session_context(params, agent_id):
    limit = params.get("decisionsLimit", 10)
    return {"relevantDecisions": await query_decisions(params["taskDescription"], limit)}


async def check_and_record(params, agent_id):
    request = SimpleNamespace(
        action=SimpleNamespace(**{"category": None, **params["action"]}),
        options=SimpleNamespace(auto_record=params.get("options", {}).get("autoRecord", True)),
        reasons=params.get("reasons", []),
        tags=params.get("tags", []),
        pattern=None,
    )
    return await pre_action(request, agent_id)


async def calibration(params, agent_id):
    found = await get_calibration(GetCalibrationRequest(**params.get("filters", {})))
    return {
        "overall": {"reviewedDecisions": found.reviewed},
        "confidenceStats": vars(found.confidence_stats),
        "queryTime": found.query_time,
    }


async def record(params, agent_id):
    return await record_decision(RecordDecisionRequest.from_dict(params))


async def get(params, agent_id):
    return {"decision": await get_decision_store().get(params["id"])}


async def update(params, agent_id):
    await get_decision_store().update_fields(params["id"], **params["updates"])
    return {"indexed": await index(params["id"])}


async def think(params, agent_id):
    return {"success": await get_decision_store().update_fields(params["id"], note=params["text"])}


async def review(params, agent_id):
    await get_decision_store().update_outcome(params["id"], params["outcome"])
    return {"reindexed": await index(params["id"])}


async def reindex(params, agent_id):
    await get_vector_store().reset()
    rows = await load_all_decisions()
    return {"decisionsIndexed": sum([await index(row["id"]) for row in rows])}


def register_methods(dispatcher):
    for method, handler in {
        "queryDecisions": search,
        "getSessionContext": session_context,
        "preAction": check_and_record,
        "getCalibration": calibration,
        "recordDecision": record,
        "getDecision": get,
        "updateDecision": update,
        "recordThought": think,
        "reviewDecision": review,
        "reindex": reindex,
    }.items():
        dispatcher.register(f"cstp.{method}", handler)

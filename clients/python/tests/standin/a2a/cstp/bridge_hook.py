from . import bridge_abstractors


async def maybe_smart_extract_bridge(request, mode=None):
    if (mode or bridge_abstractors.BRIDGE_MODE) == "rule":
        request.bridge = request.decision.split()[0]
    else:
        request.bridge = await bridge_abstractors.llm_bridge(request)

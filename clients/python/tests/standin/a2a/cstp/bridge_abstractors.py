BRIDGE_MODE = "rule"


async def llm_bridge(request):
    raise NotImplementedError

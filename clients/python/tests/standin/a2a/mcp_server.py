import asyncio
import json
import sys
from types import SimpleNamespace

from .cstp import dispatcher
from .cstp.storage.factory import get_decision_store

TOOLS = {
    "pre_action": dispatcher.check_and_record,
    "query_decisions": dispatcher.search,
    "get_stats": dispatcher.calibration,
}


async def call_tool(name, arguments):
    return [SimpleNamespace(text=json.dumps(await TOOLS[name](arguments, "mcp")))]


async def run_stdio():
    """As much of MCP as a test needs: one JSON-RPC message a line, and tool calls."""
    await get_decision_store().initialize()
    while line := await asyncio.to_thread(sys.stdin.readline):
        message, result = json.loads(line), {}
        if message["method"] == "tools/call":
            result = {"content": [vars(part) for part in await call_tool(**message["params"])]}
        if "id" in message:
            print(json.dumps({"jsonrpc": "2.0", "id": message["id"], "result": result}), flush=True)


def main():
    asyncio.run(run_stdio())


if __name__ == "__main__":
    main()

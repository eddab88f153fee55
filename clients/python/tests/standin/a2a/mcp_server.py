import json
from types import SimpleNamespace

from .cstp import dispatcher


async def call_tool(name, arguments):
    handler = {"pre_action": dispatcher.check_and_record, "query_decisions": dispatcher.search}
    return [SimpleNamespace(text=json.dumps(await handler[name](arguments, "mcp")))]

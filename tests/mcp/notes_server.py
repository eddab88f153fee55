"""A server made with the official SDK, for the tests. It prints its port when it listens."""

import socket

import uvicorn
from mcp.server.fastmcp import Context, FastMCP
from pydantic import BaseModel

server = FastMCP("notes", log_level="WARNING")
notes: list[str] = []


class Choice(BaseModel):
    name: str


@server.tool()
async def list_notes(context: Context) -> str:
    await context.report_progress(1, 2)
    return ",".join(notes)


@server.tool()
def create_note(text: str) -> str:
    notes.append(text)
    return "created"


@server.tool()
async def get_greeting(context: Context) -> str:
    answer = await context.elicit("Who is there?", Choice)
    return f"hello {answer.data.name}"


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    config = uvicorn.Config(server.streamable_http_app(), log_level="warning")
    uvicorn.Server(config).run([listener])

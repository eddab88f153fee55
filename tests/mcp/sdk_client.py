"""What the tests with the official Python client share."""

import asyncio
import json
import os
import subprocess
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

try:
    from mcp import ClientSession, StdioServerParameters, stdio_client
except ImportError as error:
    raise ImportError("the MCP SDK is missing: run scripts/test") from error

HERE = Path(__file__).parent
TARGET = HERE.parent.parent / "target"
LISTEN = ["--listen", "127.0.0.1:0", "--log-format", "json"]
ENV = {name: value for name, value in os.environ.items() if "CSTP_QUERY_CACHE" not in name}


def installed(path):
    if not (TARGET / path).exists():
        pytest.fail(f"target/{path} is missing: run scripts/test")
    return str(TARGET / path)


def run(scenario):
    asyncio.run(asyncio.wait_for(scenario(), 120))


def address(log):
    """The sidecar's address, from the first line that it logs."""
    return "http://" + json.loads(log.readline())["listen"]


def hits(url):
    lines = build_opener(ProxyHandler({})).open(f"{url}/metrics").read().decode().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("cstp_cache_hits_total"))


async def text(session, tool, arguments=None, **options):
    result = await session.call_tool(tool, arguments or {}, **options)
    assert not result.isError, result
    return result.content[0].text


@contextmanager
def process(command, **pipes):
    with subprocess.Popen(command, env=ENV, text=True, **pipes) as child:
        try:
            yield child
        finally:
            child.kill()


@asynccontextmanager
async def wrapped(log_path, *command, cwd=None, env=None, **options):
    arguments = ["mcp", *LISTEN, "--", *command]
    binary = installed("debug/cstp-cache")
    server = StdioServerParameters(command=binary, args=arguments, env=ENV | (env or {}), cwd=cwd)
    with log_path.open("w") as log, log_path.open() as written:
        async with stdio_client(server, log) as streams, ClientSession(*streams, **options) as session:
            await session.initialize()
            yield session, address(written)

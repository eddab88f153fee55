"""A CSTP server for the plug-in's tests: the stand-in, or the checkout that CSTP_SERVER names.

Either gets a provider, an index and a bridge mode that need no network.
"""

import asyncio
import importlib
import json
import os
import random
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from conftest import PATIENCE, until
from cstp_cache import _health, cstp
from fastapi import FastAPI

SOURCE = Path(os.environ.get("CSTP_SERVER") or Path(__file__).with_name("standin")).resolve()
SETTINGS = {
    "VECTOR_BACKEND": "memory",
    "BRIDGE_MODE": "rule",
    "CSTP_STORAGE": "sqlite",
    "CSTP_AUTH_TOKENS": "agent:token",
    "GEMINI_API_KEY": "",
    "SECRETS_PATHS": os.devnull,
}


class Gate:
    """Holds the calls of an async function after it has done its work, while it is shut."""

    def __init__(self, function):
        self.function, self.calls, self.holds = function, [], lambda *args, **kwargs: False

    async def __call__(self, *args, **kwargs):
        result = await self.function(*args, **kwargs)
        held = self.holds(*args, **kwargs)
        self.calls.append(args[0] if args else kwargs)
        while held and self.holds(*args, **kwargs):
            await asyncio.sleep(0.002)
        return result

    def shut(self):
        self.holds = lambda *args, **kwargs: True

    def open(self):
        self.holds = lambda *args, **kwargs: False


class Provider:
    """Each spelling gets a vector of its own, of another size than the one it declares."""

    dimensions = 768

    def __init__(self, model_name="random"):
        self.model_name = model_name
        self.embed = Gate(self.vector)

    async def vector(self, text):
        rng = random.Random(ascii([self.model_name, text]))
        return [rng.uniform(-1, 1) for _ in range(16)]

    def searches(self):
        return [text for text in self.embed.calls if not text.startswith("Decision:")]


class Server:
    """A fresh import of the server, running on a loop of its own."""

    def __init__(self):
        for name in [name for name in sys.modules if name.split(".")[0] == "a2a"]:
            del sys.modules[name]
        self.main = importlib.import_module("a2a.server")
        self.mcp = importlib.import_module("a2a.mcp_server")
        self.provider = Provider()
        self.module("embeddings.factory").set_embedding_provider(self.provider)
        self.index = self.module("vectordb.factory").get_vector_store()
        self.index.query = self.queries = Gate(self.index.query)
        self.app = SimpleNamespace(state=SimpleNamespace())
        self.loop = self.thread = None

    def module(self, name):
        return importlib.import_module(f"a2a.cstp.{name}")

    def start(self):
        async def serve():
            self.stopping = asyncio.Event()
            async with self.main.lifespan(self.app):
                self.methods = self.module("dispatcher").get_dispatcher()._methods
                self.loop = asyncio.get_running_loop()
                await self.stopping.wait()

        self.thread = threading.Thread(target=asyncio.run, args=[serve()], daemon=True)
        self.thread.start()
        until(lambda: self.loop)
        return self

    def stop(self):
        if self.thread and self.thread.is_alive():
            self.loop.call_soon_threadsafe(self.stopping.set)
            self.thread.join(PATIENCE)

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop)

    def begin(self, method, **params):
        return self.run(self.methods[f"cstp.{method}"](params, "agent"))

    def call(self, method, **params):
        return self.begin(method, **params).result(PATIENCE)

    def wait(self, coroutine):
        return self.run(coroutine).result(PATIENCE)

    def tool(self, name, **arguments):
        return json.loads(self.run(self.mcp.call_tool(name, arguments)).result(PATIENCE)[0].text)

    def record(self, decision, category="process"):
        return self.call("recordDecision", decision=decision, category=category)["id"]

    def titles(self, query="anything", **params):
        found = self.call("queryDecisions", query=query, **params)["decisions"]
        return sorted(row["title"] for row in found)

    def hits(self):
        kinds = self.call("getMetrics")["cache"]["by_namespace"]
        kinds.pop("decisionList", None)  # Its reads are counted a moment later.
        return {kind: counts["hits"] for kind, counts in kinds.items() if counts["hits"]}


@pytest.fixture
def load(monkeypatch, tmp_path_factory, sidecar):
    """Imports the server afresh, in an empty folder."""
    servers = []
    monkeypatch.syspath_prepend(SOURCE)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    # The plug-in wraps these for the whole process, so they are put back after the test.
    for holder, name in ((httpx.AsyncClient, "__init__"), (FastAPI, "build_middleware_stack")):
        monkeypatch.setattr(holder, name, getattr(holder, name))
    # On a slow machine the hedge would call the provider before a hit has come back.
    monkeypatch.setattr(cstp._hedge, "HEDGE_AFTER", 10 * PATIENCE)
    for name, value in {**SETTINGS, "CSTP_QUERY_CACHE_ADDRESS": sidecar.address}.items():
        monkeypatch.setenv(name, value)

    def load(**settings):
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        monkeypatch.chdir(tmp_path_factory.mktemp("server"))
        servers.append(Server())
        return servers[-1]

    yield load
    for server in servers:
        server.stop()
    _health._close_all()


def plugged(server, timeout=PATIENCE):
    assert cstp.install(timeout=timeout)
    return server.start()


def action(description, **fields):
    return {"description": description, "stakes": "low", "confidence": 0.9, **fields}

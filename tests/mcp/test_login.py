"""The official Python client logs in through the sidecar, and is told of the old transport."""

import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import parse_qs, urlsplit

import httpx
import pytest
from mcp import ClientSession
from mcp.client.auth import OAuthClientProvider
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.auth import OAuthClientMetadata
from sdk_client import ENV, HERE, LISTEN, address, installed, process, run, text

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}


class Storage:
    tokens = client = None

    async def get_tokens(self):
        return self.tokens

    async def set_tokens(self, tokens):
        self.tokens = tokens

    async def get_client_info(self):
        return self.client

    async def set_client_info(self, client):
        self.client = client


@contextmanager
def started(kind, path="/v1/mcp"):
    """The URLs of a sidecar and of the server behind it."""
    with process([sys.executable, HERE / "login_server.py", kind], **PIPES) as server:
        own = f"http://127.0.0.1:{int(server.stdout.readline())}"
        command = [installed("debug/cstp-cache"), "serve", *LISTEN, "--mcp-upstream", own + path]
        with process([*command, "--timeout", "1h"], stderr=subprocess.PIPE) as sidecar:
            url = address(sidecar.stderr)
            names = {"named as the sidecar": url, "named as another": "https://other.test"}
            print(names.get(kind, own), file=server.stdin, flush=True)
            ask("GET", own)
            yield url, own


def ask(method, url, **options):
    return httpx.request(method, url, trust_env=False, timeout=120, **options)


def doctor(endpoint, folder):
    command = [installed("debug/cstp-cache"), "doctor", "--mcp-upstream", endpoint]
    command += ["--listen", f"unix:{folder}/absent.sock"]
    return subprocess.run(command, env=ENV, text=True, capture_output=True, check=False).stdout


@pytest.mark.parametrize("agent", ["text/html", "*/*"])
@pytest.mark.parametrize("kind", ["current", "named as the sidecar", "2025-03-26", "no metadata"])
def test_a_client_logs_in_and_calls_a_tool(kind, agent):
    granted = {}

    async def visit(url):
        while not url.startswith("http://127.0.0.1/callback"):
            url = ask("GET", url, headers={"accept": agent}).headers["location"]
        granted.update(parse_qs(urlsplit(url).query))

    async def callback():
        return granted["code"][0], granted["state"][0]

    async def scenario():
        client = OAuthClientMetadata(redirect_uris=["http://127.0.0.1/callback"])
        auth = OAuthClientProvider(f"{url}/mcp", client, Storage(), visit, callback)
        async with (
            httpx.AsyncClient(auth=auth, trust_env=False, timeout=120) as http,
            streamable_http_client(f"{url}/mcp", http_client=http) as (read, write, _),
            ClientSession(read, write) as session,
        ):
            await session.initialize()
            assert await text(session, "greet") == "hello"

    with started(kind) as (url, _):
        run(scenario)


def test_a_server_cannot_pass_for_another_resource_behind_the_sidecar(tmp_path):
    with started("named as another") as (url, own):
        metadata = ask("GET", f"{url}/.well-known/oauth-protected-resource/mcp").json()
        assert metadata["resource"] == "https://other.test/v1/mcp"
        assert "calls itself https://other.test/v1/mcp" in doctor(f"{own}/v1/mcp", tmp_path)


def test_the_old_transport_is_named(tmp_path):
    with started("sse", "/sse") as (url, own):
        start = {"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": {}}
        for reply in ask("POST", f"{url}/mcp", json=start), ask("GET", f"{url}/mcp"):
            assert (reply.status_code, "HTTP+SSE" in reply.text) == (502, True)
        assert "HTTP+SSE" in doctor(f"{own}/sse", tmp_path)

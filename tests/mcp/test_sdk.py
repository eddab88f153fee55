"""The official Python client and real servers, with the sidecar between them."""

import subprocess
import sys

import pytest
from mcp import ClientSession
from mcp.client.streamable_http import streamable_http_client
from mcp.types import ElicitResult
from sdk_client import ENV, HERE, LISTEN, address, hits, installed, process, run, text, wrapped


@pytest.fixture
def sidecar():
    """The URL of a sidecar in front of the notes server."""
    with process([sys.executable, HERE / "notes_server.py"], stdout=subprocess.PIPE) as server:
        upstream = f"http://127.0.0.1:{int(server.stdout.readline())}"
        command = [installed("debug/cstp-cache"), "serve", *LISTEN, "--upstream", upstream]
        with process(command, stderr=subprocess.PIPE) as child:
            yield address(child.stderr)


def test_over_http_a_read_hits_until_a_write_and_progress_is_never_replayed(sidecar):
    progress = []

    async def note(done, total, message):
        progress.append(done)

    async def scenario():
        async with (
            streamable_http_client(f"{sidecar}/mcp") as (read, write, _),
            ClientSession(read, write) as session,
        ):
            await session.initialize()
            await text(session, "create_note", {"text": "a"})
            for _ in range(2):
                assert await text(session, "list_notes", progress_callback=note) == "a"
            assert (hits(sidecar), progress) == (1, [1])
            await text(session, "create_note", {"text": "b"})
            assert await text(session, "list_notes") == "a,b"

    run(scenario)


def test_over_http_a_result_made_from_the_users_input_is_not_stored(sidecar):
    names = ["first", "second"]

    async def answer(context, request):
        return ElicitResult(action="accept", content={"name": names.pop(0)})

    async def scenario():
        async with (
            streamable_http_client(f"{sidecar}/mcp") as (read, write, _),
            ClientSession(read, write, elicitation_callback=answer) as session,
        ):
            await session.initialize()
            assert await text(session, "get_greeting") == "hello first"
            assert await text(session, "get_greeting") == "hello second"

    run(scenario)


def test_over_stdio_the_filesystem_server_hits_and_then_shows_a_write(tmp_path):
    file = tmp_path / "note.txt"
    file.write_text("old")
    server = installed("node/node_modules/.bin/mcp-server-filesystem")

    async def scenario():
        async with wrapped(tmp_path / "log", server, str(tmp_path)) as (session, url):
            for count in range(2):
                assert await text(session, "read_text_file", {"path": str(file)}) == "old"
                assert hits(url) == count
            await text(session, "write_file", {"path": str(file), "content": "new"})
            assert await text(session, "read_text_file", {"path": str(file)}) == "new"

    run(scenario)


def test_over_stdio_the_time_servers_clock_is_never_cached(tmp_path):
    server = installed("venv/bin/mcp-server-time")

    async def scenario():
        async with wrapped(tmp_path / "log", server) as (session, url):
            await session.list_tools()
            for _ in range(3):
                assert "datetime" in await text(session, "get_current_time", {"timezone": "UTC"})
            assert hits(url) == 0

    run(scenario)


def test_mcp_tools_lists_a_local_server(tmp_path):
    server = installed("node/node_modules/.bin/mcp-server-filesystem")
    command = [installed("debug/cstp-cache"), "mcp-tools", "--", server, tmp_path]
    output = subprocess.check_output(command, env=ENV, text=True)
    rows = [" ".join(line.split()) for line in output.splitlines()]
    assert "read_file cached 30s, if given files marked read-only; checked against them" in rows
    assert any(row.startswith("directory_tree forwarded") and "folder" in row for row in rows)
    assert "edit_file write, drops everything named like a write" in rows

"""Real local servers, whose data is changed directly on the disk."""

import mmap
import os
import random
import sqlite3
import subprocess
from contextlib import closing

import pytest
from mcp.types import ListRootsResult, Root
from sdk_client import hits, installed, run, text, wrapped

FILESYSTEM = "node/node_modules/.bin/mcp-server-filesystem"
MEMORY = "node/node_modules/.bin/mcp-server-memory"


@pytest.fixture
def project(tmp_path):
    (tmp_path / "project").mkdir()
    return tmp_path / "project"


def test_an_edit_by_shell_is_read_and_survives_being_written_back(tmp_path, project):
    file = project / "note.txt"

    def edit():
        subprocess.run(["sed", "-i.bak", "s/old/new/", file], check=True)

    async def scenario():
        async with wrapped(tmp_path / "log", installed(FILESYSTEM), str(project)) as (session, url):
            for count, path in enumerate([str(file), "note.txt"], start=1):
                file.write_text("old")
                for _ in range(2):
                    assert await text(session, "read_text_file", {"path": path}) == "old"
                assert hits(url) == count
                edit()
                read = await text(session, "read_text_file", {"path": path})
                await text(session, "write_file", {"path": path, "content": read + "!"})
                assert file.read_text() == "new!"

    run(scenario)


def test_a_relative_path_is_checked_under_the_clients_roots(tmp_path, project):
    async def roots(context):
        return ListRootsResult(roots=[Root(uri=project.as_uri())])

    async def scenario():
        server = wrapped(tmp_path / "log", installed(FILESYSTEM), list_roots_callback=roots)
        async with server as (session, url):
            while str(project) not in await text(session, "list_allowed_directories"):
                pass
            before = hits(url)
            for content in ["old", "new"]:
                (project / "note.txt").write_text(content)
                for _ in range(2):
                    assert await text(session, "read_text_file", {"path": "note.txt"}) == content
            assert hits(url) == before + 2

    run(scenario)


def test_edits_that_leave_the_size_and_every_time_as_they_were_are_seen(tmp_path, project):
    file = project / "note.txt"
    file.write_text("aaa")

    async def scenario():
        async with wrapped(tmp_path / "log", installed(FILESYSTEM), str(project)) as (session, url):
            # Only the first store to a mapped page moves the times, as if the clock stood still.
            with file.open("r+b") as opened, mmap.mmap(opened.fileno(), 0) as page:
                for content in ["bbb", "ccc", "ddd"]:
                    page[:] = content.encode()
                    for _ in range(2):
                        assert await text(session, "read_text_file", {"path": str(file)}) == content
            assert hits(url) > 0

    run(scenario)


def test_a_large_file_is_seen_to_change_though_its_time_is_set_back(tmp_path, project):
    file = project / "large.txt"

    async def scenario():
        async with wrapped(tmp_path / "log", installed(FILESYSTEM), str(project)) as (session, _):
            for line in "abc":
                file.write_text(f"{line}\n" * (1 << 20))
                os.utime(file, (0, 0))
                arguments = {"path": str(file), "head": 1}
                assert await text(session, "read_text_file", arguments) == line

    run(scenario)


@pytest.mark.parametrize("seed", [1, 2])
def test_no_read_is_stale_among_random_changes_to_the_disk(tmp_path, project, seed):
    chance = random.Random(seed)
    files = [project / f"{name}.txt" for name in "abcd"]
    link = project / "link.txt"

    def change():
        file, other = chance.sample(files, 2)
        kind = chance.choice(["edit", "edit", "edit", "rename", "delete", "link"])
        if kind == "edit":
            # All contents have one size, and all files one time.
            for _ in range(chance.choice([1, 2])):
                file.write_text(f"<{chance.randrange(10**6):06}>")
                os.utime(file, (0, 0))
        elif kind == "link":
            link.unlink(missing_ok=True)
            link.symlink_to(file)
        elif file.exists():
            file.rename(other) if kind == "rename" else file.unlink()

    async def check(session):
        file, other = chance.sample([*files, link], 2)
        kind = chance.choice(["one", "one", "one", "many", "folder"])
        if kind == "one":
            path = chance.choice([str(file), file.name])
            result = await session.call_tool("read_text_file", {"path": path})
            read = None if result.isError else result.content[0].text
            assert read == (file.read_text() if file.exists() else None)
        elif kind == "many":
            read = await text(session, "read_multiple_files", {"paths": [str(file), str(other)]})
            contents = [it.read_text() for it in (file, other) if it.exists()]
            assert all(it in read for it in contents) and read.count("<") == len(contents)
        else:
            listed = await text(session, "list_directory", {"path": str(project)})
            assert sorted(listed.split()[1::2]) == sorted(os.listdir(project))

    async def scenario():
        async with wrapped(tmp_path / "log", installed(FILESYSTEM), str(project)) as (session, url):
            for _ in range(400):
                change() if chance.random() < 0.2 else await check(session)
            assert hits(url) > 10

    run(scenario)


def test_the_git_server_shows_an_edit_and_a_commit_made_by_shell(tmp_path, project):
    def git(*arguments):
        author = ["-c", "user.name=Test", "-c", "user.email=test@example.com"]
        subprocess.run(["git", *author, *arguments], cwd=project, check=True, capture_output=True)

    git("init")
    (project / "a").write_text("first\n")
    git("add", "a")
    git("commit", "-m", "first")

    async def scenario():
        server = wrapped(tmp_path / "log", installed("venv/bin/mcp-server-git"), cwd=project)
        async with server as (session, _):
            for path, word in [(str(project), "second"), (".", "third")]:
                repository = {"repo_path": path}
                assert word not in await text(session, "git_diff_unstaged", repository)
                assert word not in await text(session, "git_log", repository)
                (project / "a").write_text(f"{word}\n")
                assert word in await text(session, "git_diff_unstaged", repository)
                git("commit", "-am", word)
                assert word not in await text(session, "git_diff_unstaged", repository)
                assert word in await text(session, "git_log", repository)

    run(scenario)


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_the_sqlite_server_shows_chance_and_another_programs_commit(tmp_path, project, journal):
    command = [installed("venv/bin/mcp-server-sqlite"), "--db-path", "a.db"]

    async def scenario():
        with closing(sqlite3.connect(project / "a.db", isolation_level=None)) as database:
            database.executescript(f"pragma journal_mode = {journal}; create table t (a)")
            async with wrapped(tmp_path / "log", *command, cwd=project) as (session, url):
                chance = {"query": "select random()"}
                assert len({await text(session, "read_query", chance) for _ in range(3)}) == 3
                for count in range(3):
                    for _ in range(2):
                        query = {"query": "select count(*) as n from t"}
                        assert await text(session, "read_query", query) == f"[{{'n': {count}}}]"
                    database.execute("insert into t values (1)")
                assert hits(url) == 3

    run(scenario)


def test_two_agents_that_share_a_memory_file_see_each_others_entities(tmp_path, project):
    def agent(name):
        env = {"MEMORY_FILE_PATH": str(project / "memory.jsonl")}
        return wrapped(tmp_path / name, installed(MEMORY), env=env)

    async def scenario():
        async with agent("reader") as (reader, url), agent("writer") as (writer, _):
            for name in ["Ada", "Grace"]:
                for _ in range(2):
                    assert name not in await text(reader, "read_graph")
                entity = {"name": name, "entityType": "person", "observations": []}
                await text(writer, "create_entities", {"entities": [entity]})
                assert name in await text(reader, "read_graph")
            assert hits(url) == 3

    run(scenario)


@pytest.mark.parametrize(
    ("name", "value", "expected_hits"),
    [
        # This server counts a relative path from its own code, where the sidecar does not look.
        ("MEMORY_FILE_PATH", "elsewhere.jsonl", 0),
        ("NOTES_DIR", "{project}", 0),
        ("TOOLCHAIN_DIR", "{project}", 1),
        ("SERVER_LOG_FILE", "{project}/log", 1),
        ("SSLKEYLOGFILE", "{project}/log", 1),
        ("PNPM_STORE_DIR", "{project}", 1),
        ("DB_ROOT_PASSWORD", "secret", 1),
        ("DOCS_PATH", "https://docs.example/v1", 1),
    ],
)
def test_a_variable_stops_hits_only_if_it_names_data_that_cannot_be_checked(
    tmp_path, project, name, value, expected_hits
):
    async def scenario():
        env = {name: value.format(project=project)}
        async with wrapped(tmp_path / "log", installed(MEMORY), env=env) as (session, url):
            for line in ["one", "two"]:
                (project / "log").write_text(line)
                await text(session, "read_graph")
            assert hits(url) == expected_hits

    run(scenario)
    warnings = (tmp_path / "log").read_text().count(f"not cached, because {name} names")
    assert warnings == (0 if expected_hits else 1)


def test_an_ordinary_environment_leaves_caching_on(tmp_path, project):
    folders = ["HOME", "PWD", "OLDPWD", "TMPDIR", "NODE_PATH", "PYTHONPATH", "VIRTUAL_ENV"]
    folders += ["XDG_DATA_HOME", "XDG_DATA_DIRS", "XDG_RUNTIME_DIR", "SSL_CERT_DIR", "PYENV_ROOT"]
    env = dict.fromkeys(folders, str(project))
    env |= dict.fromkeys(["REQUESTS_CA_BUNDLE", "KUBECONFIG"], str(project / "settings"))
    env |= {"ALLOWED_FILE_TYPES": "pdf", "FILE_STORAGE_BACKEND": "local", "DB_PATH": ":memory:"}
    (project / "settings").write_text("unchanged")

    async def scenario():
        async with wrapped(tmp_path / "log", installed(MEMORY), env=env) as (session, url):
            for _ in range(2):
                await text(session, "read_graph")
            assert hits(url) == 1

    run(scenario)

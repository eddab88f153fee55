"""`Client.local()` and the sidecar that it starts, with real processes."""

import asyncio
import itertools
import json
import os
import pickle
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import urllib.error
import urllib.request

import local_rig
import pytest
from conftest import BINARY, PATIENCE, counted, until, warnings
from cstp_cache import AsyncClient, CacheError, Client, Embedding, _local_sidecar
from cstp_cache._local import status
from local_rig import command, has, is_cached, is_running, kill, linux, put, without_flags

local, sockets, spawn = local_rig.local, local_rig.sockets, local_rig.spawn


def test_ten_processes_that_start_together_share_one_sidecar(spawn, sockets):
    processes = [spawn(TTL="1h") for _ in range(10)]
    for process in processes:
        process.receive()
    for process in processes:
        process.send(f"status(cache := Client.local(timeout={PATIENCE})).pid")
    [pid] = {process.receive() for process in processes}
    assert processes[0].ask("cache.store(cache.lookup('a').lease, b'v').stored")
    assert all(process.ask("cache.lookup('a').value == b'v'") for process in processes)
    report = command("stats", "--address", "local")
    assert f"process {pid}, 10 clients" in report
    assert ("unix-abstract:" in report) == (sockets == "abstract")


def test_it_outlives_its_starters_group_and_holds_none_of_its_pipes(spawn, local):
    starter = spawn(TTL="1h")
    pid, second = starter.attach(), local()
    put(second, "a")
    os.killpg(starter.child.pid, signal.SIGKILL)
    assert starter.child.communicate(timeout=PATIENCE) == ("", "")
    assert has(second, "a")
    assert status(second).pid == pid


def test_it_ends_by_itself_after_its_last_client_even_a_forked_one(spawn, runtime_dir):
    parent = spawn(LINGER="0")
    pid = parent.attach()
    # The child makes no call, and waits to be killed.
    child = parent.ask("os.fork() or __import__('signal').pause()")
    try:
        parent.kill()
        assert "1 client" in command("stats", "--address", "local")
    finally:
        os.kill(child, signal.SIGKILL)
    # Asking for its figures must not keep it running.
    until(lambda: "no local sidecar" in command("stats", "--address", "local", check=False))
    until(lambda: not is_running(pid))
    assert os.listdir(runtime_dir) == ["sidecar.log"]


def test_closing_the_last_client_ends_it_too(local):
    client = local(LINGER="0")
    pid = status(client).pid
    client.close()
    until(lambda: not is_running(pid))


def test_any_client_starts_it_again_with_no_warning(local, sockets, caplog):
    first, second = local(), local()
    put(first, "a")
    kill(pid := status(first).pid)
    assert not has(second, "a")
    put(second, "a")
    assert has(first, "a")
    assert status(first).pid == status(second).pid != pid
    assert warnings(caplog) == []


def test_a_call_in_flight_when_it_dies_goes_to_the_next(local):
    holder, waiter = local(), local()
    assert holder.lookup("a").lease
    found = []
    thread = threading.Thread(target=lambda: found.append(waiter.lookup("a")))
    thread.start()
    until(lambda: holder.metrics()["waits"])
    kill(status(holder).pid)
    thread.join()
    assert found[0].lease


def test_a_function_that_outlives_it_is_not_told_to_raise_its_lease_time(local, caplog):
    client = local()
    cached, _ = counted(client, lambda: kill(status(client).pid))
    cached()
    assert warnings(caplog) == []


def test_a_forked_child_starts_it_again(spawn, local):
    parent = spawn(TTL="1h")
    kill(parent.attach())
    work = "os._exit(not cache.store(cache.lookup('a').lease, b'v').stored)"
    assert parent.ask(f"os.waitpid(os.fork() or {work}, 0)[1]") == 0
    assert parent.ask("cache.lookup('a').value == b'v'")


def test_removing_its_folder_ends_it_so_that_there_are_never_two(local, runtime_dir):
    first = local()
    pid = status(first).pid
    shutil.rmtree(runtime_dir)
    put(local(), "a")
    assert has(first, "a")
    until(lambda: not is_running(pid))


def save(client):
    """Stores two entries, and waits until they are in the file, as any write does."""
    put(client, "embeddings")
    put(client, "searches", tags=["store"])
    assert client.invalidate(tag="another") == 0


def test_persist_keeps_entries_over_a_restart_of_everything(local, tmp_path):
    first, second = local(PERSIST=tmp_path / "cache.db"), local()
    put(first, "embeddings")
    assert has(second, "embeddings")
    first.close(), second.close()
    assert "Stopped" in command("local", "stop")
    assert has(local(), "embeddings")


def test_a_write_after_its_death_drops_what_was_saved_and_nothing_else(local, spawn, tmp_path):
    reader, writer = local(PERSIST=tmp_path / "cache.db"), spawn()
    save(reader)
    kill(writer.attach())
    assert writer.ask("cache.invalidate(tag='store')") == 1
    writer.kill()
    assert not has(reader, "searches", tags=["store"])
    assert has(reader, "embeddings")


def test_a_write_that_was_never_reported_drops_all_that_was_saved(local, spawn, tmp_path):
    reader, writer = local(PERSIST=tmp_path / "cache.db"), spawn()
    save(reader)
    os.kill(pid := writer.attach(timeout=0.05), signal.SIGSTOP)
    try:
        assert writer.ask("cache.invalidate(tag='store')") is None
        writer.kill()
    finally:
        kill(pid)
    assert not has(reader, "searches", tags=["store"])
    assert list(tmp_path.glob("*missed*")) == []


def test_a_write_to_a_sidecar_without_the_file_drops_what_was_saved(
    local, spawn, sockets, tmp_path
):
    # As an MCP client's child does, this one has none of the settings.
    writer = spawn()
    reader = local(PERSIST=tmp_path / "cache.db")
    save(reader)
    kill(writer.attach())
    assert writer.ask("cache.invalidate(tag='store')") == 0
    writer.kill()
    command("local", "stop")
    assert not has(reader, "searches", tags=["store"])


def test_so_does_one_that_comes_between_two_runs_with_the_file(local, spawn, tmp_path):
    writer = spawn()
    save(local(PERSIST=tmp_path / "cache.db"))
    command("local", "stop")
    writer.attach()
    assert writer.ask("cache.invalidate(tag='store')") == 0
    command("local", "stop")
    assert not has(local(), "searches", tags=["store"])


def test_a_report_that_was_only_late_costs_no_saved_entry(local, tmp_path):
    reader, writer = local(PERSIST=tmp_path / "cache.db"), local(timeout=1)
    os.kill(pid := status(reader).pid, signal.SIGSTOP)
    try:
        assert writer.invalidate(tag="store") is None
        assert list(tmp_path.glob("*missed*"))
    finally:
        os.kill(pid, signal.SIGCONT)
    until(lambda: not list(tmp_path.glob("*missed*")))


def test_a_file_that_another_sidecar_uses_costs_only_persistence(local, serve, tmp_path, caplog):
    serve(f"--persist={tmp_path / 'cache.db'}")
    assert is_cached(local(PERSIST=tmp_path / "cache.db"))
    [warning] = warnings(caplog)
    assert "another sidecar uses it" in warning
    assert "another sidecar uses it" in command("doctor", "--address", "local")


def test_a_client_with_other_settings_is_told_once_and_shares_it(local, caplog):
    first = local()
    put(first, "a")
    assert has(local(TTL="60m", MAX="10000"), "a")
    assert warnings(caplog) == []
    assert has(local(TTL="5"), "a") and has(local(TTL="5"), "a")
    [warning] = warnings(caplog)
    assert "CSTP_QUERY_CACHE_TTL is 1h, not 5" in warning
    assert has(local(TTL="soon"), "a")
    assert 'CSTP_QUERY_CACHE_TTL is "soon"' in warnings(caplog)[1]


@pytest.mark.parametrize(
    ("settings", "gets_rewordings"),
    [
        ({"SEMANTIC": ""}, False),
        ({"SEMANTIC": "shadow"}, False),
        ({"GUARD": "strict"}, False),
        ({"SIM_THRESHOLD": "0.99"}, False),
        ({"CONFIG": ""}, False),
        ({"TTL": "soon"}, False),
        ({"GUARD": "off", "SIM_THRESHOLD": "0.5", "TTL": "5"}, True),
    ],
)
def test_no_client_gets_a_rewording_that_its_settings_refuse(
    local, tmp_path, settings, gets_rewordings
):
    (config := tmp_path / "cache.toml").write_text('synonyms = [["k8s", "kubernetes"]]')
    first = local(SEMANTIC="true", GUARD="loose", AUDIT_RATE=0, CONFIG=config, MODEL_DIR=tmp_path)
    other = local(**settings)
    stored, reworded = (
        {"text": text, "embedding": Embedding("m", [1, 2])}
        for text in ("deploy config change", "deploying config changes")
    )
    put(first, "a", **stored)
    assert has(other, "a", **stored)
    assert has(other, "a", **reworded) == gets_rewordings
    # The sidecar remembers this match, and then serves it by another path.
    assert has(first, "a", **reworded)
    assert has(other, "a", **reworded) == gets_rewordings
    twin = AsyncClient.local(timeout=PATIENCE)
    assert bool(asyncio.run(twin.lookup("a", **reworded)).value) == gets_rewordings


@pytest.fixture
def backend():
    """The URL of the sample backend."""
    words = [BINARY, "demo", "--serve", "--listen=127.0.0.1:0"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        try:
            found = (re.search(r"backend.* (http://[\d.:]+\d)", line) for line in process.stdout)
            yield next(filter(None, found))[1]
        finally:
            process.kill()


def test_calls_to_the_backend_obey_a_clients_stricter_settings_too(backend, local):
    def outcome(client, query):
        return client.call("queryDecisions", {"query": query}, token="alice-token").cache.outcome

    first = local(UPSTREAM=backend, SEMANTIC="true", AUDIT_RATE=0, TRAIL="off")
    until(lambda: first.metrics()["semantic"]["model"] != "loading")
    assert outcome(first, "how do I rotate the keys") == "miss"
    assert outcome(first, "please, how do I rotate the keys") == "semantic"
    exact = local(SEMANTIC="false")
    assert [outcome(exact, "please, how do I rotate the keys") for _ in "12"] == ["miss", "exact"]
    for stricter in (local(SCOPE="token"), local(SCOPE="shared", TRAIL="replay")):
        assert outcome(stricter, "how do I rotate the keys") == "bypass"


def test_a_client_of_another_release_is_told_once_and_shares_it(local, monkeypatch, caplog):
    put(local(), "a")
    monkeypatch.setattr(_local_sidecar, "_version", lambda: "99.0.0")
    assert has(local(), "a") and has(local(), "a")
    [warning] = warnings(caplog)
    assert "99.0.0" in warning


def test_a_client_that_means_another_backend_makes_no_call_to_this_one(local):
    with socket.create_server(("127.0.0.1", 0)) as backend:
        url = f"http://127.0.0.1:{backend.getsockname()[1]}"
        local(UPSTREAM=f"{url}/one")
        other = local(UPSTREAM=f"{url}/another")
        with pytest.raises(CacheError, match="another CSTP_QUERY_CACHE_UPSTREAM"):
            other.get_calibration()
    assert is_cached(other) and other.metrics()["backend_calls"] == 0


def test_the_settings_of_a_network_listener_are_named_as_unused(local, caplog):
    client = local(LISTEN="127.0.0.1:0", ADMIN_TOKEN="hunter2", TLS_CERT="absent.pem")
    assert is_cached(client)
    [warning] = warnings(caplog)
    assert all(name in warning for name in ("_LISTEN", "_ADMIN_TOKEN", "_TLS_CERT"))
    assert "hunter2" not in warning


def test_a_runtime_folder_in_the_settings_file_is_named_as_unused(runtime_dir, local, tmp_path):
    local()
    (config := tmp_path / "cache.toml").write_text('runtime_dir = "elsewhere"')
    # With the variable unset, a real client would go to the developer's own sidecar.
    launcher = _local_sidecar.Launcher(str(runtime_dir), {"CSTP_QUERY_CACHE_CONFIG": str(config)})
    assert f"ignore runtime_dir in {config}" in launcher.find().notes[0]


def test_it_holds_more_than_a_hundred_entries(local):
    client = local()
    for number in range(120):
        put(client, "a", text=str(number))
    assert has(client, "a", text="0")


def test_each_runtime_folder_has_its_own(local, runtime_dir):
    put(local(), "a")
    (runtime_dir.parent / "link").symlink_to(runtime_dir)
    assert has(local(RUNTIME_DIR=f"{runtime_dir.parent}/link/"), "a")
    odd = local(RUNTIME_DIR=runtime_dir.parent / "a b%20?#é")
    assert not has(odd, "a")


@linux
@pytest.mark.parametrize("name", ["long" * 30, "open/inside"])
def test_a_folder_that_cannot_hold_a_safe_socket_gives_an_abstract_one(local, runtime_dir, name):
    (runtime_dir / "open").mkdir(0o700, parents=True)
    (runtime_dir / "open").chmod(0o777)
    client = local(RUNTIME_DIR=runtime_dir / name)
    assert status(client).address.startswith("unix-abstract:")
    assert is_cached(client)


@linux
def test_a_client_that_can_write_the_folder_joins_an_abstract_sidecar(local, runtime_dir):
    runtime_dir.touch(0o600)
    put(local(), "a")
    runtime_dir.unlink()
    assert has(local(), "a")


def test_a_pickled_client_comes_back_to_the_same_sidecar(local, spawn, runtime_dir):
    client = local()
    put(client, "a")
    other = spawn(RUNTIME_DIR=str(runtime_dir.parent / "elsewhere"))
    other.receive()
    assert other.ask(f"__import__('pickle').loads({pickle.dumps(client)!r}).lookup('a').value")


def test_a_client_that_is_switched_off_starts_nothing(runtime_dir, monkeypatch):
    monkeypatch.setenv("CSTP_QUERY_CACHE", "false")
    with Client.local() as client:
        assert not is_cached(client)
    assert not runtime_dir.exists()


@pytest.fixture
def program(runtime_dir, monkeypatch):
    """The only place where the program is looked for."""
    folder = runtime_dir.parent / "bin"
    monkeypatch.setattr(sys, "executable", str(folder / "python"))
    monkeypatch.setattr("sysconfig.get_path", lambda _: str(folder))
    monkeypatch.setenv("PATH", str(folder))
    return folder / "cstp-cache"


def test_with_no_program_calls_run_uncached_until_another_starts_it(local, program, caplog):
    program.unlink()
    client = local()
    assert not is_cached(client)
    [warning] = warnings(caplog)
    assert "there is no cstp-cache program" in warning
    command("local", "start")
    until(lambda: is_cached(client))


def test_with_a_bad_setting_calls_run_uncached_and_one_warning_names_it(local, caplog):
    assert not is_cached(local(TTL="soon"))
    [warning] = warnings(caplog)
    assert 'CSTP_QUERY_CACHE_TTL is "soon"' in warning


def test_the_event_loop_runs_while_it_starts(local, program, tmp_path):
    # The program cannot start until a task in the loop lets it.
    os.mkfifo(gate := tmp_path / "gate")
    program.unlink()
    program.write_text(f'#!/bin/sh\nread line < "{gate}"\nexec "{BINARY}" "$@"\n')
    program.chmod(0o700)

    async def main():
        async with AsyncClient.local(timeout=PATIENCE) as client:
            first = asyncio.ensure_future(client.lookup("a"))
            await asyncio.sleep(0.01)
            assert not first.done()
            await asyncio.to_thread(gate.write_text, "\n")
            assert (await first).lease

    asyncio.run(main())


def test_the_commands_find_it_and_show_each_kind_of_work(local):
    client = local()
    assert client.store(client.lookup("slow").lease, b"value", cost=1.5).stored
    assert has(client, "slow") and has(client, "slow")
    rows = [" ".join(line.split()) for line in without_flags("stats").splitlines()]
    assert "namespace slow 2 1 0 66.7% 3.00 s" in rows
    report = without_flags("doctor")
    assert f"process {status(client).pid}, 1 client; ttl=1h" in report
    assert "No faults." in report
    assert "Dropped 1 entry" in without_flags("invalidate", "--namespace", "slow")
    assert not has(client, "slow")


def test_a_client_can_get_the_prometheus_text(local):
    client = local()
    assert client.store(client.lookup("slow").lease, b"value", cost=1.5).stored
    assert has(client, "slow")
    text = client.call("getMetrics", {"format": "prometheus"}).result["text"]
    assert 'cstp_cache_saved_by_name_seconds{kind="namespace",name="slow"} 1.5' in text


@pytest.fixture
def own_network():
    """Keeps commands from a real sidecar that the developer may have on 127.0.0.1:8101."""
    return local_rig.own_network() or pytest.skip("this system allows no network namespace")


@pytest.mark.parametrize("name", ["CSTP_QUERY_CACHE_ADDRESS", "CSTP_QUERY_CACHE_LISTEN"])
def test_a_command_with_an_address_never_turns_to_it(local, monkeypatch, own_network, name):
    put(client := local(), "a")
    monkeypatch.setenv(name, f"{status(client).address}-absent")
    assert "nothing is listening" in command("invalidate", "--all", check=False, prefix=own_network)
    assert has(client, "a")


def test_commands_try_the_default_address_before_the_clients_one(local, monkeypatch, own_network):
    put(client := local(), "a")
    monkeypatch.setenv("CSTP_QUERY_CACHE_ADDRESS", status(client).address)
    # The sidecar's first line of log says that it serves.
    script = '"$0" serve --supervised 2>&1 | { read line; "$0" "$@"; cat >/dev/null; }'
    words = [*own_network, "sh", "-c", script, BINARY, "invalidate", "--all"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as beside:
        assert beside.stdout.readline() == b"Dropped 0 entries.\n"
    assert "Dropped 1 entry" in command("invalidate", "--all", prefix=own_network)


@pytest.mark.parametrize("words", [["stats", "--json"], ["invalidate", "--all"]])
def test_commands_warn_if_the_default_address_hides_it(local, own_network, words):
    def beside_another(*more):
        script = '"$0" serve --supervised 2>&1 | { read line; "$0" "$@" 2>&1; echo end; cat; }'
        shell = [*own_network, "sh", "-c", script, BINARY, *words, *more]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(shell, text=True, **pipes) as beside:
            said = "".join(itertools.takewhile("end\n".__ne__, beside.stdout))
            beside.communicate()
        assert "Dropped" in said or "hit_rate" in said
        return said

    warning = "the sidecar at http://127.0.0.1:8101; for the local one, give --address local"
    assert warning not in beside_another()
    put(local(), "a")
    assert warning in beside_another()
    assert warning not in beside_another("--address", "127.0.0.1:8101")


@pytest.mark.parametrize("address", ["127.0.0.1:8101", "dns:///localhost:8101"])
def test_doctor_finds_no_fault_in_a_clients_address_before_the_start(
    monkeypatch, own_network, address
):
    monkeypatch.setenv("CSTP_QUERY_CACHE_ADDRESS", address)
    report = command("doctor", check=False, prefix=own_network)
    assert "warn   listener" in report and "CSTP_QUERY_CACHE_ADDRESS was tried" in report


def test_stop_ends_it_and_a_client_that_is_left_starts_another(local):
    assert "No local sidecar is running" in command("local", "stop")
    pid = status(client := local()).pid
    assert "will start it again" in command("local", "stop")
    until(lambda: not is_running(pid))
    assert is_cached(client)


def test_the_page_is_served_only_under_its_secret_link(local):
    assert "no local sidecar" in command("local", "page", check=False)
    put(local(), "a", text="a private question")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen([BINARY, "local", "page"], stdout=subprocess.PIPE, text=True) as relay:
        try:
            link = relay.stdout.readline().strip()
            page = opener.open(link)
            assert "default-src 'none'" in page.headers["content-security-policy"]
            data = json.load(opener.open(f"{link}status/data.json"))
            assert (data["recent"][0]["text"], data["max"]) == ("a private question", 10_000)
            root = link.rsplit("/", 2)[0]
            for url, body in [
                (f"{root}/", None),
                (f"{root}/status/data.json", None),
                (f"{root}/wrong/status/data.json", None),
                (f"{link}metrics", None),
                (f"{link}v1/invalidate", b'{"all": true}'),
            ]:
                with pytest.raises(urllib.error.HTTPError, match="404|405"):
                    opener.open(url, body)
        finally:
            relay.terminate()
    assert relay.returncode == 0

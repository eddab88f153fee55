import asyncio
import socket
import threading

import pytest
from conftest import PATIENCE, counted, until, warnings
from cstp_cache import AsyncClient, Client, _fork


class Link:
    """A TCP relay to the sidecar that can be cut, so that one client loses it and others do not."""

    def __init__(self, target):
        host, port = target.rsplit(":", 1)
        self.target, self.up, self.sockets = (host, int(port)), True, []
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        while True:
            near, _ = self.listener.accept()
            if not self.up:
                near.close()
                continue
            far = socket.create_connection(self.target)
            self.sockets += [near, far]
            for ends in ((near, far), (far, near)):
                threading.Thread(target=self.pump, args=ends, daemon=True).start()

    def pump(self, source, sink):
        try:
            while data := source.recv(65536):
                sink.sendall(data)
        except OSError:
            return

    def cut(self):
        self.up = False
        while self.sockets:
            end = self.sockets.pop()
            try:
                end.shutdown(socket.SHUT_RDWR)
            except OSError:
                continue


def hits(function, calls):
    before = len(calls)
    function()
    return len(calls) == before


def test_with_the_sidecar_down_the_function_runs_with_one_warning_then_caching_resumes(
    sidecar, client, caplog
):
    run, calls = counted(client)
    sidecar.stop()
    assert [run() for _ in range(20)] == ["value"] * 20
    assert not client.lookup("things").hit
    assert client.notify_write("recordDecision") is False
    assert client.invalidate(tag="t") is None
    assert len(calls) == 20
    assert len(warnings(caplog)) == 1
    sidecar.start()
    until(lambda: hits(run, calls))


def test_a_frozen_sidecar_is_waited_for_once_and_keeps_no_lease(sidecar, caplog):
    with Client(sidecar.address, timeout=0.5, max_wait=PATIENCE) as hasty:
        hasty.metrics()
        run, calls = counted(hasty)
        sidecar.freeze()
        # A wait for each would outlast the test's patience many times over.
        until(lambda: run() and len(calls) == 500)
        assert len(warnings(caplog)) == 1
        sidecar.thaw()
        until(lambda: hits(run, calls))


def test_a_call_does_not_wait_for_ever_for_a_fork(sidecar, caplog, monkeypatch):
    """A signal handler that runs during its own thread's fork would never see that fork end."""
    monkeypatch.setattr(_fork, "FORK_TIMEOUT", 0)
    with Client(sidecar.address, timeout=0.1) as hasty:
        run, _ = counted(hasty)
        _fork.FORK_LOCK.before_fork()
        try:
            assert run() == "value"
        finally:
            _fork.FORK_LOCK.in_parent()
    assert "did not finish forking" in warnings(caplog)[0]


def test_a_release_that_passes_the_lookup_it_gave_up_on_leaves_no_lease(client):
    """A thawed sidecar finds both calls waiting, and may take them in either order."""
    session = client._session
    lookup = next(steps := session.lookup(session.question("things", None)))
    assert not client.release(lookup.request.lease_id)
    assert not session.transport.call(lookup).lease
    steps.close()
    assert client.lookup("things").lease


@pytest.mark.parametrize("lost", [1, 300])
def test_a_lost_notice_is_made_up_for_in_the_background(sidecar, client, lost):
    link, state = Link(sidecar.address), ["old"]
    with Client(link.address, timeout=PATIENCE) as writer:
        own, _ = counted(writer, lambda: state[0], "listDecisions", name="list")
        other, _ = counted(client, lambda: state[0], "listDecisions", name="list")
        unrelated, calls = counted(client)
        assert (own(), other(), unrelated()) == ("old", "old", "value")

        link.cut()
        state[0] = "new"
        assert not writer.notify_write("recordDecision")
        for _ in range(lost - 1):
            writer.notify_write("resetCircuit")
        assert (own(), other()) == ("new", "old")
        link.up = True
        until(lambda: other() == "new")
        until(lambda: writer.lookup("sent only once nothing is queued").lease)
        # Too many to remember are made up for by dropping everything.
        assert hits(unrelated, calls) == (lost == 1)


def test_no_hit_is_trusted_before_a_lost_invalidation_is_delivered(sidecar):
    link, state = Link(sidecar.address), ["old"]
    with Client(link.address, timeout=PATIENCE) as client:
        read, calls = counted(client, lambda: state[0], tags="settings")
        read()
        link.cut()
        state[0] = "new"
        assert client.invalidate(tag="settings") is None
        link.up = True
        seen = set()
        until(lambda: hits(lambda: seen.add(read()), calls))
        assert seen == {"new"}


def test_a_cancelled_notice_is_still_delivered(sidecar, client):
    link = Link(sidecar.address)
    read, calls = counted(client, namespace="listDecisions")
    read()

    async def main():
        async with AsyncClient(link.address, timeout=PATIENCE) as writer:
            sidecar.freeze()
            notice = asyncio.create_task(writer.notify_write("recordDecision"))
            await asyncio.sleep(0)
            notice.cancel()
            await asyncio.wait([notice])
            sidecar.thaw()

    asyncio.run(main())
    assert not hits(read, calls)


@pytest.mark.parametrize(
    "notice",
    [
        {"method": "recordDecision", "params": {"category": object(), "confidence": float("nan")}},
        {"method": "recordDecision", "params": object()},
        {"method": "recordDecision", "tenant": "/bad//path"},
        {"method": ""},
    ],
)
def test_a_notice_that_cannot_be_read_drops_more_and_never_raises(client, notice):
    filtered = {"filters": {"category": "security"}}
    client.store(client.lookup("queryDecisions", filtered).lease, b"[1]")
    assert client.notify_write(**notice)
    assert not client.lookup("queryDecisions", filtered).hit


def test_a_wrong_admin_token_costs_one_warning_that_does_not_hold_it(serve, caplog):
    sidecar = serve("--admin-token=right-token")
    with Client(sidecar.address, admin_token="wrong-token", timeout=PATIENCE) as client:
        run, calls = counted(client)
        assert (run(), run(), len(calls)) == ("value", "value", 2)
    [warning] = warnings(caplog)
    assert "UNAUTHENTICATED" in warning and "wrong-token" not in warning


def test_the_switch_turns_the_client_off(sidecar, client, monkeypatch):
    monkeypatch.setenv("CSTP_QUERY_CACHE", "False")
    with Client(sidecar.address) as off:
        run, calls = counted(off)
        assert (run(), run(), len(calls)) == ("value", "value", 2)
        assert off.lookup("things").lease is None
    assert client.metrics()["by_namespace"] == {}
    monkeypatch.setenv("CSTP_QUERY_CACHE", "flase")
    with pytest.raises(ValueError, match="must be true or false"):
        Client(sidecar.address)

"""The async client."""

import asyncio
import contextvars
import os
import socket
import threading

import pytest
from conftest import PATIENCE, warnings
from cstp_cache import AsyncClient, CacheError, NotStored, _threads


async def round_trip(client, value, n=0):
    assert await client.store((await client.lookup("things", {"n": n})).lease, value)
    return (await client.lookup("things", {"n": n})).value


@pytest.mark.parametrize("size", [0, 16_300, 16_340, 16_400, 3 << 20])
def test_values_of_any_size_come_back(async_client, size):
    value = os.urandom(size)
    assert asyncio.run(round_trip(async_client, value)) == value


def test_more_calls_at_once_than_streams_and_window_allow(serve, caplog):
    client = AsyncClient(serve("--max=1000").address, timeout=PATIENCE)
    values = [os.urandom(15_000) for _ in range(300)]

    async def main():
        return await asyncio.gather(*(round_trip(client, v, n) for n, v in enumerate(values)))

    assert asyncio.run(main()) == values
    assert warnings(caplog) == []


def test_one_hit_after_another_starts_no_thread(async_client, monkeypatch):
    started, start = [], threading.Thread.start

    async def main():
        await round_trip(async_client, b"value")
        monkeypatch.setattr(threading.Thread, "start", lambda t: (started.append(t), start(t)))
        return {(await async_client.lookup("things", {"n": 0})).value for _ in range(20)}

    # A lookup that an earlier test gave up on may still have the usual thread.
    monkeypatch.setattr(_threads, "_SPARE_THREADS", {})
    assert asyncio.run(main()) == {b"value"}
    assert [thread for thread in started if thread.name != "cstp-cache"] == []


def test_a_host_name_works_too(sidecar):
    client = AsyncClient(sidecar.address.replace("127.0.0.1", "localhost"), timeout=PATIENCE)
    assert asyncio.run(round_trip(client, b"value")) == b"value"


def test_errors_keep_their_code_message_and_cause(async_client):
    async def main():
        with pytest.raises(CacheError, match="INVALID_ARGUMENT: tenant must be a path such as"):
            await async_client.lookup("things", tenant="/acme")
        return await async_client.store("no such lease", b"")

    assert asyncio.run(main()).cause is NotStored.NO_LEASE


@pytest.mark.parametrize(
    "answer", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n", b"\0\0\1\4" + bytes(6)]
)
def test_a_peer_that_is_no_sidecar_costs_one_warning(caplog, answer):
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def reply():
            with listener.accept()[0] as peer:
                peer.sendall(answer)

        threading.Thread(target=reply, daemon=True).start()
        client = AsyncClient(f"127.0.0.1:{listener.getsockname()[1]}", timeout=PATIENCE)
        assert not asyncio.run(client.lookup("things")).hit
        assert len(warnings(caplog)) == 1
    asyncio.run(client.close())


def test_200_calls_cancelled_at_once_make_no_other_call_fail(async_client, client, caplog):
    lease = client.lookup("slow", lease_time=600).lease

    async def main():
        calls = [asyncio.create_task(async_client.lookup("slow")) for _ in range(210)]
        while client.metrics()["waits"] < 2 * len(calls):  # Each has begun its second, long wait.
            await asyncio.sleep(0.005)
        for call in calls[:200]:
            call.cancel()
        await asyncio.wait(calls[:200])
        assert await round_trip(async_client, b"other") == b"other"
        assert await async_client.store(lease, b"value")
        return [found.value for found in await asyncio.gather(*calls[200:])]

    assert asyncio.run(main()) == [b"value"] * 10
    assert warnings(caplog) == []


def test_more_waiters_than_a_connection_carries_let_the_holder_store(async_client, client, caplog):
    async def main():
        lease = (await async_client.lookup("slow", lease_time=600)).lease
        calls = [asyncio.create_task(async_client.lookup("slow")) for _ in range(300)]
        while client.metrics()["waits"] < 300 + 256:
            await asyncio.sleep(0.005)
        assert await async_client.store(lease, b"value")
        return {found.value for found in await asyncio.gather(*calls)}

    assert asyncio.run(main()) == {b"value"}
    assert warnings(caplog) == []


def test_under_an_unknown_event_loop_a_call_is_cached_and_never_waits_long(async_client):
    class Pause:
        def __await__(self):
            yield

    @async_client.cached("things", lease_time=600)
    async def work():
        await Pause()
        return "value"

    first, second, third = (contextvars.copy_context().run for _ in range(3))
    holder, other = work(), work()
    first(holder.send, None)
    second(other.send, None)
    for run, call in [(first, holder), (second, other), (third, work())]:
        with pytest.raises(StopIteration, match="value"):
            run(call.send, None)


def test_a_task_that_outlives_the_call_that_started_it_is_cached(async_client):
    tasks, gate = [], asyncio.Event()

    async def later():
        await gate.wait()
        return await work()

    @async_client.cached("things")
    async def work():
        tasks.append(asyncio.create_task(later()))
        return len(tasks)

    async def main():
        await work()
        gate.set()
        return await tasks[0]

    assert asyncio.run(main()) == 1

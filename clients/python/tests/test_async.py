"""The async client's own connection, and the calls that it leaves to grpcio."""

import asyncio
import gc
import os
import select
import socket
import threading

import pytest
from conftest import PATIENCE, warnings
from cstp_cache import AsyncClient, CacheError, NotStored, _direct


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


def test_a_host_name_works_too(sidecar):
    client = AsyncClient(sidecar.address.replace("127.0.0.1", "localhost"), timeout=PATIENCE)
    assert asyncio.run(round_trip(client, b"value")) == b"value"


def test_errors_keep_their_code_message_and_cause(async_client):
    async def main():
        with pytest.raises(CacheError, match="INVALID_ARGUMENT: tenant must be a path such as"):
            await async_client.lookup("things", tenant="/acme")
        return await async_client.store("no such lease", b"")

    assert asyncio.run(main()).cause is NotStored.NO_LEASE


def test_a_stalled_loop_is_not_taken_for_a_silent_sidecar(sidecar):
    async def main():
        loop = asyncio.get_running_loop()
        connection = _direct.Connection(loop, _direct.target(sidecar.address))
        head = _direct.request_head("/cstp.cache.v1.Cache/GetMetrics", ())
        call = asyncio.create_task(connection.call(head, b"", PATIENCE))
        await asyncio.sleep(0)
        # The deadline passes with bytes waiting, and before the loop has looked at them.
        assert select.select([connection._socket], [], [], PATIENCE)[0]
        connection._expire(1)
        return await call

    assert asyncio.run(main())


def test_a_connection_that_ended_while_the_loop_was_stopped_is_replaced(
    sidecar, async_client, caplog, monkeypatch
):
    monkeypatch.setattr(_direct, "QUIET", -1)
    loop = asyncio.new_event_loop()
    for _ in range(2):
        assert loop.run_until_complete(round_trip(async_client, b"value")) == b"value"
        sidecar.stop()
        sidecar.start()
    loop.close()
    assert warnings(caplog) == []


def test_loops_that_have_ended_leave_no_sockets(async_client):
    counts = []
    for n in range(20):
        asyncio.run(round_trip(async_client, b"", n))
        gc.collect()
        counts.append(sum(isinstance(each, _direct.Connection) for each in gc.get_objects()))
    assert counts[-1] <= counts[0]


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

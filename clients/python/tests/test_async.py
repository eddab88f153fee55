"""The async client."""

import asyncio
import os
import socket
import threading

import pytest
from conftest import PATIENCE, warnings
from cstp_cache import AsyncClient, CacheError, NotStored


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

import asyncio
import re
import subprocess
import tempfile

import grpc
import pytest
import trustme
from conftest import BINARY, NO_EXPIRY, PATIENCE
from cstp_cache import AsyncClient, CacheError, Client, Embedding, NotStored


def round_trip(client):
    assert client.store(client.lookup("things").lease, b"value")
    return client.lookup("things").value


@pytest.fixture
def demo():
    """The address of a sidecar in front of the sample backend."""
    command = [BINARY, "demo", "--serve", "--listen=127.0.0.1:0", *NO_EXPIRY]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            found = (re.search(r"sidecar is at http://([\d.:]+),", line) for line in process.stdout)
            yield next(filter(None, found))[1]
        finally:
            process.kill()


def test_a_lease_ends_with_a_value_a_negative_result_or_nothing(client):
    lease = client.lookup("things", {"n": 1}).lease
    assert client.store(lease, b"", cost=0.25)
    found = client.lookup("things", {"n": 1})
    assert (found.hit, found.value, found.cache.saved_ms) == (True, b"", 250)
    assert "already used" in client.store(lease, b"again").reason

    client.store(client.lookup("things", {"n": 2}).lease, negative="no such thing")
    found = client.lookup("things", {"n": 2})
    assert (found.negative, found.value, found.cache.outcome) == ("no such thing", None, "negative")

    lease = client.lookup("things", {"n": 3}).lease
    assert (client.release(lease), client.release(lease)) == (True, False)
    assert client.metrics()["by_namespace"]["things"] == {"hits": 2, "misses": 3, "bypassed": 0}


def test_a_result_that_is_not_stored_has_a_cause(sidecar, client):
    def cause(namespace="things", value=b"1", **options):
        return client.store(client.lookup(namespace).lease, value, **options).cause

    assert cause(ttl=1e-9) is NotStored.EXPIRED
    assert cause("queryDecisions", b'{"error": "down"}') is NotStored.NOT_CACHEABLE
    lease = client.lookup("things").lease
    client.invalidate(all=True)
    assert client.store(lease, b"1").cause is NotStored.INVALIDATED
    assert client.store(lease, b"1").cause is NotStored.NO_LEASE
    assert cause() is None
    sidecar.stop()
    assert client.store(lease, b"1").cause is NotStored.UNAVAILABLE


def test_bad_input_raises_with_its_cause(client):
    with pytest.raises(CacheError, match=r"INVALID_ARGUMENT: embedding\.vector holds a NaN"):
        client.lookup("things", text="x", embedding=Embedding("m", [float("nan")]))
    with pytest.raises(CacheError, match="tenant must be a path"):
        client.invalidate(tenant="/acme")
    for target in ({}, {"tag": "a", "namespace": "b"}):
        with pytest.raises(ValueError, match="one thing"):
            client.invalidate(**target)
    assert round_trip(client) == b"value"


def test_the_async_client_does_the_same(async_client):
    async def main():
        async with async_client as client:
            for _ in range(2):
                found = await client.lookup("listDecisions", tenant="acme/eu", tags=["t"])
                assert await client.store(found.lease, b"[]")
                async with client.writing("recordDecision", tenant="acme"):
                    assert (await client.lookup("listDecisions", tenant="acme/eu", tags="t")).hit
            assert await client.release((await client.lookup("things")).lease)
            assert await client.invalidate(all=True) == 0
            return await client.metrics()

    assert asyncio.run(main())["invalidations"] == 2


def test_read_through_calls_hit_follow_writes_and_report_errors(demo):
    with Client(demo, token="alice-token", timeout=PATIENCE) as client:
        id = client.record_decision("Use a queue", category="process").result["id"]
        first, second = (client.query_decisions("use a queue", limit=3) for _ in range(2))
        assert (first.cache.outcome, second.cache.outcome) == ("miss", "exact")
        assert first.result == second.result

        client.update_decision(id, {"confidence": 0.25})
        client.review_decision(id, "success")
        assert client.get_decision(id).result["decision"]["confidence"] == 0.25
        assert client.list_decisions(limit=1).result["limit"] == 1
        assert "byConfidenceBucket" in client.get_calibration().result
        assert "agentProfile" in client.get_session_context(taskDescription="queue").result
        action = {"description": "use a queue", "category": "process", "stakes": "low"}
        assert client.pre_action(action, options={"autoRecord": False}).result["allowed"]

        with pytest.raises(CacheError) as unknown:
            client.get_decision("00000000")
        assert (unknown.value.code, unknown.value.detail["code"]) == ("NOT_FOUND", -32602)
        with pytest.raises(CacheError, match="UNAUTHENTICATED"):
            client.call("listDecisions", token="nobody")

    twin = AsyncClient(demo, token="alice-token")
    assert asyncio.run(twin.get_decision(id)).cache.outcome == "exact"
    with Client(demo, token="alice-token", enabled=False) as off:
        assert off.get_decision(id).cache.outcome == "bypass"


def test_a_unix_socket_and_a_token_come_from_the_environment(serve, monkeypatch):
    with tempfile.TemporaryDirectory() as short:
        sidecar = serve(f"--listen=unix:{short}/cache.sock", "--admin-token=secret")
        monkeypatch.setenv("CSTP_QUERY_CACHE_ADDRESS", sidecar.address)
        monkeypatch.setenv("CSTP_QUERY_CACHE_ADMIN_TOKEN", "secret")
        with Client(timeout=PATIENCE) as client:
            assert round_trip(client) == b"value"


def test_tls_is_used_and_verified(serve, tmp_path):
    authority, pem = trustme.CA(), tmp_path / "server.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    sidecar = serve(f"--tls-cert={pem}", f"--tls-key={pem}")
    trusting = grpc.ssl_channel_credentials(authority.cert_pem.bytes())
    with Client(sidecar.address, tls=trusting, timeout=PATIENCE) as client:
        assert round_trip(client) == b"value"
    with Client(sidecar.address, tls=True, timeout=PATIENCE) as client:
        assert not client.lookup("things").hit

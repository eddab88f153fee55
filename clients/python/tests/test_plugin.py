"""The plug-in inside a server. With CSTP_SERVER set to a checkout, that is the real one."""

import asyncio
import json
import os
import re
import ssl
import urllib.request

import chromadb
import cstp_server
import httpx
import pytest
import trustme
from conftest import PATIENCE, until, warnings
from cstp_cache import cstp
from cstp_server import Gate, Provider, action, plugged

NO_RECORD = {"autoRecord": False}
load = cstp_server.load


@pytest.fixture
def server(load, request, monkeypatch):
    if getattr(request, "param", "shared") == "local":
        monkeypatch.delenv("CSTP_QUERY_CACHE_ADDRESS")
    server = plugged(load())
    server.first = server.record("first")
    return server


either_sidecar = pytest.mark.parametrize("server", ["shared", "local"], indirect=True)


def test_three_methods_and_mcp_share_one_search(server, caplog):
    assert cstp.install(), "a second call wraps nothing again"
    found = [
        server.call("queryDecisions", query="Deploy  config", limit=5)["decisions"],
        server.tool("query_decisions", query="deploy config", limit=5)["decisions"],
        server.call("getSessionContext", taskDescription="deploy config", decisionsLimit=5),
        server.call("preAction", action=action("deploy config"), options=NO_RECORD),
    ]
    found[2:] = [reply["relevantDecisions"] for reply in found[2:]]
    assert [[row["id"] for row in rows] for rows in found] == [[server.first]] * 4
    assert (server.provider.searches(), len(server.queries.calls)) == (["Deploy  config"], 1)
    assert server.hits() == {"searchEmbedding": 3, "vectorSearch": 3}
    assert warnings(caplog) == []


def test_another_filter_or_limit_is_another_search(server):
    server.record("second", "security")
    assert server.titles() == ["first", "second"]
    assert server.titles(filters={"category": "security"}) == ["second"]
    assert len(server.titles(limit=1)) == 1


def test_a_rewording_borrows_the_embedding_only_with_semantic_matching(load, serve, monkeypatch):
    for flag, embeddings in (("true", 1), ("false", 2)):
        sidecar = serve(f"--semantic={flag}")
        monkeypatch.setenv("CSTP_QUERY_CACHE_ADDRESS", sidecar.address)
        server = plugged(load())
        server.record("first")
        until(lambda s=server: s.call("getMetrics")["cache"]["semantic"]["model"] != "loading")
        server.call("preAction", action=action("deploy config change"))
        server.call("getSessionContext", taskDescription="deploying config changes")
        assert len(server.provider.searches()) == embeddings
        server.titles("do not deploy config change")
        assert len(server.provider.searches()) == embeddings + 1


def test_the_guard_level_decides_which_searches_borrow(load, serve, monkeypatch):
    for level, embeddings in (("strict", [2, 3]), ("loose", [1, 2]), ("off", [1, 1])):
        sidecar = serve("--semantic=true", "--sim-threshold=0.85", f"--guard={level}")
        monkeypatch.setenv("CSTP_QUERY_CACHE_ADDRESS", sidecar.address)
        server = plugged(load())
        server.record("first")
        until(lambda s=server: s.call("getMetrics")["cache"]["semantic"]["model"] != "loading")
        server.titles("how can I speed up nightly build 7")
        counts = []
        for text in ("nightly build 7 a bit", "nightly build 8"):
            server.titles(f"how can I speed up {text}")
            counts.append(len(server.provider.searches()))
        assert counts == embeddings, level


def test_a_text_for_the_index_is_matched_exactly_and_never_by_a_search(server):
    embed = server.module("decision_service").get_embedding_provider().embed
    server.titles("ship it")
    for text in ("Ship it", "ship it", "Ship it"):
        assert server.run(embed(text)).result() == server.run(server.provider.vector(text)).result()
    assert server.provider.searches() == ["ship it", "Ship it", "ship it"]


def test_another_model_shares_no_embedding(server):
    server.titles()
    server.module("embeddings.factory").set_embedding_provider(other := Provider("other"))
    server.titles()
    assert other.searches() == ["anything"]


@either_sidecar
def test_each_write_shows_in_the_next_search_and_costs_no_search_embedding(server):
    assert server.titles() == server.titles() == ["first"]
    second = server.tool("pre_action", action=action("second"))["decisionId"]
    assert server.titles() == ["first", "second"]
    server.call("updateDecision", id=second, updates={"decision": "third"})
    assert server.titles() == ["first", "third"]
    server.call("reviewDecision", id=second, outcome="success")
    rows = server.call("queryDecisions", query="anything")["decisions"]
    assert sorted(row["status"] for row in rows) == ["pending", "reviewed"]
    server.run(server.index.delete([server.first])).result()
    assert server.titles() == ["third"]
    server.call("reindex")
    assert server.titles() == ["first", "third"]
    assert server.provider.searches().count("anything") == 1


def test_a_reindex_evicts_no_search(load, serve, monkeypatch):
    monkeypatch.setenv("CSTP_QUERY_CACHE_ADDRESS", serve("--max=5").address)
    server = plugged(load())
    for n in range(10):
        server.record(f"decision {n}")
    for _ in range(3):
        server.titles()
        server.call("reindex")
    assert server.provider.searches() == ["anything"]


def test_calibration_hits_until_the_decision_store_is_written(server):
    def calibration(**filters):
        return server.call("getCalibration", filters=filters)

    ids = [server.record(f"decision {n}", "security") for n in range(5)]
    first, second = calibration(), calibration()
    assert first.pop("queryTime") < second.pop("queryTime")
    assert first == second and server.hits() == {"calibration": 1}
    assert calibration(category="security")["confidenceStats"]["count"] == 5
    server.record("another")
    assert calibration()["confidenceStats"]["count"] == 7
    server.call("updateDecision", id=ids[0], updates={"confidence": 0.99})
    assert calibration()["confidenceStats"]["max"] == 0.99
    for id in ids:
        server.call("reviewDecision", id=id, outcome="success")
    assert calibration()["overall"]["reviewedDecisions"] == 5


def test_the_server_makes_its_own_decision_store_and_still_knows_its_class(load):
    server = load()
    assert cstp.install() and server.module("storage.factory")._store is None
    assert type(server.start().app.state.decision_store).__module__.startswith("a2a.")


@either_sidecar
@pytest.mark.parametrize(
    ("method", "params"),
    [
        ("recordDecision", {"decision": "second", "category": "process"}),
        ("updateDecision", {"updates": {"decision": "changed"}}),
        ("reviewDecision", {"outcome": "failure"}),
        ("reindex", {}),
    ],
)
def test_a_search_that_a_write_overtook_is_neither_joined_nor_kept(server, method, params):
    def search():
        return server.begin("queryDecisions", query="anything")

    server.run(server.index.upsert("orphan", "", [1.0] * 16, {"title": "orphan"})).result()
    server.queries.shut()
    overtaken = search()
    until(lambda: server.queries.calls)
    server.call(method, id=server.first, **params)
    later = search()
    until(lambda: len(server.queries.calls) == 2)
    server.queries.open()
    old, new = (each.result(PATIENCE)["decisions"] for each in (overtaken, later))
    assert old != new == search().result(PATIENCE)["decisions"]


def test_equal_searches_at_once_share_one_embedding(server):
    server.provider.embed.shut()
    searches = [server.begin("queryDecisions", query="anything") for _ in range(4)]
    until(lambda: server.call("getMetrics")["cache"]["waits"] >= 3)
    server.provider.embed.open()
    assert all(search.result(PATIENCE)["decisions"] for search in searches)
    assert server.provider.searches() == ["anything"]


class ScriptedCalls:
    """An `embed` each of whose calls ends when and how the test says."""

    def __init__(self, server):
        self.server, self.outcomes = server, []
        server.provider.embed = self

    async def __call__(self, text):
        self.outcomes.append(asyncio.get_running_loop().create_future())
        return await self.outcomes[-1]

    def search(self):
        """Returns once this search, too, has called the provider."""
        calls = len(self.outcomes)
        search = self.server.begin("queryDecisions", query="anything")
        until(lambda: len(self.outcomes) > calls)
        return search

    def answer(self, call):
        self.server.loop.call_soon_threadsafe(self.outcomes[call].set_result, [1.0] * 16)

    def fail(self, call):
        self.server.loop.call_soon_threadsafe(self.outcomes[call].set_exception, OSError("429"))


@pytest.fixture
def hedged(server, monkeypatch):
    """Turns the hedge back on, which `load` has put off beyond any test's end."""
    monkeypatch.setattr(cstp._hedge, "HEDGE_AFTER", 0.05)


@pytest.mark.usefixtures("hedged")
@pytest.mark.parametrize("quicker", [0, 1])
def test_a_search_beside_a_slow_equal_one_takes_whichever_embedding_comes_first(server, quicker):
    provider = ScriptedCalls(server)
    _, second = provider.search(), provider.search()
    provider.answer(quicker)
    assert second.result(PATIENCE)["decisions"]


@pytest.mark.usefixtures("hedged")
def test_equal_searches_do_not_fail_in_turn_and_none_fails_for_another(server):
    provider = ScriptedCalls(server)
    searches = [provider.search() for _ in range(3)]
    for call in (0, 1):
        provider.fail(call)
        assert "429" in str(searches[call].exception(PATIENCE))
    provider.answer(2)
    assert searches[2].result(PATIENCE)["decisions"]
    assert len(provider.outcomes) == 3


def test_while_the_provider_is_failing_no_search_waits_for_another(server):
    provider = ScriptedCalls(server)
    failing = provider.search()
    provider.fail(0)
    assert failing.exception(PATIENCE)
    searches = [provider.search(), provider.search()]
    provider.answer(1)
    assert all(search.result(PATIENCE)["decisions"] for search in searches)


def test_a_vector_search_does_not_wait_for_a_slow_equal_one(server):
    # Only the search that holds the lease asks for more than the caller's ten rows.
    server.queries.holds = lambda *args, n_results, **kwargs: n_results > 10
    slow = server.begin("queryDecisions", query="anything")
    until(lambda: server.queries.calls)
    assert server.titles() == ["first"] and not slow.done()
    server.queries.open()


@pytest.mark.parametrize("kind", ["memory", "chroma", "unknown"])
def test_a_write_patches_the_searches_of_a_store_that_is_known(load, request, caplog, kind):
    server = load()
    store = server.module("vectordb.memory").MemoryStore()
    if kind == "unknown":
        store = type("Custom", (type(store),), {})()
    elif kind == "chroma":
        url = f"http://127.0.0.1:{request.getfixturevalue('chroma_port')}"
        # Made ahead of the server, and so with Chroma's default metric rather than its cosine.
        database = chromadb.HttpClient(url, settings=chromadb.Settings(anonymized_telemetry=False))
        name = database.create_collection(os.urandom(8).hex(), embedding_function=None).name
        store = server.module("vectordb.chromadb").ChromaDBStore(url, name)
        asyncio.run(store.initialize())
    plain = store.query
    server.module("vectordb.factory").set_vector_store(store)
    plugged(server).module("vectordb.factory").get_vector_store()

    for write in (
        lambda: store.upsert("a", "first", [1.0, 3.0], {"kind": "x", "merged": 1}),
        lambda: store.upsert("b", "second", [2.0, 1.0], {"kind": "x"}),
        lambda: store.upsert("a", "third", [3.0, 0.5], {"kind": "x"}),
        lambda: store.upsert("b", "fourth", [2.0, 1.0], {"kind": "y"}),
        lambda: store.delete(["a"]),
    ):
        assert server.run(write()).result()
        ours, theirs = (
            server.run(query([1.0, 0.0], 5, {"kind": "x"})).result()
            for query in (store.query, plain)
        )
        for row in theirs:
            row.distance = pytest.approx(row.distance, abs=1e-5)
        assert ours == theirs
    assert server.hits() == ({} if kind == "unknown" else {"vectorSearch": 4})
    assert warnings(caplog) == []


def test_a_password_in_chromas_url_is_sent_as_the_server_sends_it(
    load, chroma_port, caplog, monkeypatch
):
    urlopen, host = urllib.request.urlopen, f"127.0.0.1:{chroma_port}"
    expected = next(httpx.BasicAuth("me", "p@ss").auth_flow(httpx.Request("GET", "/"))).headers

    def guarded(request, **options):
        assert request.host == host
        assert request.get_header("Authorization") == expected["Authorization"]
        return urlopen(request, **options)

    monkeypatch.setattr(urllib.request, "urlopen", guarded)
    server = load()
    chroma = server.module("vectordb.chromadb").ChromaDBStore
    store = chroma(f"http://me:p%40ss@{host}", os.urandom(8).hex())
    asyncio.run(store.initialize())
    server.module("vectordb.factory").set_vector_store(store)
    plugged(server).record("first")
    server.titles()
    server.record("second")
    assert server.titles() == ["first", "second"]
    assert warnings(caplog) == []
    assert server.hits()["vectorSearch"] == 1


def test_a_write_that_failed_may_still_land(load):
    server = load()
    upsert, late = server.index.upsert, []

    async def times_out(*row):
        late.append(row)
        if len(late) > 1:
            raise TimeoutError
        return await upsert(*row)

    server.index.upsert = times_out
    plugged(server).record("first")
    with pytest.raises(TimeoutError):
        server.record("second")
    assert server.titles() == ["first"]
    server.run(upsert(*late[1])).result()
    assert server.titles() == ["first", "second"]


class ChromaGateway:
    """A server on real Chroma. `intercept` may answer a request in Chroma's place."""

    def __init__(self, server, port):
        self.server, self.intercept = server, lambda operation, body: None
        chroma = server.module("vectordb.chromadb").ChromaDBStore
        self.store = chroma(f"http://127.0.0.1:{port}", os.urandom(8).hex())
        self.send, self.store._request = self.store._request, self.request
        asyncio.run(self.store.initialize())
        server.module("vectordb.factory").set_vector_store(self.store)
        plugged(server).record("first")

    async def request(self, method, url, data=None):
        if status := self.intercept(url.rsplit("/")[-1], data):
            self.intercepted = (method, url, data)
            return status, {"error": "intercepted"}
        return await self.send(method, url, data)


@pytest.fixture
def gateway(load, chroma_port):
    return ChromaGateway(load(), chroma_port)


@pytest.mark.parametrize("status", [422, 500])
def test_a_search_that_chroma_refuses_with_our_extra_rows_is_sent_as_asked(gateway, status):
    gateway.intercept = lambda operation, body: (
        operation == "query" and body["n_results"] > 10 and status
    )
    assert gateway.server.titles() == ["first"]


def test_an_upsert_that_a_gateway_gave_up_on_may_land_although_the_add_succeeded(gateway):
    server = gateway.server
    [row] = server.call("queryDecisions", query="anything")["decisions"]
    gateway.intercept = lambda operation, body: operation == "upsert" and 503
    assert server.call("updateDecision", id=row["id"], updates={"decision": "late"})["indexed"]
    assert server.titles() == ["first"]
    server.wait(gateway.send(*gateway.intercepted))
    assert server.titles() == ["late"]


def test_hits_go_on_after_a_write_that_chroma_refused(gateway):
    server = gateway.server
    server.titles()
    assert not server.wait(gateway.store.upsert("b", "too few dimensions", [1.0], {"title": "b"}))
    assert server.titles() == ["first"]
    assert server.hits()["vectorSearch"] == 1


def test_only_the_servers_default_clients_share_a_tls_context(server, monkeypatch, tmp_path):
    def context(module, **options):
        scope = {"__name__": module, "httpx": httpx, "options": options}
        return eval("httpx.AsyncClient(**options)", scope)._transport._pool._ssl_context

    shared = context("a2a.cstp.embeddings.gemini", timeout=30)
    assert shared.check_hostname and shared.verify_mode == ssl.CERT_REQUIRED
    assert context("a2a.cstp.vectordb.chromadb") is shared
    assert context("another_library") is not shared
    assert context("a2a.cstp.custom", verify=False).verify_mode == ssl.CERT_NONE

    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "roots.pem"))
    for count in (1, 2):
        roots = [trustme.CA().cert_pem.bytes() for _ in range(count)]
        (tmp_path / "roots.pem").write_bytes(b"".join(roots))
        assert len(context("a2a.cstp.vectordb.chromadb").get_ca_certs()) == count


def test_an_empty_search_is_not_kept(server):
    async def outage(*args, **kwargs):
        return []

    working, server.queries.function = server.queries.function, outage
    assert server.titles() == []
    server.queries.function = working
    assert server.titles() == ["first"]


def test_servers_on_one_sidecar_share_embeddings_and_never_searches(load):
    found = []
    for decision in ("first", "second"):
        server = plugged(load())
        server.record(decision)
        found.append(server)
    assert [server.titles() for server in found] == [["first"], ["second"]]
    assert [server.provider.searches() for server in found] == [["anything"], []]


def test_servers_on_one_index_see_each_others_writes(load):
    reader = plugged(load())
    reader.record("first")
    writer = load()
    writer.index._docs = reader.index._docs
    plugged(writer)
    assert reader.titles() == ["first"]
    writer.record("second")
    assert reader.titles() == ["first", "second"]


def test_a_plain_and_a_plugged_server_answer_and_store_the_same(load):
    def work(server):
        ids, replies = [server.record("first")], []
        for n in range(6):
            topic, reasons = f"rotate key {n % 3}", [{"type": "analysis", "text": f"because {n}"}]
            replies.append(server.call("getSessionContext", taskDescription=topic))
            replies.append(server.call("queryDecisions", query=topic, limit=5))
            asked = {"action": action(topic, category="process"), "tags": [f"t{n}"]}
            replies.append(server.call("preAction", **asked, reasons=reasons))
            ids.append(replies[-1]["decisionId"])
            server.call("updateDecision", id=ids[n], updates={"decision": f"done {n}"})
            if n % 2:
                server.call("reviewDecision", id=ids[n], outcome="success")
            replies.append(server.call("getCalibration"))
        replies += [server.call("getDecision", id=id) for id in ids]
        if "cstp.getNeighbors" in server.methods:
            replies += [server.call("getNeighbors", nodeId=id) for id in ids]
        text = json.dumps([replies, server.index._docs])
        for number, id in enumerate(ids):
            text = text.replace(id, f"#{number}")
        # A patched row's distance is computed from 32-bit floats.
        text = re.sub(r"\d\.\d{7,}", lambda number: f"{float(number[0]):.4f}", text)
        varying = r'\d{4}-\d\d-\d\d[^"]*|(Ms|_ms)": \w+|"[qg]-[0-9a-f]{8}"|"path": "[^"]*"'
        server.stop()
        return re.sub(varying, "", text).split(","), len(server.provider.embed.calls)

    (plain, plain_calls), (cached, cached_calls) = work(load().start()), work(plugged(load()))
    assert cached == plain
    assert cached_calls <= plain_calls - 15, "18 searches have three texts"


def test_a_records_embedding_starts_beside_its_search(server):
    embed = server.provider.embed
    embed.calls.clear()
    embed.shut()
    reasons = [{"type": "analysis", "text": "it is overdue"}]
    reply = server.begin("preAction", action=action("rotate keys"), reasons=reasons, tags=["ops"])
    until(lambda: len(embed.calls) == 2)
    embed.open()
    stored = server.index._docs
    assert set(embed.calls) == {"rotate keys", stored[reply.result()["decisionId"]]["document"]}
    assert len(embed.calls) == 2


def test_nothing_is_embedded_for_a_record_that_is_not_made(server):
    server.provider.embed.calls.clear()
    risky = action("risky", stakes="high", confidence=0.1)
    assert not server.call("preAction", action=risky)["allowed"]
    assert server.call("preAction", action=action("a look"), options=NO_RECORD)["allowed"]
    assert server.provider.embed.calls == ["risky", "a look"]


def test_guardrails_and_a_language_model_are_each_asked_once(load):
    async def no_bridge(request):
        return None

    server = load()
    service, bridges = server.module("preaction_service"), server.module("bridge_abstractors")
    service.evaluate_guardrails = (guardrails := Gate(service.evaluate_guardrails)).__call__
    bridges.BRIDGE_MODE, bridges.llm_bridge = "llm", Gate(no_bridge)
    assert plugged(server).call("preAction", action=action("rotate keys"))["decisionId"]
    assert (len(guardrails.calls), len(bridges.llm_bridge.calls)) == (1, 1)


def test_a_wrong_prediction_changes_nothing(server, monkeypatch):
    async def predict(*_):
        return "Decision: something else"

    monkeypatch.setattr(cstp._prefetch, "_predict", predict)
    row = server.index._docs[server.call("preAction", action=action("rotate keys"))["decisionId"]]
    assert row["embedding"] == server.run(server.provider.vector(row["document"])).result()


def test_a_failing_provider_is_asked_no_more_often_and_nothing_is_kept(server):
    attempts = []

    async def down(text):
        attempts.append(text)
        raise OSError("no route")

    working, server.provider.embed.function = server.provider.embed.function, down
    reply = server.call("preAction", action=action("anything"))
    assert (bool(reply["decisionId"]), reply["relevantDecisions"], len(attempts)) == (True, [], 2)
    server.provider.embed.function = working
    assert server.titles() == ["first"]


@pytest.mark.parametrize("text", ["half a pair \ud83d", "long " * 100_000], ids=["broken", "long"])
def test_a_text_that_cannot_be_a_key_is_still_searched(server, text):
    assert server.titles(text) == ["first"]


def test_with_the_sidecar_killed_calls_are_right_with_one_warning(server, sidecar, caplog):
    server.titles()
    sidecar.stop()
    assert server.call("preAction", action=action("second"))["decisionId"]
    assert server.titles() == ["first", "second"]
    assert server.call("getMetrics")["cache"]["sidecar_up"] is False
    assert len(warnings(caplog)) == 1
    sidecar.start()
    until(lambda: server.titles() and server.call("getMetrics")["cache"].get("hits"))


def test_a_frozen_sidecar_does_not_hold_up_the_event_loop(server, sidecar):
    sidecar.freeze()
    waiting = server.begin("queryDecisions", query="anything")
    assert server.call("getDecision", id=server.first) and not waiting.done()
    sidecar.thaw()
    assert waiting.result(PATIENCE)["decisions"]


def test_with_the_sidecar_frozen_calls_are_right_with_one_warning(load, sidecar, caplog):
    sidecar.freeze()
    server = plugged(load(), timeout=0.1)
    for decisions in (["first"], ["first", "second"]):
        server.record(decisions[-1])
        assert server.titles() == decisions
    assert server.call("getMetrics")["cache"]["sidecar_up"] is False
    assert len(warnings(caplog)) == 1


def test_a_frozen_sidecar_is_noticed_although_each_embedding_gives_up_on_it_first(
    load, sidecar, caplog, monkeypatch
):
    monkeypatch.setattr(cstp._hedge, "HEDGE_AFTER", 0)
    server = plugged(load(), timeout=2)
    sidecar.freeze()
    assert server.wait(server.module("query_service").get_embedding_provider().embed("a text"))
    until(lambda: warnings(caplog))


async def changed(self, vector, k):
    raise NotImplementedError


@pytest.mark.parametrize(
    ("module", "seam", "replacement"),
    [
        ("vectordb.factory", "set_vector_store", None),
        ("calibration_service", "get_calibration", lambda request, decisions_path=None: None),
        ("vectordb", "VectorStore.query", changed),
        ("storage", "DecisionStore.archive", changed),
    ],
)
def test_a_changed_seam_is_named_once_and_nothing_is_wrapped(
    load, caplog, module, seam, replacement
):
    server = load()
    *holder, name = seam.split(".")
    holder = getattr(server.module(module), *holder) if holder else server.module(module)
    setattr(holder, name, replacement) if replacement else delattr(holder, name)
    assert not cstp.install()
    [warning] = warnings(caplog)
    assert f"a2a.cstp.{module}.{seam} " in warning
    server.start().record("first")
    assert server.titles() == server.titles() == ["first"]
    assert len(server.provider.searches()) == 2


def test_switched_off_it_wraps_nothing(load, monkeypatch, caplog):
    monkeypatch.setenv("CSTP_QUERY_CACHE", "false")
    server = load()
    assert not cstp.install()
    assert server.module("embeddings.factory").get_embedding_provider() is server.provider
    assert "cstp.getMetrics" not in server.start().methods
    assert warnings(caplog) == []

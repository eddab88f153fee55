import asyncio
import collections
import copy
import dataclasses
import enum
import functools
import inspect
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import PATIENCE, counted, until, warnings
from cstp_cache import BytesCodec, Client, Embedding, Key


class Colour(enum.IntEnum):
    RED = 1


@dataclasses.dataclass
class Point:
    x: object


class Points:
    def encode(self, point):
        return json.dumps(point.x).encode()

    def decode(self, data):
        return Point(json.loads(data))


def test_defaults_and_keywords_make_one_key_and_only_free_text_is_folded(client):
    calls = []

    @client.cached("queryDecisions", text="query")
    def search(query, limit=10, project="Acme"):
        """Searches."""
        calls.append(query)
        return [limit]

    assert search("Deploy  config") == search(limit=10, query="deploy config ") == [10]
    assert len(calls) == 1
    search("deploy config", project="acme")
    search(None)
    search("")
    assert len(calls) == 4
    assert search.__doc__ == "Searches."
    assert list(inspect.signature(search).parameters) == ["query", "limit", "project"]


def test_arguments_that_differ_are_never_confused(client):
    arguments = [
        *(1, 1.0, True, "1", b"1", Colour.RED, 0.0, -0.0, None, "None", 2**64 + 1, 2**64 + 2),
        *([1], (1,), {1}, frozenset({1}), {"$tuple": [1]}, ["ab", "c"], ["a", "bc"]),
        *({1: 2}, {"1": 2}, {True: 2}, Point(1), Point(1.0), {"x": 1}, "a", "A", "😀"),
        *(float("nan"), float("inf"), {"$float": "inf"}),
    ]
    show, calls = counted(client, repr)
    for _ in range(2):
        assert [show(argument) for argument in arguments] == list(map(repr, arguments))
    assert len(calls) == len(arguments)


def test_arguments_that_cannot_be_keyed_just_run_with_one_warning(client, caplog):
    cycle = []
    cycle.append(cycle)
    odd = [object(), collections.OrderedDict(a=1), cycle, "\ud83d\ude00", "x" * 300_000, iter([])]
    run, calls = counted(client)
    assert {run(argument) for argument in odd * 2} == {"value"}
    assert len(calls) == 2 * len(odd)
    assert len(warnings(caplog)) == 1


def test_self_is_left_out_of_the_key_only_when_asked(client):
    class Store:
        def __init__(self, label):
            self.label = label

        def read(self):
            return self.label

        own = client.cached("things")(read)
        shared = client.cached("things", ignore="self")(read)

    assert [Store(label).own() for label in "ab"] == ["a", "b"]
    assert [Store(label).shared() for label in "ab"] == ["a", "a"]


@pytest.mark.parametrize("value", [[], None, {}, "", 0, False, 1.0, 2**70, {"b": 1, "a": [2]}])
def test_an_empty_or_plain_value_hits_and_comes_back_the_same(client, value):
    read, calls = counted(client, lambda: value, "queryDecisions")
    assert repr(read()) == repr(read()) == repr(value)
    assert len(calls) == 1


@pytest.mark.parametrize(
    "value",
    [(1, 2), {1: 2}, [{"a": (1,)}], {1}, b"x", Colour.RED, Point(1), float("nan"), "x" * (5 << 20)],
    ids=lambda value: repr(value)[:12],
)
def test_a_value_that_would_not_survive_is_returned_and_not_stored(client, caplog, value):
    read, calls = counted(client, lambda: value)
    assert read() is value and read() is value
    assert len(calls) == 2
    assert len(warnings(caplog)) == 1


def test_a_codec_carries_other_values_and_is_checked_too(client):
    point, calls = counted(client, Point, codec=Points())
    assert point([1]) == point([1]) == Point([1])
    assert point((1,)) == point((1,)) == Point((1,))
    assert len(calls) == 3
    raw, calls = counted(client, lambda: b"\xff", codec=BytesCodec())
    assert (raw(), raw(), len(calls)) == (b"\xff", b"\xff", 1)


def test_a_hit_is_a_fresh_copy(client):
    read, _ = counted(client, lambda: {"rows": [1]})
    for _ in range(2):
        read()["rows"].append(2)
    assert read() == {"rows": [1]}


def test_two_functions_share_values_only_by_name(client):
    def adder(n):
        return lambda x: x + n

    functions = [lambda x: x + 1, lambda x: x + 2, adder(3), adder(4)]
    functions += [functools.partial(pow, exp=5), (6).__add__, (7).__add__]
    assert [client.cached("things")(f)(0) for f in functions] == [1, 2, 3, 4, 0, 6, 7]
    assert [client.cached("things", name="add")(adder(n))(0) for n in (1, 2)] == [1, 1]


def test_an_exception_passes_and_frees_the_lease(client):
    @dataclasses.dataclass(frozen=True)
    class Frozen(Exception):
        pass

    failures = [Frozen(), StopIteration(), KeyboardInterrupt()]
    left = list(failures)

    def work():
        if left:
            raise left.pop(0)
        return "done"

    run, calls = counted(client, work)
    for failure in failures:
        with pytest.raises(type(failure)) as raised:
            run()
        assert raised.value is failure
    assert (run(), run(), len(calls)) == ("done", "done", 4)


def test_a_wrong_call_fails_as_it_would_undecorated(client):
    with pytest.raises(TypeError, match="missing 1 required positional argument"):
        client.cached("things")(lambda x: x)()


def test_a_wrong_decoration_is_refused_at_once(client):
    with pytest.raises(TypeError, match="no argument named 'qeury'"):
        client.cached("things", text="qeury")(lambda query: query)
    with pytest.raises(TypeError, match="generator"):
        client.cached("things")(lambda: (yield))
    with pytest.raises(TypeError, match="needs a namespace"):
        client.cached(len)


def test_recursion_on_one_key_does_not_wait_for_itself(client):
    texts = ["ASK", "ask"]

    @client.cached("things", text="text")
    def ask(text):
        return 1 + ask(texts.pop()) if texts else 0

    assert ask("ask") == ask("ask") == 2
    # Only the call in another case had to ask the sidecar, and it did not ask again.
    assert client.metrics()["waits"] == 1


def test_threads_share_one_run(client):
    gate = threading.Event()
    run, calls = counted(client, lambda: gate.wait(PATIENCE))
    with ThreadPoolExecutor(8) as pool:
        results = [pool.submit(run) for _ in range(8)]
        until(lambda: client.metrics()["waits"] >= 14)  # Each has begun its second, long wait.
        gate.set()
    assert [result.result() for result in results] == [True] * 8
    assert len(calls) == 1


def test_a_cancelled_holder_passes_its_lease_on(async_client):
    runs = []

    @async_client.cached("things")
    async def work():
        runs.append(None)
        if len(runs) == 1:
            await asyncio.Event().wait()
        return len(runs)

    async def main():
        holder = asyncio.create_task(work())
        while not runs:
            await asyncio.sleep(0.005)
        waiters = [asyncio.create_task(work()) for _ in range(4)]
        while (await async_client.metrics())["waits"] < 8:
            await asyncio.sleep(0.005)
        waiters.pop().cancel()
        holder.cancel()
        assert await asyncio.gather(*waiters) == [2, 2, 2]
        assert holder.cancelled()

    assert inspect.iscoroutinefunction(work)
    asyncio.run(main())
    assert asyncio.run(work()) == 2, "another event loop hits too"


def test_a_result_that_a_write_overtook_is_not_kept(client):
    read, calls = counted(client, lambda: client.notify_write("recordDecision"), "listDecisions")
    assert read() and read()
    assert len(calls) == 2


@pytest.mark.parametrize("option", ["ttl", "lease_time"])
def test_a_result_that_comes_too_late_is_warned_of_once(client, caplog, option):
    run, calls = counted(client, **{option: 1e-9})
    assert (run(), run(), len(calls)) == ("value", "value", 2)
    [warning] = warnings(caplog)
    assert "may need a longer lease_time or ttl" in warning


def test_writes_drop_only_the_category_that_was_named(client):
    calls = []

    @client.cached("queryDecisions", text="query", category="category")
    def search(query, category=None):
        calls.append(category)
        return [1]

    for _ in range(2):
        for category in ("process", "security", None):
            search("retries", category)
        with pytest.raises(OSError), client.writing("record_decision", {"category": "security"}):
            raise OSError
    assert calls == ["process", "security", None, "security", None]


def test_keep_versions_tenants_and_keys(client):
    version, calls = ["1"], []

    @client.cached("things", versions=lambda _: version, tenant=lambda a: a["org"], keep=bool)
    def read(org, pair=(1, 2)):
        calls.append(org)
        return org != "none"

    for org in ("a", "a", "b", "none", "none"):
        read(org)
    version[0] = "2"
    read("a")
    assert client.invalidate(key=Key("things", {"org": "a", "pair": (1, 2)})) == 2
    assert client.invalidate(tenant="b") == 1
    assert calls == ["a", "b", "none", "none", "a"]


def test_a_rewording_hits_by_the_callers_own_embedding(serve, tmp_path):
    sidecar = serve("--semantic=true", f"--model-dir={tmp_path}")
    with Client(sidecar.address, timeout=PATIENCE) as client:

        @client.cached("things", text="text", embedding=lambda _: Embedding("m", [1, 2]))
        def echo(text):
            return text

        assert echo("deploy config change") == echo("deploying config changes")
        assert echo("do not deploy config change") == "do not deploy config change"


def test_invalidate_drops_one_calls_entry(client):
    calls = []

    @client.cached("things", text="query", ignore="link", tenant=lambda given: given["org"])
    def search(query, org="a", link=None, **filters):
        calls.append((query, org))
        return query

    def ask_all():
        calls.clear()
        for query, org in [("shoes", "a"), ("shoes", "b"), ("hats", "a")]:
            search(query, org, size=1, colour=2)
        return calls

    ask_all()
    assert search.invalidate("Shoes", link=object(), colour=2, size=1) == 1
    assert ask_all() == [("shoes", "a")]
    assert search.invalidate("shoes", size=object()) == 0
    with pytest.raises(TypeError, match="query"):
        search.invalidate()


def test_invalidate_during_the_run_keeps_its_result_from_being_stored(client):
    run, calls = counted(client, lambda n: run.invalidate(n))
    assert (run(1), run(1), len(calls)) == (0, 0, 2)


def test_invalidate_exists_when_the_cache_is_off():
    assert Client(enabled=False).cached("things")(lambda self: 1).invalidate(self=1) is None


def test_static_methods_class_methods_and_builtins_can_be_decorated(client):
    class Shop:
        @client.cached("things")
        @staticmethod
        def double(n):
            return 2 * n

        @client.cached("things")
        @classmethod
        def label(cls, n):
            return f"{cls.__name__} {n}"

    largest = client.cached("things")(max)
    for _ in range(2):
        assert (Shop().double(1), Shop.label(1), largest(1, 2)) == (2, "Shop 1", 2)
    assert client.metrics()["hits"] == 3


def test_a_wrappers_own_defaults_are_the_ones_that_count(client):
    def scale(n, by=1):
        return n * by

    @client.cached("things")
    @functools.wraps(scale)
    def tenfold(n, by=10):
        return scale(n, by)

    assert (tenfold(1), tenfold(1, by=1)) == (10, 1)


def test_a_wrapper_that_adds_an_argument_runs_and_is_warned_of(client, caplog):
    def read(link, n):
        return n

    run = client.cached("things")(functools.wraps(read)(lambda *args: read("link", *args)))
    assert (run(1), run(1)) == (1, 1)
    [warning] = warnings(caplog)
    assert "do not fit the signature" in warning


async def fetch(self, n: int = 1):
    """Fetches."""
    return n


def test_a_function_that_is_decorated_by_a_call_still_passes_for_a_function(client):
    fast = client.cached("things", ignore="self")(fetch)
    assert inspect.isfunction(fast) and inspect.iscoroutinefunction(fast)
    assert (fast.__name__, fast.__doc__, fast.__wrapped__) == ("fetch", "Fetches.", fetch)
    assert inspect.signature(fast) == inspect.signature(fetch)
    assert copy.copy(fast) is copy.deepcopy(fast) is fast
    method = type("Shop", (), {"fetch": fast})().fetch
    assert inspect.iscoroutinefunction(method)
    assert asyncio.run(method(2)) == asyncio.run(fast(self=None, n=2)) == 2
    assert asyncio.run(fast.invalidate(None, 2)) == 1

"""The decorator under real servers, pools and event loops, with each way to make a client."""

import json
import os
import socket
import subprocess
import sys
import textwrap
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import PATIENCE, until
from jupyter_client.manager import start_new_kernel

#: Starts every program. `ran` records a run of a function in a file that all processes share.
PRELUDE = """\
import os, sys
from cstp_cache import Client

cache = {client}(timeout=60, max_wait=600)

def ran(what):
    with open(os.environ["RUNS"], "a") as runs:
        print(what, file=runs)
"""
PATCH = "from gevent import monkey; monkey.patch_all()\n"
GRPC_SUPPORT = "import grpc.experimental.gevent; grpc.experimental.gevent.init_gevent()\n"


class Programs:
    """Writes and runs programs in a folder of their own."""

    def __init__(self, folder, client):
        self.folder = folder
        self.prelude = PRELUDE.format(client=client)

    def write(self, name, source, first=""):
        (self.folder / name).write_text(first + self.prelude + textwrap.dedent(source))

    def run(self, *arguments, warning=None):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=self.folder,
            capture_output=True,
            text=True,
            check=False,
            timeout=2 * PATIENCE,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert warning in done.stderr if warning else done.stderr == "", done.stderr
        return done.stdout.strip()

    def runs(self):
        """The runs since the last call of this, in sorted order."""
        log = self.folder / "runs"
        runs = sorted(log.read_text().split())
        log.write_text("")
        return runs


@pytest.fixture(params=["Client", "Client.local"])
def programs(request, serve, tmp_path, monkeypatch):
    if request.param == "Client":
        monkeypatch.setenv("CSTP_QUERY_CACHE_ADDRESS", serve("--max=10000").address)
    monkeypatch.setenv("CSTP_QUERY_CACHE_TTL", "1h")
    monkeypatch.setenv("RUNS", str(tmp_path / "runs"))
    (tmp_path / "runs").touch()
    return Programs(tmp_path, request.param)


APP = """
    import json, threading

    @cache.cached("things", lease_time=600)
    def slow():
        ran("slow")
        gates[0].wait()
        return "slow"

    @cache.cached("things")
    def quick():
        ran("quick")
        return "quick"

    gates = []

    def app(environ, start_response):
        gates.append(threading.Event())
        routes = {"/slow": slow, "/quick": quick, "/open": gates[0].set, "/metrics": cache.metrics}
        body = json.dumps(routes[environ["PATH_INFO"]]()).encode()
        start_response("200 OK", [])
        return [body]

    if "--preload" in sys.argv:
        quick()
"""


@pytest.mark.parametrize(
    ("flags", "first"),
    [([], ""), (["--preload"], ""), (["--preload"], PATCH)],
    ids=["plain", "used before the fork", "patched and used before the fork"],
)
def test_under_gunicorn_with_gevent_one_runs_some_wait_and_others_go_on(programs, flags, first):
    programs.write("web.py", APP, first)
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(20) as pool:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def get(path):
            url = f"http://127.0.0.1:{listener.getsockname()[1]}/{path}"
            with opener.open(url, timeout=PATIENCE) as reply:
                return json.load(reply)

        flags = [*flags, "--worker-class=gevent", f"--bind=fd://{listener.fileno()}"]
        command = [sys.executable, "-m", "gunicorn", *flags, "--no-control-socket", "web:app"]
        with subprocess.Popen(command, cwd=programs.folder, pass_fds=[listener.fileno()]) as server:
            try:
                # More callers wait than gevent's own pool has threads.
                slow = [pool.submit(get, "slow") for _ in range(20)]
                until(lambda: get("metrics")["waits"] >= 2 * 19)
                assert [get("quick"), get("quick")] == ["quick", "quick"]
                get("open")
                assert [each.result() for each in slow] == ["slow"] * 20
            finally:
                server.terminate()
    assert programs.runs() == ["quick", "slow"]


GREENLETS = """
    import gevent, gevent.event

    gate = gevent.event.Event()

    @cache.cached("things", lease_time=600)
    def slow():
        ran("slow")
        return gate.wait()

    def main():
        callers = [gevent.spawn(slow) for _ in range(300)]
        while cache.metrics()["waits"] < 299 + 200:
            gevent.sleep(0.01)
        with gevent.Timeout(0.01, False):
            slow()
        gate.set()
        return all(caller.get() for caller in callers)

    print(gevent.spawn(main).get())
    assert "grpc.experimental.gevent" in sys.modules or gevent.wait(timeout=60)
"""


@pytest.mark.parametrize(
    "first", ["", PATCH, PATCH + GRPC_SUPPORT], ids=["unpatched", "patched", "init_gevent"]
)
def test_more_greenlets_than_threads_share_one_run(programs, first):
    programs.write("main.py", GREENLETS, first)
    assert (programs.run("main.py"), programs.runs()) == ("True", ["slow"])


def test_under_gevent_no_module_is_imported_on_a_native_thread(programs):
    """Threads that import one module at once share its lock, which is gevent's and can hang."""
    source = """
        import gevent, logging

        native_id = monkey.get_original("_thread", "get_ident")
        main, imported = native_id(), []

        def note(event, arguments):
            if event == "import" and native_id() != main:
                imported.append(arguments[0])

        sys.addaudithook(note)
        logging.disable()
        with_tls = Client("unix:" + os.path.abspath("no-socket"), tls=True)
        for client in (cache, with_tls):
            quick = client.cached("things", name="quick")(lambda: ran("quick"))
            gevent.joinall([gevent.spawn(quick) for _ in range(2)], raise_error=True)
        print(imported)
    """
    programs.write("main.py", source, PATCH)
    assert (programs.run("main.py"), programs.runs()) == ("[]", ["quick"] * 3)


def test_under_gevent_calls_whose_threads_are_stuck_run_uncached(programs):
    source = """
        import gevent, grpc._observability
        from cstp_cache import _gevent

        _gevent.MAX_THREADS = 2
        cache.metrics()
        hasty = Client(timeout=0.1) if "CSTP_QUERY_CACHE_ADDRESS" in os.environ else Client.local()

        @hasty.cached("things")
        def double(n):
            return 2 * n

        # Every call takes the lock that this holds, and no deadline of gRPC's covers that wait.
        with grpc._observability.get_plugin():
            print([caller.get() for caller in [gevent.spawn(double, n) for n in range(4)]])
        while not hasty.lookup("others").lease:
            gevent.sleep(0.01)
    """
    programs.write("main.py", source, PATCH)
    assert programs.run("main.py", warning="did not report the end") == "[0, 2, 4, 6]"


def test_under_gevent_more_tasks_than_threads_leave_their_event_loop_running(programs):
    source = """
        import asyncio

        gate = asyncio.Event()

        @cache.cached("things", lease_time=600)
        async def slow():
            ran("slow")
            return await gate.wait()

        async def main():
            callers = [asyncio.create_task(slow()) for _ in range(300)]
            while cache.metrics()["waits"] < 299 + 256:
                await asyncio.sleep(0.01)
            gate.set()
            return all(await asyncio.gather(*callers))

        print(asyncio.run(main()))
    """
    programs.write("main.py", source, PATCH)
    assert (programs.run("main.py"), programs.runs()) == ("True", ["slow"])


def test_under_gevent_a_command_is_not_held_up_by_those_who_wait_for_it(programs, monkeypatch):
    source = """
        import gevent, subprocess
        from cstp_cache import _fork

        _fork.FORK_TIMEOUT = 3600

        @cache.cached("things", lease_time=600)
        def run():
            ran("run")
            while cache.metrics()["waits"] < 2:
                gevent.sleep(0.01)
            return subprocess.check_output(["echo", "done"], text=True).strip()

        print([each.get() for each in [gevent.spawn(run), gevent.spawn(run)]])
    """
    monkeypatch.setenv("GRPC_VERBOSITY", "error")  # gRPC notes that it was busy at the fork.
    programs.write("main.py", source, PATCH)
    assert (programs.run("main.py"), programs.runs()) == ("['done', 'done']", ["run"])


@pytest.mark.parametrize("programs", ["Client"], indirect=True)
@pytest.mark.parametrize(
    ("first", "hook"), [(PATCH, None), ("", "os.getpid")], ids=["gevent", "preexec_fn"]
)
def test_grpcs_threads_do_not_abort_a_forked_command(programs, first, hook):
    source = f"""
        import subprocess

        @cache.cached("things")
        def run(n):
            return subprocess.run(["true"], preexec_fn={hook}).returncode

        print(set(map(run, range(40))))
    """
    programs.write("main.py", source, first)
    assert programs.run("main.py") == "{0}"


TASKS = """
    import anyio
    from cstp_cache import AsyncClient

    @cache.cached("things", lease_time=600)
    async def slow(gate_name):
        ran("slow")
        await gates[gate_name].wait()
        return [1]

    async def call():
        results.append(await slow("gate"))

    async def main():
        gates["gate"] = anyio.Event()
        async with anyio.create_task_group() as tasks:
            for _ in range(3):
                tasks.start_soon(call)
            while cache.metrics()["waits"] < 4:
                await anyio.sleep(0.01)
            with anyio.move_on_after(0.01):
                await call()
            gates["gate"].set()
        await call()
        results.append(await slow.invalidate("gate"))
        async with AsyncClient(enabled=False):
            await call()

    gates, results = {}, []
    anyio.run(main, backend=sys.argv[1])
    print(results)
"""


@pytest.mark.parametrize(
    ("library", "first"), [("trio", ""), ("asyncio", PATCH)], ids=["trio", "asyncio on gevent"]
)
def test_tasks_share_one_run_and_one_can_be_cancelled(programs, library, first):
    programs.write("main.py", TASKS, first)
    assert programs.run("main.py", library) == "[[1], [1], [1], [1], 1, [1]]"
    assert programs.runs() == ["slow", "slow"]


POOL = """
    import asyncio, dataclasses, multiprocessing

    FACTOR = {factor}

    @dataclasses.dataclass
    class Amount:
        n: int

    @cache.cached("things")
    def scale(amount):
        ran(amount.n)
        return amount.n * FACTOR

    @cache.cached("things")
    async def scale_async(n):
        ran(n)
        return n * FACTOR

    def on_a_loop(n):
        return asyncio.run(scale_async(n))

    if __name__ == "__main__":
        if sys.argv[2] == "used":
            scale(Amount(1)), on_a_loop(3)
        with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
            results = pool.map(scale, [Amount(1), Amount(2)] * 3) + pool.map(on_a_loop, [3, 4] * 3)
        print(sorted({{*results, scale(Amount(2)), on_a_loop(4)}}))
"""


@pytest.mark.parametrize("parent", ["unused", "used"])
@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
def test_a_scripts_workers_share_its_entries_and_no_other_scripts(programs, method, parent):
    for factor in (1, 10):
        programs.write(f"times{factor}.py", POOL.format(factor=factor))
        printed = programs.run(f"times{factor}.py", method, parent)
        assert printed == str([n * factor for n in (1, 2, 3, 4)])
        assert programs.runs() == ["1", "2", "3", "4"]


RENAMED = """
    import functools, joblib, multiprocessing

    def slow(n):
        ran(n)
        return -n

    def rebound(n):
        return slow(n)

    rebound = cache.cached("things")(rebound)

    if __name__ == "__main__":
        fast = cache.cached("things")(slow)
        by_name = cache.cached("things", name="partial")(functools.partial(slow))
        with_lambda = cache.cached("things", tags=lambda _: "tag")(slow)
        with multiprocessing.get_context(sys.argv[1]).Pool(1) as pool:
            for n, function in enumerate([fast, rebound, by_name, with_lambda]):
                assert [function(n), *pool.map(function, [n])] == [-n, -n]
        jobs = [joblib.delayed(fast)(0), joblib.delayed(rebound)(1), joblib.delayed(with_lambda)(3)]
        assert joblib.Parallel(2)(jobs) == [0, -1, -3]
"""


@pytest.mark.parametrize(
    ("programs", "method"), [("Client", "fork"), ("Client.local", "spawn")], indirect=["programs"]
)
def test_a_function_that_is_decorated_by_a_call_can_be_sent_to_workers(programs, method):
    programs.write("main.py", RENAMED)
    programs.run("main.py", method, warning="its options cannot be pickled")
    assert programs.runs() == ["0", "1", "2", "3", "3"]


def test_a_worker_that_fails_and_exits_leaves_no_lease(programs):
    source = """
        import multiprocessing

        @cache.cached("things", lease_time=600)
        def leave(really):
            return sys.exit() if multiprocessing.parent_process() else "done"

        for n in range(5):
            worker = multiprocessing.get_context("fork").Process(target=leave, args=[n])
            worker.start()
            worker.join()
            assert leave(n) == "done"
    """
    programs.write("main.py", source)
    programs.run("main.py")


JOBLIB = """
    import dataclasses, joblib, numpy

    FACTOR = {factor}

    @dataclasses.dataclass
    class Amount:
        n: int

    @cache.cached("things")
    def scale(amount, vector):
        ran(amount.n)
        assert cache.metrics()
        return vector * amount.n * FACTOR

    vector = numpy.ones(2, "int8")
    scale(Amount(1), vector)
    for _ in range(2):
        jobs = (joblib.delayed(scale)(Amount(n), vector) for n in [1, 2, 3] * 2)
        results = joblib.Parallel(n_jobs=2)(jobs)
    print([int(each[0]) for each in [*results[:2], scale(Amount(3), vector)]])
"""


def test_joblibs_workers_share_a_scripts_entries(programs):
    for factor in (1, 10):
        programs.write(f"times{factor}.py", JOBLIB.format(factor=factor))
        assert programs.run(f"times{factor}.py") == str([n * factor for n in (1, 2, 3)])
        assert programs.runs() == ["1", "2", "3"]


PICKLER = """
    import cloudpickle, grpc

    tls = grpc.ssl_channel_credentials() if sys.argv[2:] else False
    cache = Client(sys.argv[1], admin_token="admin-secret", token="backend-secret", tls=tls)

    @cache.cached("things")
    def double(n):
        ran(n)
        return cache and 2 * n

    with open("pickle", "wb") as file:
        cloudpickle.dump(double, file)
"""
LOADER = "import pickle; f = pickle.load(open('pickle', 'rb')); print(f(2), f(2))"


@pytest.mark.parametrize("programs", ["Client"], indirect=True)
def test_a_pickle_holds_no_token_so_workers_take_it_from_the_environment(
    programs, serve, monkeypatch
):
    address = serve("--admin-token=admin-secret").address
    programs.write("main.py", PICKLER)
    programs.run("main.py", address)
    assert b"secret" not in (programs.folder / "pickle").read_bytes()
    assert programs.run("-c", LOADER, warning="UNAUTHENTICATED") == "4 4"
    assert programs.runs() == ["2", "2"]

    monkeypatch.setenv("CSTP_QUERY_CACHE_ADMIN_TOKEN", "admin-secret")
    assert (programs.run("-c", LOADER), programs.runs()) == ("4 4", ["2"])

    programs.run("main.py", address, "tls")
    assert programs.run("-c", LOADER, warning="TLS credentials are not pickled") == "4 4"


def test_two_commands_with_other_globals_keep_apart(programs):
    source = "\n@cache.cached('things')\ndef get():\n    ran('get')\n    return VALUE\nprint(get())"
    printed = [programs.run("-c", f"{programs.prelude}VALUE = {n}{source}") for n in (1, 2, 1)]
    assert (printed, programs.runs()) == (["1", "2", "1"], ["get", "get"])


@pytest.mark.parametrize("programs", ["Client.local"], indirect=True)
def test_two_projects_with_a_module_of_one_name_keep_apart_on_the_local_sidecar(programs):
    source = "VALUE = {!r}\n@cache.cached('things')\ndef get():\n    ran('get')\n    return VALUE"
    for project in "ab":
        (programs.folder / project).mkdir()
        programs.write(f"{project}/app.py", source.format(project))
        programs.write(f"{project}/main.py", "import app; print(app.get())")
    assert [programs.run(f"{project}/main.py") for project in "aba"] == ["a", "b", "a"]
    assert programs.runs() == ["get", "get"]


def test_two_scripts_classes_of_one_name_keep_apart_in_a_shared_function(programs):
    programs.write("shared.py", "@cache.cached('things')\ndef label(kind): return kind.label")
    for name in "ab":
        source = f"import shared\nclass Kind: label = {name!r}\nprint(shared.label(Kind))"
        programs.write(f"{name}.py", source)
        assert programs.run(f"{name}.py") == name


class Notebook:
    def __init__(self, programs, name=None):
        env = os.environ | {"IPYTHONDIR": str(programs.folder / "ipython")}
        env |= {"JPY_SESSION_NAME": name} if name else {}
        self.prelude = programs.prelude
        self.manager, self.kernel = start_new_kernel(PATIENCE, cwd=programs.folder, env=env)
        self.run(self.prelude)

    def run(self, *cells):
        """What the cells print."""
        printed = []
        for cell in cells:
            reply = self.kernel.execute_interactive(
                textwrap.dedent(cell),
                timeout=PATIENCE,
                output_hook=lambda message: printed.append(message["content"].get("text", "")),
            )
            assert reply["content"]["status"] == "ok", reply["content"]
        return "".join(printed).strip()

    def restart(self):
        self.manager.restart_kernel(now=True)
        self.kernel.wait_for_ready(PATIENCE)
        self.run(self.prelude)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kernel.stop_channels()
        self.manager.shutdown_kernel(now=True)


CELL = """
    import dataclasses

    seen = []

    @dataclasses.dataclass
    class Order:
        n: int

    @cache.cached("things")
    def price(order):
        ran("price")
        seen.append(order)
        return taxed(order.n) * RATES["eur"]
"""
HELPER = "def taxed(n): return n + TAX"
SHOW = "print(price(Order(1)), price(Order(1)))"


def test_a_restarted_kernel_hits_until_what_the_cell_reads_is_changed(programs):
    cells = ["TAX, RATES = 1, {'eur': 10}", HELPER, CELL, SHOW]
    with Notebook(programs) as notebook:
        assert (notebook.run(*cells), programs.runs()) == ("20 20", ["price"])
        notebook.restart()
        assert (notebook.run("'another cell first'", *cells), programs.runs()) == ("20 20", [])

        assert notebook.run("TAX = 2", SHOW) == "30 30"
        assert notebook.run("RATES = {'eur': 100}", SHOW) == "300 300"
        assert notebook.run(HELPER.replace("+", "*"), SHOW) == "200 200"
        assert programs.runs() == ["price"] * 3

        in_workers = "joblib.Parallel(2)(joblib.delayed(price)(Order(n)) for n in (1, 2, 2))"
        assert notebook.run(f"import joblib; print({in_workers})") == "[200, 400, 400]"
        assert programs.runs() == ["price"]


@pytest.mark.parametrize("names", [("a.ipynb", "b.ipynb"), (None, None)], ids=["named", "unnamed"])
def test_two_notebooks_with_objects_that_cannot_be_keyed_keep_apart(programs, names):
    cell = """
        import types
        model = types.SimpleNamespace(name={!r})

        @cache.cached("things")
        def ask():
            ran("ask")
            return model.name

        print(ask())
    """
    with Notebook(programs, names[0]) as first, Notebook(programs, names[1]) as second:
        assert (first.run(cell.format("a")), second.run(cell.format("b"))) == ("a", "b")
        first.restart()
        assert (first.run(cell.format("a")), programs.runs()) == ("a", ["ask", "ask"])

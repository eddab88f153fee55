"""Calls through nginx, which retires each connection with GOAWAY after a number of requests."""

import asyncio
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import PATIENCE, counted, until, warnings
from cstp_cache import Client

CONFIG = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    server {{
        listen 127.0.0.1:{port} http2;
        keepalive_requests 7;
        location / {{ grpc_pass {sidecar}; }}
    }}
}}
"""


@pytest.fixture
def gateway(serve, tmp_path):
    """A client of nginx, with a sidecar behind it."""
    nginx = shutil.which("nginx") or "/usr/sbin/nginx"
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    config = CONFIG.format(port=port, sidecar=serve("--max=1000").address)
    (tmp_path / "nginx.conf").write_text(config)

    def is_listening():
        assert process.poll() is None, "nginx did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([nginx, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            until(is_listening)
            with Client(f"127.0.0.1:{port}", timeout=PATIENCE) as client:
                yield client
        finally:
            process.terminate()


def test_async_calls_go_on_across_goaway(gateway, caplog):
    calls = []

    @gateway.cached("things")
    async def double(n):
        calls.append(n)
        return 2 * n

    async def main():
        in_turn = [await double(n) for n in range(20)]
        return in_turn, await asyncio.gather(*map(double, range(60)))

    for _ in range(2):
        assert asyncio.run(main()) == (list(range(0, 40, 2)), list(range(0, 120, 2)))
    assert (warnings(caplog), sorted(calls)) == ([], list(range(60)))


def test_threads_go_on_across_goaway(gateway, caplog):
    run, calls = counted(gateway, lambda n: "x" * 10_000 * n)
    with ThreadPoolExecutor(20) as pool:
        for _ in range(2):
            assert [len(each) // 10_000 for each in pool.map(run, range(60))] == list(range(60))
    assert (warnings(caplog), len(calls)) == ([], 60)

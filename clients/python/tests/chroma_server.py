"""A real Chroma server on loopback, shared by the tests that need one."""

import os
import socket
import subprocess
import sys
from pathlib import Path

from conftest import until


def listening(*command):
    """Yields the port of a server, which takes the place of `{}` in its command."""
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]

    def is_up():
        assert process.poll() is None, f"{command[0]} did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    arguments = [str(port) if part == "{}" else part for part in command]
    env = {**os.environ, "ANONYMIZED_TELEMETRY": "False"}
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, env=env) as process:
        try:
            until(is_up)
            yield port
        finally:
            process.kill()


def serve_chroma(folder):
    chroma = Path(sys.executable).with_name("chroma")
    return listening(chroma, "run", "--host", "127.0.0.1", "--port", "{}", "--path", folder)

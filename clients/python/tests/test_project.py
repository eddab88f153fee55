"""The README's example does what it shows, and the two ways to package agree."""

import os
import re
import subprocess

from conftest import BINARY, ROOT

try:
    import tomllib
except ImportError:  # Python 3.10, where pytest brings this.
    import tomli as tomllib


def without_what_varies(text):
    return re.sub(r"\([\d.]+.?s\)|\b\d+ s old|\b[0-9a-f]{8}\b|\d{4}-\d\d-\d\d", "_", text)


def test_the_readmes_example_prints_what_it_shows():
    shown = re.search(r"```console\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    lines = shown.splitlines()
    script = "\n".join(line[2:] for line in lines if line.startswith("$ "))
    expected = "".join(f"{line}\n" for line in lines if not line.startswith("$ "))

    env = {"PATH": f"{BINARY.parent}:{os.environ['PATH']}", "CSTP_QUERY_CACHE_TTL": "1h"}
    command = [BINARY, "demo", "--serve", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as demo:
        try:
            found = (re.match(r"The sidecar is at http://(\S+),", line) for line in demo.stdout)
            env["CSTP_QUERY_CACHE_LISTEN"] = next(filter(None, found))[1]
            printed = subprocess.check_output(["sh", "-ec", script], env=env, text=True)
        finally:
            demo.kill()
    assert "hit" in expected
    assert without_what_varies(printed) == without_what_varies(expected)


def test_the_wheel_and_the_package_alone_need_the_same():
    wheel, alone, crate = (
        tomllib.loads((ROOT / path).read_text())
        for path in ("pyproject.toml", "clients/python/pyproject.toml", "Cargo.toml")
    )
    wheel, alone = wheel["project"], alone["project"]
    for field in ("name", "requires-python", "dependencies"):
        assert wheel[field] == alone[field]
    assert wheel["optional-dependencies"]["chroma"] == alone["optional-dependencies"]["chroma"]
    assert alone["version"] == crate["package"]["version"]

"""Everything names one version, and the wheel carries the notices of what it bundles."""

import email
import importlib.metadata
import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import grpc
import httpx
import pytest
from conftest import BINARY, PATIENCE, ROOT
from cstp_cache import _api
from google.protobuf.message_factory import GetMessageClass

PACKAGING = ROOT / "scripts/packaging"
VERSION = re.search(r'^version = "(.+)"', (ROOT / "Cargo.toml").read_text(), re.MULTILINE)[1]


@pytest.fixture(scope="module")
def dist_info(tmp_path_factory):
    """The wheel's metadata folder, as pip asks the backend for it. That compiles nothing."""
    folder = tmp_path_factory.mktemp("wheel")
    hook = f"import backend; backend.prepare_metadata_for_build_wheel({str(folder)!r})"
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = {**os.environ, "PATH": path, "PYTHONPATH": str(PACKAGING)}
    subprocess.run([sys.executable, "-c", hook], cwd=ROOT, env=env, check=True)
    return next(folder.glob("*.dist-info"))


def test_the_program_and_its_metrics_give_the_crates_version(sidecar):
    assert subprocess.check_output([BINARY, "--version"], text=True) == f"cstp-cache {VERSION}\n"

    call = json.dumps({"jsonrpc": "2.0", "id": 1, "method": "cstp.getMetrics"})
    reply = httpx.post(f"http://{sidecar.address}/cstp", content=call, trust_env=False)
    assert reply.json()["result"]["cache"]["version"] == VERSION

    with grpc.insecure_channel(sidecar.address) as channel:
        reply = channel.unary_unary("/cstp.cache.v1.Cache/GetMetrics")(b"", timeout=PATIENCE)
    metrics = _api._POOL.FindMessageTypeByName("cstp.cache.v1.GetMetricsResponse")
    assert GetMessageClass(metrics).FromString(reply).version == VERSION


def test_the_wheel_has_the_crates_version(dist_info):
    assert email.message_from_bytes((dist_info / "METADATA").read_bytes())["Version"] == VERSION


def test_the_package_alone_has_the_crates_version():
    found = importlib.metadata.version("cstp-cache")
    assert found == VERSION, "install it again: pip install -e clients/python"


def test_the_kubernetes_example_names_the_crates_version():
    manifest = (ROOT / "deploy/kubernetes/sidecar.yaml").read_text()
    assert re.findall(r"image: cstp-cache:(\S+)", manifest) == [VERSION]


def test_the_wheel_has_the_notices_of_what_is_linked_and_of_nothing_else(dist_info):
    assert (dist_info / "licenses/LICENSE").is_file()
    notices = (dist_info / "licenses/third-party/NOTICES.txt").read_text(encoding="utf-8")
    files = re.findall(r"^(\S+) \d\S*: (\S+)$", notices, re.MULTILINE)
    # These two cover C code that a crate bundles.
    assert {("onig_sys", "oniguruma/COPYING"), ("ring", "third_party/fiat/LICENSE")} < set(files)
    assert "SQLite" in notices and "Copyright (c) Tokio Contributors" in notices

    crates = {crate for crate, _ in files}
    manifest = (ROOT / "Cargo.toml").read_text()
    dependencies = manifest.split("[dependencies]")[1].split("\n[")[0]
    assert set(re.findall(r"^([\w-]+) =", dependencies, re.MULTILINE)) < crates
    assert crates.isdisjoint({"cstp-cache", "criterion", "protox", "serde_derive"})


def test_a_crate_without_a_licence_file_stops_the_build(tmp_path):
    notices = runpy.run_path(str(PACKAGING / "notices.py"))
    for name in ("license.rs", "node_modules/other/LICENSE"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("This is not the crate's licence.")
    crates = [notices["Crate"]("bare", "1.0.0", "MIT", None, tmp_path)]
    with pytest.raises(notices["NoticeError"], match="bare 1.0.0 has no licence file"):
        notices["render"](crates, "any")

    (tmp_path / "COPYING").write_text("Its own licence.")
    assert "Its own licence." in notices["render"](crates, "any")


def test_the_image_takes_the_notices_of_the_onnx_runtime_that_it_installs():
    version = re.search(r"onnxruntime==(\S+)", (ROOT / "Dockerfile").read_text())[1]
    pins = (ROOT / "src/semantic/install/wheels.rs").read_text()
    assert f'package: "onnxruntime", version: "{version}"' in pins

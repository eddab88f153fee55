"""Writes the package's descriptor set. Run it after a change to the gRPC API."""

import subprocess
import sys
import tempfile
from pathlib import Path

from google.protobuf.descriptor_pb2 import FileDescriptorSet

HERE = Path(__file__).resolve().parent
FILES = [f"cstp/cache/v1/{name}.proto" for name in ("info", "cache", "vectors", "decisions")]


def describe() -> FileDescriptorSet:
    """The API as the client uses it: all of `Cache` and `Vectors`, and `Decisions.Call`."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "api.binpb")
        protoc = [sys.executable, "-m", "grpc_tools.protoc"]
        options = [f"-I{HERE.parents[1] / 'proto'}", f"--descriptor_set_out={out}"]
        subprocess.run([*protoc, *options, *FILES], check=True)
        api = FileDescriptorSet.FromString(out.read_bytes())
    decisions = api.file[-1]
    for members in (decisions.message_type, decisions.service[0].method):
        for at in reversed(range(len(members))):
            if members[at].name not in ("Call", "CallRequest", "CallResponse"):
                del members[at]
    return api


if __name__ == "__main__":
    (HERE / "src/cstp_cache/api.binpb").write_bytes(describe().SerializeToString())

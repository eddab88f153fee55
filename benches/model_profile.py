"""Shows where an embedding's time goes, and what ONNX Runtime's options would change.

Each option takes turns with the sidecar's own settings on one short question. The last column is
the most that it moves the cosine of a pair in the engineering set. It needs the packages in
benches/requirements.txt.

Usage: python benches/model_profile.py MODEL_DIR
"""

import argparse
import collections
import json
import os
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

# The runtime reads this when it is imported.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import numpy as np
import onnxruntime as ort  # type: ignore
from tokenizers import Tokenizer

QUESTION = "deploy config changes billing service"
PAIRS = Path(__file__).parent.parent / "tests/data/pairs/regression.tsv"
RUNS = 200
LEVELS = ort.GraphOptimizationLevel
SPIN = {"session.intra_op.allow_spinning": "1", "session.force_spinning_stop": "1"}

# Names with a dot are entries of the session's configuration, and the others are its attributes.
OPTIONS: dict[str, dict[str, Any]] = {
    "as the sidecar runs it": {},
    "no graph optimisation": {"graph_optimization_level": LEVELS.ORT_DISABLE_ALL},
    "basic graph optimisation": {"graph_optimization_level": LEVELS.ORT_ENABLE_BASIC},
    "approximate GELU": {"optimization.enable_gelu_approximation": "1"},
    "denormals as zero": {"session.set_denormal_as_zero": "1"},
    "no memory pattern": {"enable_mem_pattern": False},
    "two threads": {"intra_op_num_threads": 2},
    "two threads that spin": {"intra_op_num_threads": 2, **SPIN},
}


def load(folder: Path, changes: dict[str, Any]) -> Any:
    options = ort.SessionOptions()
    usual = {"intra_op_num_threads": 1, "session.intra_op.allow_spinning": "0"}
    for name, value in {**usual, **changes}.items():
        if "." in name:
            options.add_session_config_entry(name, value)
        else:
            setattr(options, name, value)
    return ort.InferenceSession(folder / "model.onnx", options)


def embed(session: Any, tokenizer: Any, text: str) -> Any:
    ids = np.array([tokenizer.encode(text).ids])
    inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
    wanted = {each.name: inputs[each.name] for each in session.get_inputs()}
    vector = session.run(None, wanted)[0][0].mean(axis=0)
    return vector / np.linalg.norm(vector)


def compare_options(folder: Path, tokenizer: Any) -> None:
    sessions = {name: load(folder, changes) for name, changes in OPTIONS.items()}
    times = collections.defaultdict(list)
    for _ in range(RUNS):
        for name, session in sessions.items():
            # The first run brings this session's weights back into the processor's cache.
            embed(session, tokenizer, QUESTION)
            wall, cpu = time.perf_counter(), time.process_time()
            embed(session, tokenizer, QUESTION)
            times[name].append((time.perf_counter() - wall, time.process_time() - cpu))
    pairs = [line.split("\t")[:2] for line in PAIRS.read_text().splitlines()[1::3]]
    usual = None
    print(f"{'Option':26} {'Wait':>5} {'CPU':>5}  Largest change of a score")
    for name, session in sessions.items():
        scores = [embed(session, tokenizer, a) @ embed(session, tokenizer, b) for a, b in pairs]
        medians = np.median(times[name], axis=0)
        usual = usual or (medians, np.array(scores))
        wall, cpu = medians / usual[0]
        print(f"{name:26} {wall:5.2f} {cpu:5.2f}  {np.abs(usual[1] - scores).max():.4f}")


def profile(folder: Path, tokenizer: Any) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        session = load(folder, {"enable_profiling": True, "profile_file_prefix": f"{scratch}/run"})
        for _ in range(RUNS):
            embed(session, tokenizer, QUESTION)
        events = json.loads(Path(session.end_profiling()).read_text())
    # Taking each node's median leaves out the runs in which the thread lost its core.
    nodes = collections.defaultdict(list)
    for event in events:
        if event["cat"] == "Node":
            nodes[event["args"]["op_name"], event["name"]].append(event["dur"])
    operators: dict[str, float] = collections.defaultdict(float)
    for (operator, _name), durations in nodes.items():
        operators[operator] += statistics.median(durations)
    print(f"\n{'Operator':26} Share")
    for operator in sorted(operators, key=operators.__getitem__, reverse=True)[:10]:
        print(f"{operator:26} {operators[operator] / sum(operators.values()):5.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model_dir", type=Path)
    folder = parser.parse_args().model_dir
    tokenizer: Any = Tokenizer.from_file(str(folder / "tokenizer.json"))
    tokenizer.no_padding()
    compare_options(folder, tokenizer)
    profile(folder, tokenizer)


if __name__ == "__main__":
    main()

"""Plots the hit rate of near hits against their recall, beside serving the nearest question's rows.

ROWS and QUESTIONS are .npy files with one embedding in each row, or CSV files with a header and the
text in the first column. Texts need --model. Each question is asked once, in a shuffled order, for
its ten nearest rows by cosine. Near hits come from a real sidecar. The index is an exhaustive search.

Usage: python benches/near_hits.py target/release/cstp-cache ROWS QUESTIONS plot.svg
"""

import argparse
import csv
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import grpc
import numpy as np
from cstp_cache import _api
from numpy.typing import NDArray
from python_hit import running

K = 10
RECALLS = (0.999, 0.99, 0.95, 0.9)
COSINES = (0.95, 0.9, 0.85, 0.8, 0.75, 0.7)

Vectors = NDArray[np.float32]


@dataclass
class Point:
    """How one setting did: a recall that was asked for, or a least cosine."""

    setting: float
    hit_rate: float
    recall: float


class Trial:
    """Some rows, and the questions to ask of them."""

    def __init__(self, rows: Vectors, questions: Vectors, entries: int) -> None:
        self.rows, self.entries = rows, entries
        self.questions = np.random.default_rng(1).permutation(questions)

    def nearest(self, question: Vectors, count: int) -> tuple[Any, Any]:
        distances = 1 - self.rows @ question
        found = np.argpartition(distances, min(count, len(distances) - 1))[:count]
        found = found[np.argsort(distances[found])]
        return found, distances[found]

    def recall(self, question: Vectors, served: Any) -> float:
        """A row that ties with the last of the right ones counts as right."""
        bound = self.nearest(question, K)[1][-1] + 1e-5
        return float(np.sum(1 - self.rows[served] @ question <= bound)) / K

    def point(self, setting: float, recalls: list[float]) -> Point:
        recall = float(np.mean(recalls)) if recalls else float("nan")
        return Point(setting, len(recalls) / len(self.questions), recall)

    def nearest_question(self, cosine: float) -> Point:
        cache: OrderedDict[int, Any] = OrderedDict()
        recalls = []
        for number, question in enumerate(self.questions):
            earlier = list(cache)
            cosines = self.questions[earlier] @ question
            if earlier and cosines.max() >= cosine:
                source = earlier[cosines.argmax()]
                cache.move_to_end(source)
                recalls.append(self.recall(question, cache[source]))
                continue
            cache[number] = self.nearest(question, K)[0]
            if len(cache) > self.entries:
                cache.popitem(last=False)
        return self.point(cosine, recalls)

    def near_hits(self, binary: str, recall: float) -> Point:
        flags = ["--max", str(self.entries), "--max-bytes", "1GiB", "--ttl", "1h", "--idle", "1h"]
        collection = {"name": "rows", "metric": "METRIC_COSINE"}
        search = {"collection": collection, "namespace": "plot", "k": K, "recall": recall}
        recalls, skip = [], 0
        with (
            running(binary, "serve", "--listen", "127.0.0.1:{}", *flags) as (port, _),
            grpc.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel,
        ):
            for question in self.questions:
                if skip:
                    skip -= 1
                    continue
                reply = call(
                    channel, _api.LOOKUP_SEARCH, search={**search, "vector": question.tobytes()}
                )
                skip = reply.skip
                if reply.HasField("neighbors"):
                    recalls.append(self.recall(question, [int(row) for row in reply.neighbors.ids]))
                    continue
                found, distances = self.nearest(question, reply.fetch)
                neighbors = {
                    "ids": [str(row) for row in found],
                    "distances": distances.tolist(),
                    "payloads": [b""] * len(found),
                    "vectors": [self.rows[row].tobytes() for row in found],
                }
                call(channel, _api.STORE_SEARCH, lease=reply.lease, neighbors=neighbors)
        return self.point(recall, recalls)


def call(channel: grpc.Channel, method: _api.Method, **fields: Any) -> Any:
    stub: Any = channel.unary_unary(method.path)
    return method.response.FromString(stub(method.request(**fields).SerializeToString()))


def embed(texts: list[str], model: Path) -> Any:
    import onnxruntime  # type: ignore
    from tokenizers import Tokenizer

    session = onnxruntime.InferenceSession(str(model / "model.onnx"))
    tokenizer = cast(Any, Tokenizer).from_file(str(model / "tokenizer.json"))
    # From version 1 of the library on, only a compiled tokenizer encodes.
    if hasattr(tokenizer, "compile"):
        tokenizer = tokenizer.compile()
    means = []
    for text in texts:
        tokens = tokenizer.encode(text)
        ids = np.array([tokens.ids[: sum(tokens.attention_mask)]], dtype=np.int64)
        inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
        wanted = {given.name: inputs[given.name] for given in session.get_inputs()}
        means.append(session.run(None, wanted)[0][0].mean(axis=0))
    return np.array(means)


def load(path: Path, model: Path | None) -> Vectors:
    if path.suffix == ".npy":
        vectors = np.load(path)
    elif model is None:
        raise SystemExit(f"{path} is not an .npy file, so its texts need --model")
    else:
        with path.open(encoding="utf-8", newline="") as file:
            texts = [row[0] for row in csv.reader(file) if row][1:]
        # A repeated question would be an exact hit, which is not what is measured here.
        distinct = {" ".join(text.lower().split()): text for text in texts}
        vectors = embed(list(distinct.values()), model)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), np.float32)


def draw(ways: dict[str, list[Point]], path: Path) -> None:
    from matplotlib.figure import Figure  # type: ignore[import-not-found, unused-ignore]

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, points in ways.items():
        hit_rates = [100 * point.hit_rate for point in points]
        axes.plot(hit_rates, [point.recall for point in points], "o-", label=name)
        for hit_rate, point in zip(hit_rates, points, strict=True):
            place = (hit_rate, point.recall)
            axes.annotate(point.setting, place, (-8, 7), textcoords="offset points", fontsize=8)
    axes.set(xlabel="Searches that hit (%)", ylabel="Recall of the hits", xlim=(0, 100))
    axes.set_ylim(top=1.05)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("rows", type=Path)
    parser.add_argument("questions", type=Path)
    parser.add_argument("plot", type=Path)
    parser.add_argument("--model", type=Path, help="a folder with model.onnx and tokenizer.json")
    parser.add_argument("--entries", type=int, default=1000)
    args = parser.parse_args()

    trial = Trial(load(args.rows, args.model), load(args.questions, args.model), args.entries)
    ways = {
        "Near hits, by the recall asked for": [trial.near_hits(args.binary, r) for r in RECALLS],
        "The nearest question's rows, by least cosine": list(map(trial.nearest_question, COSINES)),
    }
    for name, points in ways.items():
        print(name)
        for point in points:
            print(f"  {point.setting}: hits {point.hit_rate:.1%}, recall {point.recall:.4f}")
    draw(ways, args.plot)


if __name__ == "__main__":
    main()

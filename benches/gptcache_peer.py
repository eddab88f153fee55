"""Times GPTCache's semantic hits on SQLite and FAISS, with the sidecar's own model.

The comparison benchmark runs this with one JSON argument, and reads a list of seconds a folder.
GPTCache is called in this process, so unlike the sidecar it pays for no socket.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, cast

import numpy
import onnxruntime  # type: ignore
from gptcache import Cache  # type: ignore
from gptcache.adapter.api import get, put  # type: ignore
from gptcache.manager import manager_factory  # type: ignore
from gptcache.processor.pre import get_prompt  # type: ignore
from gptcache.similarity_evaluation import SearchDistanceEvaluation  # type: ignore
from tokenizers import Tokenizer

DIMENSIONS = 384


class Model:
    """On one thread and with no padding, as the sidecar runs it."""

    def __init__(self, folder: Path) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(str(folder / "model.onnx"), options)
        self.tokenizer = cast(Any, Tokenizer).from_file(str(folder / "tokenizer.json"))
        self.tokenizer.no_padding()

    def embed(self, text: str, **_: object) -> Any:
        ids = numpy.array([self.tokenizer.encode(text).ids], dtype=numpy.int64)
        inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
        wanted = {given.name: inputs[given.name] for given in self.session.get_inputs()}
        return self.session.run(None, wanted)[0][0].mean(axis=0)


def hit_times(work: dict[str, Any], model: Model, place: str) -> list[float]:
    with tempfile.TemporaryDirectory(dir=place) as folder:
        cache = Cache()
        cache.init(
            pre_embedding_func=get_prompt,
            embedding_func=model.embed,
            data_manager=manager_factory(
                "sqlite,faiss", data_dir=folder, vector_params={"dimension": DIMENSIONS}
            ),
            similarity_evaluation=SearchDistanceEvaluation(),
        )
        for text in work["stored"]:
            put(text, work["answer"], cache_obj=cache)
        seconds = []
        for text in work["reworded"]:
            started = time.perf_counter()
            answer = get(text, cache_obj=cache)
            seconds.append(time.perf_counter() - started)
            if answer != work["answer"]:
                sys.exit(f"GPTCache missed {text!r}")
        return seconds


def main() -> None:
    work = json.loads(sys.argv[1])
    model = Model(Path(work["model_dir"]))
    print(json.dumps([hit_times(work, model, place) for place in work["folders"]]), flush=True)
    # GPTCache would save to the removed folders on the way out.
    os._exit(0)


if __name__ == "__main__":
    main()

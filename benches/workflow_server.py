"""Runs a checkout of the CSTP server for workflow.py, with a local stand-in for its embedder."""

import argparse
import asyncio
import importlib
import math
import runpy
import sys
import zlib
from pathlib import Path

#: While this file is in the working folder, each embedding waits for the seconds that it holds.
DELAY_FILE = Path("delay")


class HashedWords:
    """Texts are near if they share words. It stands for a remote model, so it only has to wait."""

    model_name = "hashed-words"
    dimensions = 384

    async def embed(self, text: str) -> list[float]:
        if DELAY_FILE.exists():
            await asyncio.sleep(float(DELAY_FILE.read_text()))
        counts = [0.01] * self.dimensions
        for word in text.lower().split():
            counts[zlib.crc32(word.encode()) % self.dimensions] += 1
        length = math.hypot(*counts)
        return [count / length for count in counts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout")
    parser.add_argument("port")
    parser.add_argument("--plugin", action="store_true")
    args = parser.parse_args()

    sys.path.insert(0, args.checkout)
    importlib.import_module("a2a.cstp.embeddings.factory").set_embedding_provider(HashedWords())
    if args.plugin and not importlib.import_module("cstp_cache.cstp").install():
        sys.exit("the plug-in did not start")
    sys.argv[1:] = ["--host", "127.0.0.1", "--port", args.port]
    runpy.run_module("a2a.server", run_name="__main__")


if __name__ == "__main__":
    main()

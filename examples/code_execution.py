"""The output of deterministic code, cached by its exact source and the interpreter's version.

Start `cstp-cache serve`, then run `python examples/code_execution.py`. This is no sandbox.
"""

import asyncio
import sys
from typing import TypedDict

from cstp_cache import AsyncClient

cache = AsyncClient()


class Run(TypedDict):
    status: int | None
    output: str


# Source is no free text: its case and spacing matter, so it is keyed like any other argument.
@cache.cached(
    "code",
    versions=[sys.version],
    ttl=300,
    lease_time=60,
    keep=lambda run: run["status"] == 0,
)
async def execute(source: str) -> Run:
    print(f"  running {source!r}")
    pipe = asyncio.subprocess.PIPE
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-I", "-c", source, stdout=pipe, stderr=asyncio.subprocess.STDOUT
    )
    output, _ = await child.communicate()
    return {"status": child.returncode, "output": output.decode().strip()}


async def main() -> None:
    await cache.invalidate(namespace="code")
    print("Five agents ask at once, and share one run:")
    runs = await asyncio.gather(*(execute("print(2**32)") for _ in range(5)))
    print(" ", [run["output"] for run in runs])

    print("A failure is not kept:")
    for _ in range(2):
        print("  status", (await execute("exit(3)"))["status"])


if __name__ == "__main__":
    asyncio.run(main())

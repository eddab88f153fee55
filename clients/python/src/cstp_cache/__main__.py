"""`python -m cstp_cache MODULE [ARGUMENTS]` runs a CSTP server with the cache inside."""

import importlib.util
import runpy
import sys

from . import cstp

USAGE = """usage: python -m cstp_cache MODULE [ARGUMENTS]

Runs a CSTP server as `python -m MODULE [ARGUMENTS]` would, with the cache inside:

    python -m cstp_cache a2a.server --port 8100"""


def main() -> None:
    if sys.argv[1:] in (["-h"], ["--help"]):
        print(USAGE)
        return
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(USAGE)
    module = sys.argv.pop(1)
    try:
        found = importlib.util.find_spec(module)
    except (ImportError, ValueError) as problem:
        sys.exit(f"cstp-cache: cannot run {module}: {problem}")
    if found is None:
        sys.exit(f"cstp-cache: there is no module named {module}")
    cstp.install()
    runpy.run_module(module, run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    main()

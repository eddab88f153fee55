"""`python -m cstp_cache` runs a CSTP server, as a module or as any command, with the cache inside.

Neither form installs the plug-in itself. Both arrange for it to be installed in whichever
interpreter imports the server, which may be a child, as it is under `uvicorn --reload`.
"""

import contextlib
import importlib.util
import os
import re
import runpy
import shutil
import signal
import sys
from typing import NoReturn

from ._health import log
from .cstp._autoload import sitecustomize

USAGE = """usage: python -m cstp_cache MODULE [ARGUMENTS]
       python -m cstp_cache -- COMMAND [ARGUMENTS]

Runs a CSTP server with the cache inside, as `python -m MODULE` or COMMAND would run it:

    python -m cstp_cache a2a.server --port 8100
    python -m cstp_cache -- cstp-mcp"""

#: The exit statuses that shells use.
CANNOT_RUN, NOT_FOUND = 126, 127


def main() -> None:
    arguments = sys.argv[1:]
    if arguments in (["-h"], ["--help"]):
        print(USAGE)
    elif len(arguments) > 1 and arguments[0] == "--":
        _reach_children()
        _run_command(arguments[1:])
    elif arguments and not arguments[0].startswith("-"):
        _reach_children()
        sitecustomize.watch_imports()
        _run_module(sys.argv.pop(1))
    else:
        sys.exit(USAGE)


def _reach_children() -> None:
    # An empty entry would put the working folder on the children's path.
    folders = filter(None, [sitecustomize.FOLDER, os.environ.get("PYTHONPATH")])
    os.environ["PYTHONPATH"] = os.pathsep.join(folders)


def _run_module(module: str) -> None:
    try:
        found = importlib.util.find_spec(module)
    except (ImportError, ValueError) as problem:
        sys.exit(f"cstp-cache: cannot run {module}: {problem}")
    if found is None:
        sys.exit(f"cstp-cache: there is no module named {module}")
    runpy.run_module(module, run_name="__main__", alter_sys=True)


def _run_command(command: list[str]) -> NoReturn:
    """Replaces this process, so that the command gets its id, its signals and its pipes."""
    # An MCP client names this interpreter by its full path, and leaves its environment off PATH.
    folders = [*os.get_exec_path(), os.path.dirname(sys.executable)]
    program = shutil.which(command[0], path=os.pathsep.join(folders))
    if program is None:
        _fail(NOT_FOUND, f"there is no program named {command[0]}")
    if flag := _isolating_flag(program, command[1:]):
        message = "cstp-cache is off, and %s runs uncached: under %s, Python does not load it"
        log.warning(message, command[0], flag)
    # Python ignores these signals, and the command would inherit that.
    for ignored in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored, signal.SIG_DFL)
    try:
        # Python finds its environment from its first argument, so that must be the full path.
        os.execv(program, [program, *command[1:]])
    except OSError as problem:
        _fail(CANNOT_RUN, f"cannot run {program}: {problem}")


def _isolating_flag(program: str, arguments: list[str]) -> str | None:
    """The flag, if any, with which the command tells Python to skip our `sitecustomize`."""
    words = [program, *arguments]
    with contextlib.suppress(OSError), open(program, "rb") as file:
        if file.read(2) == b"#!":
            words = os.fsdecode(file.readline(1024)).split()
    if words and os.path.basename(words[0]).startswith("python"):
        for word in words[1:]:
            if re.match(r"-[bBdiOPqsuv]*[EIS]", word):
                return word
            if not re.fullmatch(r"-[bBdiOPqsuv]+", word):
                break
    return None


def _fail(status: int, message: str) -> NoReturn:
    print(f"cstp-cache: {message}", file=sys.stderr)
    sys.exit(status)


if __name__ == "__main__":
    main()

"""The examples run as they stand in the Markdown, and print what their pages show.

`scenarios.py` says which blocks are run, and how a page can steer that.
"""

import contextlib
import functools
import json
import re
import subprocess

import pytest
from pages import PAGES, blocks, name_of
from scenarios import Step, scenarios
from terminal import BINARY, HERE, Terminal

try:
    import tomllib
except ImportError:  # Python 3.10, where pytest brings this.
    import tomli as tomllib

SCENARIOS = [scenario for page in PAGES for scenario in scenarios(page)]
#: What differs from run to run, in both the page's output and the real one.
VARYING = [
    r"\d{4}-\d\d-\d\d(T[\d:.]+Z)?",  # A date.
    r"(?<=version)\W+\d+\.\d+\.\d+",  # The release.
    r"\b\d+(\.\d+)? ?(s|ms|µs|KiB)\b",  # A duration or a size.
    r"\b[0-9a-f]{8}\b",  # A decision's id.
    r"process \d+, \d+ clients?",
    r"(?<=127\.0\.0\.1:)\d{5}",  # A port that the system chose.
    r"/tmp/cstp-cache-1000|/[^\s:]*/docs-\w+/run",  # The runtime folder.
    r"/home/you|/[^\s:]*/docs-\w+/work",  # The working folder.
    r"default settings|ttl=1h",  # The terminal sets this TTL.
]


def steady(text, numbers_vary):
    for pattern in [*VARYING, r"\d+"] if numbers_vary else VARYING:
        text = re.sub(pattern, "_", text)
    # The width of a table's column follows from what is in it.
    return "".join(" ".join(line.split()) + "\n" for line in text.splitlines())


def matches(step, printed):
    pattern = ""
    for line in steady(step.output, step.numbers_vary).splitlines():
        pieces = ".*".join(map(re.escape, line.split("...")))
        pattern += r"(?:.*\n)*?" if line == "..." else rf"{pieces}\n"
    return re.fullmatch(pattern, steady(printed, step.numbers_vary)) is not None


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.name)
def test_an_example_prints_what_its_page_shows(scenario):
    with contextlib.closing(Terminal()) as terminal:
        set_up = terminal.run(f"source '{HERE}/given.sh' && {scenario.given} && echo ready")
        assert set_up.endswith("ready\n"), set_up
        for step in scenario.steps:
            if step.keeps_running:
                terminal.start(step.command, functools.partial(matches, step))
            elif not matches(step, printed := terminal.run(step.command)):
                report = f"line {step.line}: $ {step.command}\n"
                report += f"The page shows:\n{step.output}\nIt printed:\n{printed}"
                pytest.fail(report, pytrace=False)


@pytest.mark.parametrize(
    ("shown", "printed"),
    [("hit (1.2ms)\n", "miss (3ms)\n"), ("", "a warning\n"), ("a\n...\nb\n", "a\nc\n")],
)
def test_other_output_is_noticed(shown, printed):
    assert not matches(Step(1, "true", shown), printed)


@functools.cache
def help_of(words):
    return subprocess.check_output([BINARY, *words, "--help"], text=True)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_block_that_is_not_run_is_well_formed(page):
    for block in blocks(page):
        where = f"{name_of(page)}:{block.line}"
        if block.language == "json":
            # A block is one value, or has one on each line.
            is_lines = block.text.startswith('{"') and "}\n{" in block.text
            for value in block.text.splitlines() if is_lines else [block.text]:
                json.loads(value)
        elif block.language == "toml":
            tomllib.loads(block.text)
        elif block.language == "python":
            compile(block.text, where, "exec")
        elif block.language == "sh":
            subprocess.run(["bash", "-n"], input=block.text, text=True, check=True)
            command = r"(?<![\w/-])cstp-cache ((?:local |model )?[a-z][a-z-]*)([^#|&\n]*)"
            for words, rest in re.findall(command, block.text):
                known = re.findall(r"--[a-z-]+", help_of(tuple(words.split())))
                flags = re.findall(r"(?<= )--[a-z-]+", rest.split(" -- ")[0])
                assert set(flags) <= set(known), f"{where}: `{words}` has no such flag"

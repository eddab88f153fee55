"""Turns a page's code blocks into scenarios, each of which runs in a folder of its own.

| Block | What is done with it |
|---|---|
| `console` | Each `$` line is run, and must print the lines below it. `...` stands for any text |
| One whose first line is like `# name.py` | It is saved under that name, for later commands |
| Any other `python` | All run as one program after `preludes/PAGE.py`, and must not warn |

A comment before a block changes that:

| Comment | Meaning |
|---|---|
| `<!-- test: given NAME -->` | A new scenario starts, set up by that function of `given.sh` |
| `<!-- test: keeps running -->` | The block's last command stays, as in another terminal |
| `<!-- test: numbers vary -->` | The output's numbers are not compared |
| `<!-- test: skip, REASON -->` | The block is not run |
"""

import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path

from pages import blocks, name_of

HERE = Path(__file__).parent
FILE_NAME = re.compile(r"# (\w+\.(?:py|toml))\n")


@dataclass
class Step:
    line: int
    command: str
    #: What the page says that the command prints.
    output: str = ""
    keeps_running: bool = False
    numbers_vary: bool = False


@dataclass
class Scenario:
    name: str
    given: str = "a_fresh_start"
    steps: list[Step] = field(default_factory=list)


def scenarios(page):
    found, fragments = [Scenario(name_of(page))], []
    for block in blocks(page):
        for directive in block.directives:
            known = re.fullmatch(r"given (\w+)|keeps running|numbers vary|skip, .+", directive)
            assert known, f"{name_of(page)}:{block.line} has an unknown directive: {directive}"
            if known[1]:
                found.append(Scenario(f"{name_of(page)}:{block.line}", given=known[1]))
        if any(directive.startswith("skip") for directive in block.directives):
            continue
        if block.language == "console":
            found[-1].steps += commands(block)
        elif file_name := FILE_NAME.match(block.text):
            found[-1].steps.append(Step(block.line, save(block.text, file_name[1])))
        elif block.language == "python":
            fragments.append(block)
    if fragments:
        found.append(fragments_scenario(page, fragments))
    return [scenario for scenario in found if scenario.steps]


def commands(block):
    steps = []
    for number, line in enumerate(block.text.splitlines(), block.line + 1):
        if line.startswith("$ "):
            steps.append(Step(number, line[2:], numbers_vary="numbers vary" in block.directives))
        elif steps[-1].command.endswith("\\"):
            steps[-1].command += f"\n{line}"
        else:
            steps[-1].output += f"{line}\n"
    steps[-1].keeps_running = "keeps running" in block.directives
    return steps


def fragments_scenario(page, fragments):
    prelude = (HERE / "preludes" / page.name).with_suffix(".py").read_text()
    program = "\n".join([prelude, *(block.text for block in fragments)])
    command = f"{save(program, 'fragments.py')} && python fragments.py >/dev/null"
    return Scenario(f"{name_of(page)}:fragments", steps=[Step(fragments[0].line, command)])


def save(text, file_name):
    return f"printf %s {shlex.quote(text)} > {file_name}"

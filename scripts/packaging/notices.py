"""Gathers the licence notices of the third-party code that is linked into the program.

The wheel and the Docker image carry them. They are made at each build from the crates' own files,
with the standard library alone, because `pip install` can count on no tool but cargo.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# pyproject.toml, the Dockerfile and .gitignore name this folder too.
FOLDER = ROOT / "third-party"

LICENCE_FILE = re.compile(r"(un)?licen[cs]e|copying|copyright|notice", re.IGNORECASE)
SOURCE_SUFFIXES = {".rs", ".c", ".h", ".py"}
# Nothing in these folders of a crate is linked.
UNLINKED_FOLDERS = {"node_modules", "tests", "test_data", "benches", "examples"}

# These crates are published without a licence file. Each is under the one that another crate of
# its repository has.
LICENSED_WITH = {"tonic-prost": "tonic"}
# What a crate bundles, where no file of the crate says so.
REMARKS = {"libsqlite3-sys": "It includes SQLite, which is in the public domain."}

INTRODUCTION = """\
Third-party notices of cstp-cache

The program cstp-cache, as built for {target}, contains the Rust crates
below, with the C code that some of them bundle. They are unchanged, and the source of each is at
the address given. After the list come the crates' licence files. A text that several crates
share is given once.

The program also contains Rust's standard library, under MIT OR Apache-2.0.
"""


class NoticeError(Exception):
    """The notices would be incomplete."""


@dataclass(frozen=True)
class Crate:
    name: str
    version: str
    licence: str | None
    repository: str | None
    folder: Path

    def __str__(self) -> str:
        return f"{self.name} {self.version}"


def write(build_arguments: Sequence[str] = (), folder: Path = FOLDER) -> None:
    """Writes the notices for a build with these arguments, of which only `--target` matters."""
    target = _target(build_arguments)
    text = render(linked_crates(target), target)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "NOTICES.txt").write_text(text, encoding="utf-8")

    # Rust's own installer has this file. Some systems' packages of Rust leave it out.
    sysroot = Path(_output("rustc", "--print", "sysroot").strip())
    library_notices = sysroot / "share/doc/rust/COPYRIGHT-library.html"
    if library_notices.is_file():
        shutil.copyfile(library_notices, folder / "rust-standard-library.html")


def linked_crates(target: str) -> list[Crate]:
    # `cargo metadata` knows where each crate is, but it also lists those that only the tests, the
    # build scripts or the macros use. `cargo tree` can leave them out.
    tree = ["cargo", "tree", "--locked", "--edges", "normal,no-proc-macro", "--prefix", "none"]
    lines = _output(*tree, "--color", "never", "--target", target).splitlines()
    linked = {tuple(line.split()[:2]) for line in lines}
    metadata = ["cargo", "metadata", "--locked", "--format-version", "1"]
    graph = json.loads(_output(*metadata, "--filter-platform", target))
    return [
        Crate(
            package["name"],
            package["version"],
            package["license"],
            package["repository"] or package["homepage"],
            Path(package["manifest_path"]).parent,
        )
        for package in graph["packages"]
        if (package["name"], f"v{package['version']}") in linked
        and package["id"] != graph["resolve"]["root"]
    ]


def render(crates: Sequence[Crate], target: str) -> str:
    listed = []
    holders: defaultdict[str, list[str]] = defaultdict(list)
    for crate in crates:
        facts = [str(crate), crate.licence, crate.repository, REMARKS.get(crate.name)]
        listed.append("\n    ".join(filter(None, facts)))
        for name, text in _licences(crate, crates).items():
            holders[text].append(f"{crate}: {name}")
    rule = "=" * 100
    texts = ["\n".join([rule, *names, rule, "", text]) for text, names in holders.items()]
    return "\n\n".join([INTRODUCTION.format(target=target), "\n".join(listed), *texts]) + "\n"


def _licences(crate: Crate, crates: Sequence[Crate]) -> dict[str, str]:
    """The texts of a crate's licence files, by their paths within it."""
    lenders = [other for other in crates if other.name == LICENSED_WITH.get(crate.name)]
    for holder in [crate, *lenders]:
        texts = {
            path.relative_to(holder.folder).as_posix(): text
            for path in sorted(_licence_files(holder.folder))
            if (text := path.read_text(encoding="utf-8", errors="replace").strip("\n"))
        }
        if texts:
            return texts
    raise NoticeError(
        f"the crate {crate} has no licence file in {crate.folder}. If another crate of its "
        f"repository has the one that applies, add the two to LICENSED_WITH in {__file__}"
    )


def _licence_files(crate_folder: Path) -> Iterator[Path]:
    """Subfolders are searched too, because bundled C code keeps its licence beside itself."""
    for parent, folders, names in os.walk(crate_folder):
        folders[:] = set(folders) - UNLINKED_FOLDERS
        for path in (Path(parent, name) for name in names):
            if LICENCE_FILE.match(path.name) and path.suffix not in SOURCE_SUFFIXES:
                yield path


def _target(build_arguments: Sequence[str]) -> str:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--target", default=os.environ.get("CARGO_BUILD_TARGET"))
    target: str | None = parser.parse_known_args(build_arguments)[0].target
    return target or _output("rustc", "--print", "host-tuple").strip()


def _output(*command: str) -> str:
    try:
        return subprocess.check_output(command, cwd=ROOT, encoding="utf-8")
    except FileNotFoundError:
        raise NoticeError(f"{command[0]} is not on the PATH; install Rust first") from None
    except subprocess.CalledProcessError:
        raise NoticeError(f"`{' '.join(command)}` failed, as it says above") from None


def main(build_arguments: Sequence[str]) -> None:
    try:
        write(build_arguments)
    except NoticeError as error:
        sys.exit(f"error: cannot gather the third-party notices: {error}")


if __name__ == "__main__":
    main(sys.argv[1:])

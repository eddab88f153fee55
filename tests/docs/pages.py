"""Reads the project's Markdown pages into their code blocks, links and headings."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("tests/data/*/*.md")])

DIRECTIVE = re.compile(r"<!-- test: (.*?) -->")


@dataclass
class Block:
    """A fenced code block, with the `<!-- test: ... -->` comments that stand before it."""

    line: int
    language: str
    text: str
    directives: list[str]


def name_of(page):
    return str(page.relative_to(ROOT))


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text())


def blocks(page):
    directives = []
    for token in tokens(page):
        if token.type == "html_block":
            directives += DIRECTIVE.findall(token.content)
        elif token.type == "fence":
            yield Block(token.map[0] + 1, token.info.strip(), token.content, directives)
            directives = []
    assert not directives, f"{name_of(page)} ends with a directive that has no block"


def inline_tokens(page):
    return [child for token in tokens(page) for child in token.children or ()]


def links(page):
    """The targets of a page's links and images."""
    attribute = {"link_open": "href", "image": "src"}
    return [t.attrs[attribute[t.type]] for t in inline_tokens(page) if t.type in attribute]


def anchors(page):
    """The anchors that GitHub gives to a page's headings. It numbers those that repeat."""
    found, seen = set(), Counter()
    for opening, heading in pairwise(tokens(page)):
        if opening.type == "heading_open":
            text = "".join(child.content for child in heading.children)
            anchor = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
            found.add(f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor)
            seen[anchor] += 1
    return found

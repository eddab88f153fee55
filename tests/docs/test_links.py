"""Every link leads somewhere. A link to another site is checked for its form, and not fetched."""

import re
from urllib.parse import unquote, urlsplit

import pytest
from pages import PAGES, ROOT, anchors, inline_tokens, links, name_of


def fault_of(page, link):
    url = urlsplit(link)
    if url.scheme or url.netloc:
        is_sound = url.scheme == "https" and re.fullmatch(r"[a-z0-9.-]+\.[a-z]{2,}", url.netloc)
        return None if is_sound else "it is not an https link to a named host"
    target = (page.parent / unquote(url.path)).resolve() if url.path else page
    if not target.exists():
        return "there is no such file"
    if url.fragment and (target.suffix != ".md" or url.fragment not in anchors(target)):
        return "there is no such heading"
    return None


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_each_link_leads_somewhere(page):
    assert {link: fault for link in links(page) if (fault := fault_of(page, link))} == {}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_link_is_so_malformed_that_it_shows_as_text(page):
    texts = [token.content for token in inline_tokens(page) if token.type == "text"]
    assert [text for text in texts if re.search(r"\]\s?\(|\]\[", text)] == []


@pytest.mark.parametrize("link", ["absent.md", "#absent", "docs/api.md#absent", "https:/a.org"])
def test_a_broken_link_is_noticed(link):
    assert fault_of(ROOT / "README.md", link)


def test_the_readme_links_to_every_page_of_the_manual():
    linked = {ROOT / urlsplit(link).path for link in links(ROOT / "README.md")}
    assert set(ROOT.glob("docs/*.md")) - linked == set()

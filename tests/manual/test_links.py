import re

import pytest

from tests.manual.pages import PAGES, README, ROOT, prose


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def links(page):
    return re.findall(r"\]\((?!https?://)([^)]+)\)", prose(page))


def broken_links(page):
    broken = []
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        # A heading that stands twice may lead the reader to the wrong one.
        if not target.exists() or (anchor and anchors(target).count(anchor) != 1):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_anchor_resolves(page):
    assert broken_links(page) == []


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `page`, here\n## Twice\n## Twice\n```sh\n# comment\n```\n"
        "[a](#a-page-here) [b](page.md) [c](gone.md) [d](page.md#comment) [e](#twice)\n"
    )
    assert broken_links(page) == ["gone.md", "page.md#comment", "#twice"]


def test_the_readme_leads_to_every_page():
    assert {ROOT / link for link in links(README)} >= set(PAGES) - {README}

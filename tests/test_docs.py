import re
from pathlib import Path

import pytest
from typer.main import get_command

from docs import generate
from rigwatch.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code(page):
    """Its shell blocks and its inline code, a line for each."""
    text = page.read_text("utf-8")
    return "\n".join(
        re.findall(r"(?s)```sh\n(.*?)```", text) + re.findall(r"`(rigwatch [^`]*)`", text)
    )


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.parametrize("page", generate.PAGES, ids=lambda page: page.name)
def test_the_generated_tables_are_those_of_the_code(page):
    text = page.read_text("utf-8")
    assert "<!-- end -->" in text
    assert text == generate.with_tables(text), "run 'make docs'"


def test_the_guides_stay_a_short_manual():
    guides = [page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md")]
    assert len(guides) <= 12
    assert sum(len(text.split()) for text in guides) <= 12_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_command_that_is_shown_exists_with_those_options(page):
    commands = get_command(app).commands
    for verb, rest in re.findall(r"(?m)^ *rigwatch ([a-z-]+)([^#\n]*)", code(page)):
        if verb in commands:
            known = {
                name for one in commands[verb].params for name in one.opts + one.secondary_opts
            }
            assert set(re.findall(r"(?<!\S)--[a-z-]+", rest)) <= known | {"--help"}, verb
        else:
            assert verb.startswith("--"), verb

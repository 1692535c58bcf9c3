import re
import shlex
from pathlib import Path

import pytest

import timbre_torch
from tests.tunes import off, on, write_tune
from timbre_torch.compat.moved import MOVED_NAMES

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
NAVIGATION = re.findall(r"^[a-z/]+$", (DOCS / "index.md").read_text(), re.MULTILINE)
# In the order of reading, since a command may use the run of an earlier page.
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *(page for name in NAVIGATION if (page := DOCS / f"{name}.md").exists()),
]


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    """Those that a git host gives to the page's headings."""
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


EXAMPLES = {
    f"{page_name(page)}-{number}": code
    for page in PAGES
    for number, code in enumerate(code_blocks(page, "python"))
}


def test_the_navigation_has_every_page():
    assert set(DOCS.rglob("*.md")) - set(PAGES) == {DOCS / "index.md"}


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run_and_check_themselves(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "assert " in EXAMPLES[name]
    exec(EXAMPLES[name], {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_to_a_file_and_a_heading(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", text):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_api_page_names_all_that_is_public():
    """A name that is kept only for earlier releases is on the page about upgrading instead."""
    packages = [getattr(timbre_torch, name) for name in timbre_torch.__all__]
    for package in [timbre_torch, *packages]:
        moved = MOVED_NAMES.get(package.__name__.removeprefix("timbre_torch."), ())
        for name in getattr(package, "__all__", []):
            page = DOCS / ("upgrading.md" if name in moved else "api.md")
            assert f"`{name}`" in page.read_text()


def test_the_commands_in_the_docs_run(notes, cli, tmp_path, monkeypatch):
    """In the order of the pages, on small stand-ins for the files that they name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("notes", "other-notes", "more-notes"):
        (tmp_path / name).symlink_to(notes)
    for name in ("note.wav", "swell.wav", "A#4.wav", "solo.m4a"):
        (tmp_path / name).symlink_to(notes / "bright" / "C4.wav")
    write_tune(tmp_path / "tune.mid", [on(60), off(60, 300)])
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs/hmm").symlink_to(ROOT / "tests/stored/1/hmm")
    script = "".join(block for page in PAGES for block in code_blocks(page, "sh"))
    lines = re.findall(r"^(?:timbre-torch |python (?=\w+\.py))(.*)$", script, re.MULTILINE)
    assert len(lines) >= 10
    for line in lines:
        command, *arguments = shlex.split(
            line.replace("--instrument violin", "--instrument bright"), comments=True
        )
        again = ["--overwrite"] * (command in ("play", "notes", "track"))
        assert cli(command.removesuffix(".py"), *arguments, *again).out

import re
import shlex
from pathlib import Path

import pytest

import timbre_torch
from tests.tunes import off, on, write_tune

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    f"{page.name}-{number}": code
    for page in PAGES
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run_and_check_themselves(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "assert " in EXAMPLES[name]
    exec(EXAMPLES[name], {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_api_page_names_all_that_is_public():
    packages = [getattr(timbre_torch, name) for name in timbre_torch.__all__]
    names = [
        name for package in [timbre_torch, *packages] for name in getattr(package, "__all__", [])
    ]
    assert [name for name in names if f"`{name}`" not in (ROOT / "docs/api.md").read_text()] == []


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
    text = "".join(page.read_text() for page in PAGES)
    pattern = r"^(?:timbre-torch |python (?=\w+\.py))(.*)$"
    lines = re.findall(
        pattern, "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)), re.MULTILINE
    )
    assert len(lines) >= 10
    for line in lines:
        command, *arguments = shlex.split(
            line.replace("--instrument violin", "--instrument bright")
        )
        again = ["--overwrite"] * (command in ("play", "notes", "track"))
        assert cli(command.removesuffix(".py"), *arguments, *again).out

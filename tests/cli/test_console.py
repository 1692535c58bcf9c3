"""Consoles and locales that are not UTF-8, and file names that are not text."""

import io
import json
import shutil
import sys
from pathlib import Path

import pytest

from timbre_torch.cli.main import main
from timbre_torch.report.canvas import canvas, picture
from timbre_torch.text import escape_unprintable, printable_name

RUN = Path(__file__).parents[1] / "stored" / "1" / "hmm"
STRAY = "caf\udce9"  # how Python names a file that is called "café" in Latin-1

any_bytes = pytest.mark.skipif(sys.platform != "linux", reason="file names must be valid text")


@pytest.fixture
def console(monkeypatch):
    """Give stdout an encoding. The result is a function that gives the bytes written."""

    def open_console(encoding, errors="strict"):
        stream = io.TextIOWrapper(io.BytesIO(), encoding, errors, "\n", write_through=True)
        monkeypatch.setattr(sys, "stdout", stream)
        return stream.buffer.getvalue

    return open_console


@pytest.mark.parametrize(
    ("encoding", "errors", "wanted"),
    [
        ("cp1252", "strict", b"\xfc\\u266f\\udce9"),
        ("cp1252", "surrogateescape", b"\xfc\\u266f\xe9"),
        ("ascii", "surrogateescape", b"\\xfc\\u266f\xe9"),
        ("ascii", "replace", b"???"),
        ("utf-8", "strict", "ü♯\\udce9".encode()),
        ("utf-8", "surrogateescape", "ü♯".encode() + b"\xe9"),
    ],
)
def test_only_what_would_fail_is_escaped(console, encoding, errors, wanted):
    written = console(encoding, errors)
    escape_unprintable()
    escape_unprintable()
    print("ü♯\udce9", end="")
    assert written() == wanted


def test_stray_bytes_are_read_as_utf8_or_spelt_out():
    assert printable_name("A♯".encode().decode("ascii", "surrogateescape")) == "A♯"
    assert printable_name(f"♯ {STRAY}") == "♯ caf\\xe9"


@any_bytes
def test_classify_names_any_file_under_cp1252(notes, console, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["flute_A♯4.wav", f"{STRAY}.wav"]
    for name in names:
        shutil.copy(notes / "bright" / "C4.wav", name)
    written = console("cp1252")
    assert main(["classify", str(RUN), "--one-note", *names]) == 0
    assert main(["classify", str(RUN), "--one-note", *names, "--json"]) == 0
    lines = written().decode("ascii").splitlines()
    assert [line.split("\t")[0] for line in lines[:2]] == ["flute_A\\u266f4.wav", "caf\\udce9.wav"]
    assert [json.loads(line)["path"] for line in lines[2:]] == names


@any_bytes
def test_a_run_bears_names_that_its_locale_cannot_write(notes, console, tmp_path, monkeypatch):
    class InCp1252(io.TextIOWrapper):
        def __init__(self, buffer, encoding=None, *arguments, **options):
            super().__init__(buffer, encoding or "cp1252", *arguments, **options)

    root, run = tmp_path / STRAY, tmp_path / "run♯"
    for name, source in ((STRAY, "bright"), ("二胡", "hollow")):
        (root / name).mkdir(parents=True)
        for path in sorted((notes / source).iterdir())[:4]:
            shutil.copy(path, root / name / f"{STRAY} {path.name}")
    written = console("cp1252")
    escape_unprintable()
    monkeypatch.setattr(io, "TextIOWrapper", InCp1252)  # by which Lightning's logger writes
    options = "model=hmm", "model.em_iterations=1", "model.gradient_epochs=0", "logger=csv"
    options += ("model.max_transposition=0", f"data.root={root}", f"output_dir={run}")
    assert main(["train", *options]) == 0
    assert b"\\u4e8c\\u80e1" in written()
    for path in (*run.rglob("metrics.csv"), run / "notes.csv", run / "report.html"):
        text = path.read_text(encoding="utf-8")
        assert "二胡" in text and "caf\\xe9" in text
    assert "test/caf\\xe9/accuracy" in json.loads((run / "metrics.json").read_bytes())


@any_bytes
def test_tensorboard_is_refused_a_folder_that_it_cannot_name(cli, tmp_path):
    output = cli("train", "logger=tensorboard", f"output_dir={tmp_path / STRAY}", code=1)
    assert "TensorBoard cannot write to" in output.err


def test_a_plots_titles_can_name_any_file():
    with canvas(2, 1, top=0.8) as figure:
        figure.suptitle(STRAY)
        figure.subplots().set_title(STRAY)
        assert picture(figure, STRAY).png

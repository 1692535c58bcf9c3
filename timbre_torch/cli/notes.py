"""`timbre-torch notes`."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from timbre_torch.cli.arguments import (
    add_device,
    add_overwrite,
    add_plot,
    checked_device,
    named_sounds,
    parser_for,
)
from timbre_torch.errors import InputError, require
from timbre_torch.files import check_output, write_atomically

if TYPE_CHECKING:
    import torch

    from timbre_torch.note_event import NoteEvent

__all__: list[str] = []

_MIDI_SUFFIXES = (".mid", ".midi")
_OUTPUT_KINDS = "a .mid file, a .csv table or Audacity labels (.txt)"
_DECIMALS = {"start": 3, "end": 3, "midi": 3, "level_db": 1, "confidence": 3}


def run(arguments: list[str]) -> None:
    """Print each file's notes. A file that cannot be used is named, and the rest go on."""
    parser = parser_for("notes")
    parser.add_argument("files", nargs="+", help="sound files, or folders of them")
    parser.add_argument("--json", action="store_true", help="a JSON object for each file")
    parser.add_argument("-o", "--output", type=Path, help=f"{_OUTPUT_KINDS}, of one sound")
    add_plot(parser, "the notes over the spectrogram; give it after the files")
    add_device(parser)
    add_overwrite(parser)
    options = parser.parse_args(arguments)
    names = named_sounds(options.files)
    plots = _checked_plots(options, names)
    _check_output(options, names)
    device = checked_device(options.device)

    from timbre_torch.progress import tell

    failed = 0
    for name, plot in zip(names, plots, strict=True):
        try:
            _transcribe(name, plot, device, options)
        except InputError as error:
            if len(names) == 1:
                raise
            tell(f"skipped: {error}")
            failed += 1
    require(not failed, f"{failed} of {len(names)} files could not be used")


def _check_output(options: argparse.Namespace, names: list[str]) -> None:
    if (path := options.output) is not None:
        require(len(names) == 1, f"-o takes the notes of one sound, not {len(names)}. Use --json")
        known = path.suffix.lower() in (*_MIDI_SUFFIXES, ".csv", ".txt")
        require(known, f"-o {path} must be {_OUTPUT_KINDS}")
        check_output(path, overwrite=options.overwrite, source=names[0])


def _checked_plots(options: argparse.Namespace, names: list[str]) -> Sequence[Path | None]:
    """Where each sound's plot goes."""
    if options.plot is None:
        return [None] * len(names)
    plots = [Path(options.plot or f"{Path(name).stem}.png") for name in names]
    for number, (name, plot) in enumerate(zip(names, plots, strict=True)):
        require(plot.suffix.lower() == ".png", f"--plot {plot} must be a .png file")
        require(plot not in plots[:number], f"--plot would draw several sounds to {plot}")
        check_output(plot, overwrite=options.overwrite, source=name)
    return plots


def _transcribe(
    name: str, plot: Path | None, device: "torch.device", options: argparse.Namespace
) -> None:
    from timbre_torch import audio
    from timbre_torch.features.tracking.spectra import RATE
    from timbre_torch.pipelines.transcription.finding import transcribe
    from timbre_torch.progress import warn

    waveform, _ = audio.read(name, RATE)
    ((notes, warning, _),) = transcribe(waveform.to(device), RATE)
    if not notes:
        warning = "has no notes: nothing in it has a pitch"
    if warning:
        warn(f"{name} {warning}")
    if options.output:
        write_atomically(options.output, _content(notes, options.output.suffix.lower()))
    if plot:
        from timbre_torch.report.notes import notes_picture

        write_atomically(plot, notes_picture(waveform, notes, Path(name).name).png)
    if options.json:
        line = {"path": name, "notes": [_rounded(note) for note in notes], "warning": warning}
        print(json.dumps(line), flush=True)
        return
    print(f"{name}: {len(notes)} {'note' if len(notes) == 1 else 'notes'}")
    if not options.output:
        for note, pitch in zip(notes, _names(notes), strict=True):
            times = f"{note.start:7.2f} to {note.end:7.2f} s"
            print(f"{times}  {pitch:8} {note.level_db:5.0f} dB  confidence {note.confidence:.2f}")


def _content(notes: list["NoteEvent"], suffix: str) -> bytes | str:
    from timbre_torch.formats.labels import label_track
    from timbre_torch.formats.midi import midi_file

    if suffix in _MIDI_SUFFIXES:
        return midi_file(notes)
    named = list(zip(notes, _names(notes), strict=True))
    if suffix == ".txt":
        return label_track((round(note.start, 3), round(note.end, 3), name) for note, name in named)
    rows = [[*map(str, _rounded(note).values()), name] for note, name in named]
    return "".join(",".join(row) + "\n" for row in [[*_DECIMALS, "name"], *rows])


def _names(notes: list["NoteEvent"]) -> list[str]:
    """Such as "A4 +12": the key in the recording's own tuning, and the cents from it at 440 Hz."""
    from timbre_torch.data.names import pitch_name
    from timbre_torch.formats.midi import keys_of

    pairs = zip(notes, keys_of(notes), strict=True)
    return [f"{pitch_name(key)} {round(100 * (note.midi - key)):+d}" for note, key in pairs]


def _rounded(note: "NoteEvent") -> dict[str, float]:
    return {name: round(value, _DECIMALS[name]) for name, value in note._asdict().items()}

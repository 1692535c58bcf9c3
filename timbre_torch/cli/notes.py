"""`timbre-torch notes`."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from timbre_torch.cli import arguments as shared
from timbre_torch.errors import InputError, require
from timbre_torch.files import check_output, write_atomically

if TYPE_CHECKING:
    import torch

__all__: list[str] = []

_OUTPUT_SUFFIXES = (".mid", ".midi", ".csv", ".txt")
_OUTPUT_KINDS = "a .mid file, a .csv table or Audacity labels (.txt)"


def run(arguments: list[str]) -> None:
    """Print each file's notes. A file that cannot be used is named, and the rest go on."""
    parser = shared.parser_for("notes")
    parser.add_argument("files", nargs="+", help="sound files, or folders of them")
    parser.add_argument("--json", action="store_true", help="a JSON object for each file")
    parser.add_argument("-o", "--output", type=Path, help=f"{_OUTPUT_KINDS}, of one sound")
    shared.add_plot(parser, "the notes over the spectrogram; give it after the files")
    shared.add_device(parser)
    shared.add_overwrite(parser)
    options = parser.parse_args(arguments)
    names = options.files = shared.named_sounds(options.files)
    plots = _plot_paths(options, names)
    if (path := options.output) is not None:
        require(len(names) == 1, f"-o takes the notes of one sound, not {len(names)}. Use --json")
        require(path.suffix.lower() in _OUTPUT_SUFFIXES, f"-o {path} must be {_OUTPUT_KINDS}")
        check_output(path, overwrite=options.overwrite, source=names[0])

    from timbre_torch.kernels.cpu import precompile

    precompile.start("transcription")  # before torch is imported
    device = shared.check_device(options.device)

    from timbre_torch.progress import print_status

    failed = 0
    for name, plot in zip(names, plots, strict=True):
        try:
            _transcribe(name, plot, device, options)
        except InputError as error:
            if len(names) == 1:
                raise
            print_status(f"skipped: {error}")
            failed += 1
    require(not failed, f"{failed} of {len(names)} files could not be used")


def _plot_paths(options: argparse.Namespace, names: list[str]) -> Sequence[Path | None]:
    """Where each sound's plot goes, if they can all be written."""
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
    from timbre_torch.features.pitch.spectra import RATE
    from timbre_torch.inference.operators import tensor_code_if_brief
    from timbre_torch.pipelines.transcription.note_finder import transcribe
    from timbre_torch.progress import warn
    from timbre_torch.report.notes import note_lines, note_record, notes_file

    waveform, _ = audio.read(name, RATE)
    with tensor_code_if_brief(len(options.files) * len(waveform) / RATE):
        ((notes, warning, _),) = transcribe(waveform.to(device), RATE)
    if not notes:
        warning = "has no notes: nothing in it has a pitch"
    if warning:
        warn(f"{name} {warning}")
    if options.output:
        write_atomically(options.output, notes_file(notes, options.output.suffix.lower()))
    if plot:
        from timbre_torch.report.note_plots import notes_picture

        write_atomically(plot, notes_picture(waveform, notes, Path(name).name).png)
    if options.json:
        line = {"path": name, "notes": list(map(note_record, notes)), "warning": warning}
        print(json.dumps(line), flush=True)
        return
    print(f"{name}: {len(notes)} {'note' if len(notes) == 1 else 'notes'}")
    if not options.output:
        for text in note_lines(notes):
            print(text)

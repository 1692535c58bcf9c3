"""`timbre-torch classify`, and what it shares with `identify`."""

import argparse
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from timbre_torch.cli import arguments as shared
from timbre_torch.errors import InputError, require
from timbre_torch.files import check_output, write_atomically

if TYPE_CHECKING:
    import torch

    from timbre_torch.pipelines import Identification

__all__: list[str] = []

_BAR_FROM = 20  # files


def run(arguments: list[str]) -> None:
    """Print a line for each file. One that cannot be used is named, and the rest go on."""
    parser = shared.parser_for("classify")
    parser.add_argument("run", type=Path, help="the folder of a classifier's run")
    options = parse(parser, arguments)

    from timbre_torch.models.segmental.classifier import CurveClassifier
    from timbre_torch.models.storage import load

    model = load(options.run)
    fault = f"{options.run} holds a {type(model).__name__}, and"
    require(hasattr(model, "classify"), f"{fault} this needs a classifier")
    if options.timeline and isinstance(model, CurveClassifier):
        raise InputError(f"{fault} --timeline needs a classifier of notes")
    name_instruments(model, options)


def parse(parser: argparse.ArgumentParser, arguments: list[str]) -> argparse.Namespace:
    """Add the files and the options to `parser`, and check them before any work."""
    parser.add_argument("files", nargs="+", help="sound files, or folders of them")
    parser.add_argument("--json", action="store_true", help="a JSON object on each line")
    parser.add_argument("--timeline", action="store_true", help="also say who plays when")
    parser.add_argument("-o", "--output", type=Path, help="one timeline as Audacity labels (.txt)")
    parser.add_argument("--one-note", action="store_true", help="do not look for notes in a file")
    shared.add_device(parser)
    shared.add_overwrite(parser)
    options = parser.parse_args(arguments)
    options.files = shared.named_sounds(options.files)
    if (path := options.output) is not None:
        count, options.timeline = len(options.files), True
        require(count == 1, f"-o takes the timeline of one sound, not {count}. Use --json")
        require(path.suffix.lower() == ".txt", f"-o {path} must be Audacity labels (.txt)")
        check_output(path, overwrite=options.overwrite, source=options.files[0])
    return options


def name_instruments(model: Any, options: argparse.Namespace) -> None:
    """Print what `model` makes of each of the files."""
    from timbre_torch.formats.note_table import label_track
    from timbre_torch.progress import print_status, warn

    device, failed = shared.check_device(options.device), 0
    for name, found in _identify_files(model.to(device), device, options):
        if isinstance(found, str):
            print_status(f"skipped: {found}")
            failed += 1
            continue
        if found.has_chords:
            warn(f"{name} sounds like chords or several players, so its label is less sure")
        if options.output:
            write_atomically(options.output, label_track(each[:3] for each in found.timeline))
        if options.json:
            print(json.dumps(_json_record(name, found, model, options.timeline)))
            continue
        print(f"{name}\t{found.label}\t{found.probability:.2f}")
        for start, end, label, probability in found.timeline if options.timeline else ():
            print(f"{start:7.2f} to {end:7.2f} s\t{label}\t{probability:.2f}")
    require(not failed, f"{failed} of {len(options.files)} files could not be classified")


def _identify_files(
    model: Any, device: "torch.device", options: argparse.Namespace
) -> Iterator[tuple[str, "Identification | str"]]:
    """Each file's name with its result or its fault, in the order given."""
    from timbre_torch.data.analysis import extract_features
    from timbre_torch.data.note_clip import NoteClip
    from timbre_torch.inference.operators import tensor_code_if_brief
    from timbre_torch.pipelines import identify
    from timbre_torch.progress import progress_bar

    notes = [NoteClip(Path(name).expanduser(), name, "") for name in options.files]
    few = len(notes) < _BAR_FROM

    def extractor(waveform: Any, sample_rate: int, lengths: Any, hint_hz: Any) -> Any:
        with tensor_code_if_brief(waveform.shape[1] / sample_rate if few else math.inf):
            return identify(waveform, sample_rate, lengths, model=model, one_note=options.one_note)

    results: dict[NoteClip, Any] = {}
    bar = progress_bar("classifying", len(notes), "file", done=len(notes) if few else 0)
    with bar:
        for note, result in extract_features(notes, extractor, device, trim=False):
            results[note] = result
            bar.update()
    return ((note.name, results[note]) for note in notes)


def _json_record(name: str, found: "Identification", model: Any, timeline: bool) -> dict[str, Any]:
    from timbre_torch.pipelines.identification.note_scores import supports_rejection

    line: dict[str, Any] = {
        "path": name,
        "label": found.label,
        "probabilities": found.probabilities,
    }
    if hasattr(model, "recognise"):
        line["none_probability"] = found.none_probability
    if supports_rejection(model):
        line["family"] = found.family
    if timeline:
        line["timeline"] = [passage._asdict() for passage in found.timeline]
    return line

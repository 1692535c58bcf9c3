"""`timbre-torch classify`."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

from timbre_torch.cli.arguments import add_device, checked_device, named_sounds, parser_for
from timbre_torch.errors import InputError, require

__all__: list[str] = []

_BAR_FROM = 20  # files


def run(arguments: list[str]) -> None:
    """Print a line for each file. One that cannot be used is named, and the rest go on."""
    parser = parser_for("classify")
    parser.add_argument("run", type=Path, help="the folder of a classifier's run")
    parser.add_argument("files", nargs="+", help="sound files, or folders of them")
    parser.add_argument("--json", action="store_true", help="a JSON object on each line")
    add_device(parser)
    _classify(parser.parse_args(arguments))


def _classify(options: argparse.Namespace) -> None:
    from timbre_torch.data.analysis import extract
    from timbre_torch.data.note import Note
    from timbre_torch.inference.hmm.passes import brief_job
    from timbre_torch.models.storage import load
    from timbre_torch.progress import progress_bar, tell

    device = checked_device(options.device)
    model: Any = load(options.run).to(device)
    kind, can_reject = type(model).__name__, hasattr(model, "recognise")
    if not hasattr(model, "classify"):
        raise InputError(f"{options.run} holds a {kind}, and this needs a classifier")
    notes = [Note(Path(name).expanduser(), name, "") for name in named_sounds(options.files)]

    def extractor(waveform: Any, sample_rate: int, lengths: Any, hint_hz: Any) -> list[Any]:
        if not can_reject:
            return [{"scores": row} for row in model.classify(waveform, sample_rate, lengths).cpu()]
        rows = zip(*(x.cpu() for x in model.recognise(waveform, sample_rate, lengths)), strict=True)
        return [{"scores": row, "none": none} for row, none in rows]

    results, brief = {}, len(notes) < _BAR_FROM
    bar = progress_bar("classifying", len(notes), "file", done=len(notes) if brief else 0)
    with bar, brief_job() if brief else contextlib.nullcontext():
        for note, result in extract(notes, extractor, device, finds_onsets=can_reject):
            results[note] = result
            bar.update()
    for note in notes:
        result = results[note]
        if isinstance(result, str):
            tell(f"skipped: {result}")
            continue
        chances = dict(zip(model.instruments, result["scores"].exp().tolist(), strict=True))
        label = max(chances, key=chances.__getitem__)
        line, chance = {"path": note.name, "label": label, "probabilities": chances}, chances[label]
        if "none" in result:
            line["none_probability"] = none = result["none"].item()
            line["label"], chance = ("none", none) if none > 0.5 else (label, chance * (1 - none))
        print(json.dumps(line) if options.json else f"{note.name}\t{line['label']}\t{chance:.2f}")
    failed = sum(isinstance(results[note], str) for note in notes)
    require(not failed, f"{failed} of {len(notes)} files could not be classified")

"""`timbre-torch describe`."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from timbre_torch.cli.arguments import add_overwrite, add_plot, check_plot, parser_for
from timbre_torch.files import check_output, write_atomically

if TYPE_CHECKING:
    from timbre_torch.models import Movement

__all__: list[str] = []

_UNITS = {"pitch": "{:+.0f} cents", "loudness": "{:+.1f} sones"}


def run(arguments: list[str]) -> None:
    """Print one sound's movements, and write them as a plot or as labels if asked."""
    parser = parser_for("describe")
    parser.add_argument("file", type=Path, help="a sound file")
    parser.add_argument("--json", action="store_true", help="print JSON, not words")
    add_plot(parser, "the curves and their segments")
    parser.add_argument("--labels", type=Path, help="write an Audacity label track (.txt)")
    add_overwrite(parser)
    options = parser.parse_args(arguments)
    check_plot(options, f"{options.file.stem}.png")
    if options.labels:
        check_output(options.labels, overwrite=options.overwrite, source=options.file)
    _describe(options)


def _describe(options: argparse.Namespace) -> None:
    from timbre_torch import audio
    from timbre_torch.formats.labels import label_track
    from timbre_torch.models import describe

    description = describe(*audio.read(options.file))
    movements = {"pitch": description.pitch, "loudness": description.loudness}
    if options.labels:
        labels = sorted((m, name) for name, own in movements.items() for m in own)
        track = label_track((m.start, m.end, f"{name} {_words(m, name)}") for m, name in labels)
        write_atomically(options.labels, track)
    if options.plot:
        from timbre_torch.report.segmental import description_picture

        write_atomically(options.plot, description_picture(description, options.file.name).png)
    if options.json:
        print(json.dumps({name: [m._asdict() for m in own] for name, own in movements.items()}))
        return
    for name, own in movements.items():
        print(description.sentence(name))
        for movement in own:
            print(f"  {movement.start:6.2f} to {movement.end:6.2f} s  {_words(movement, name)}")


def _words(movement: "Movement", name: str) -> str:
    if movement.primitive == "flat":
        return "flat"
    return f"{movement.primitive} ({_UNITS[name].format(movement.change)})"

"""`timbre-torch describe`."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from timbre_torch.cli.arguments import add_overwrite, add_plot, check_plot, parser_for
from timbre_torch.files import check_output, write_atomically

if TYPE_CHECKING:
    from timbre_torch.pipelines import Description

__all__: list[str] = []

_UNITS = {"pitch": "{:+.0f} cents", "loudness": "{:+.1f} sones"}


def run(arguments: list[str]) -> None:
    """Print how one sound is played, and write that as a plot or as labels if asked."""
    parser = parser_for("describe")
    parser.add_argument("file", type=Path, help="a sound file")
    parser.add_argument("--json", action="store_true", help="print JSON, not words")
    parser.add_argument(
        "--movements", action="store_true", help="list the curves' rises and falls, not the notes"
    )
    add_plot(parser, "the curves and the notes")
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
    from timbre_torch.pipelines import describe
    from timbre_torch.pipelines.description.describing import main_ornament, performance
    from timbre_torch.progress import warn
    from timbre_torch.report import playing_style

    sound = audio.read(options.file)
    played = performance(*sound)
    if played.warning:
        warn(f"{options.file} {played.warning}")
    notes, summary = played.notes, playing_style.summary(played.notes)
    lines = playing_style.lines(notes)
    rows = [(note.start, note.end, line) for note, line in zip(notes, lines, strict=True)]
    by_movement = options.movements or not notes
    curves = describe(*sound) if by_movement or options.json or len(notes) == 1 else None
    if curves and by_movement:
        summary, rows = [*map(curves.sentence, _UNITS), *summary], _movement_rows(curves, [*_UNITS])
    elif curves and len(notes) == 1 and notes[0].ornament in ("steady", "vibrato"):
        # One note has few movements, and an outline. Beside its tuning, "flat" would mislead.
        outlines = {"pitch": curves.pitch_outline, "loudness": curves.loudness_outline}
        moving = [name for name, outline in outlines.items() if outline not in ([], ["flat"])]
        summary = [*map(curves.sentence, moving), *summary]
        rows += _movement_rows(curves, moving)

    if options.labels:
        labels = ((start, end, " ".join(text.split())) for start, end, text in sorted(rows))
        write_atomically(options.labels, label_track(labels))
    if options.plot:
        from timbre_torch.report.played_notes import performance_picture
        from timbre_torch.report.segmental import description_picture

        if curves and by_movement:
            picture = description_picture(curves, options.file.name)
        else:
            picture = performance_picture(played, options.file.name, summary)
        write_atomically(options.plot, picture.png)
    if options.json:
        result = {name: [each._asdict() for each in getattr(curves, name)] for name in _UNITS}
        by_note = {"summary": summary, "ornament": main_ornament(notes)}
        print(json.dumps(result | by_note | {"notes": playing_style.records(notes)}))
        return
    print(*summary, sep="\n")
    for start, end, text in rows:
        print(f"  {start:6.2f} to {end:6.2f} s  {text}")


def _movement_rows(curves: "Description", names: list[str]) -> list[tuple[float, float, str]]:
    """The start, end and words of each movement of the curves with these `names`."""
    rows = []
    for name in names:
        for start, end, primitive, change in getattr(curves, name):
            size = "" if primitive == "flat" else f" ({_UNITS[name].format(change)})"
            rows.append((start, end, f"{name} {primitive}{size}"))
    return rows

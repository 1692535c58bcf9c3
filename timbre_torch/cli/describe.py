"""`timbre-torch describe`."""

import argparse
import json
from pathlib import Path

from timbre_torch.cli.arguments import add_overwrite, add_plot, check_plot, parser_for
from timbre_torch.files import check_output, write_atomically

__all__: list[str] = []


def run(arguments: list[str]) -> None:
    """Print how one sound is played, and write that as a plot or as labels if asked."""
    parser = parser_for("describe")
    add = parser.add_argument
    add("file", type=Path, help="a sound file")
    add("--json", action="store_true", help="print JSON, not words")
    add("--movements", action="store_true", help="list the curves' rises and falls, not the notes")
    add_plot(parser, "the curves and the notes")
    add("--labels", type=Path, help="write an Audacity label track (.txt)")
    add_overwrite(parser)
    options = parser.parse_args(arguments)
    check_plot(options, f"{options.file.stem}.png")
    if options.labels:
        check_output(options.labels, overwrite=options.overwrite, source=options.file)

    from timbre_torch.kernels.cpu import precompile

    precompile.start("transcription")  # before torch is imported
    _describe(options)


def _describe(options: argparse.Namespace) -> None:
    from timbre_torch import audio
    from timbre_torch.formats.note_table import label_track
    from timbre_torch.inference.operators import tensor_code_if_brief
    from timbre_torch.pipelines import describe
    from timbre_torch.pipelines.description.played_notes import analyse_performance
    from timbre_torch.progress import warn
    from timbre_torch.report.playing_style import json_record, report_movements, report_notes

    waveform, rate = audio.read(options.file)
    with tensor_code_if_brief(len(waveform) / rate):
        played = analyse_performance(waveform, rate)
        by_movement = options.movements or not played.notes
        needs_movements = by_movement or options.json or len(played.notes) == 1
        description = describe(waveform, rate) if needs_movements else None
    if played.warning:
        warn(f"{options.file} {played.warning}")
    if description and by_movement:
        summary, labels = report_movements(played.notes, description)
    else:
        summary, labels = report_notes(played.notes, description)

    if options.labels:
        unpadded = ((start, end, " ".join(text.split())) for start, end, text in sorted(labels))
        write_atomically(options.labels, label_track(unpadded))
    if options.plot:
        from timbre_torch.report.note_plots import performance_picture
        from timbre_torch.report.segmental import description_picture

        if description and by_movement:
            picture = description_picture(description, options.file.name)
        else:
            picture = performance_picture(played, options.file.name, summary)
        write_atomically(options.plot, picture.png)
    if description and options.json:
        print(json.dumps(json_record(played.notes, description, summary)))
        return
    print(*summary, sep="\n")
    for start, end, text in labels:
        print(f"  {start:6.2f} to {end:6.2f} s  {text}")

"""`timbre-torch synth`."""

import argparse
from pathlib import Path

from timbre_torch.cli import arguments as shared
from timbre_torch.errors import require

__all__: list[str] = []

# The resynthesis of a sound at full scale overshoots a little, and is better clipped than scaled.
_CLIPPED_PEAK = 1.25


def run(arguments: list[str]) -> None:
    """Write the sound of a file of partials."""
    parser = shared.parser_for("synth")
    parser.add_argument("file", type=Path, help="an SDIF file (1TRC or RBEP), or CSV from track")
    shared.add_output(parser, shared.SOUND_FILE)
    shared.add_sample_rate(parser, 44100)
    parser.add_argument("--stretch", type=float, default=1.0, help="2 is twice as long")
    parser.add_argument("--transpose", type=float, default=0.0, help="in semitones")
    parser.add_argument("--ignore-phases", action="store_true", help="integrate the frequencies")
    options = parser.parse_args(arguments)
    shared.check_sample_rate(options.sample_rate)
    shared.check_range("--stretch", options.stretch, 0.001, 1000)
    shared.check_range("--transpose", options.transpose, -120, 120, "semitones")
    shared.check_sound_output(options.output, options)
    _synthesise(options)


def _synthesise(options: argparse.Namespace) -> None:
    from timbre_torch import audio, limits
    from timbre_torch.data import read_sdif
    from timbre_torch.formats.partials_table import read_csv
    from timbre_torch.models import AdditiveSynthesizer
    from timbre_torch.progress import warn

    if options.file.suffix.lower() == ".csv":
        partials, seconds = read_csv(options.file.expanduser()), None
    else:
        partials, seconds = read_sdif(options.file, split_gaps=True)
    require(partials.num_tracks or seconds, f"{options.file} holds no partials")
    end = options.stretch * (seconds or partials.time_seconds.max().item())
    limits.SECONDS.check(end, f"the sound of {options.file}")
    partials = partials.changed(stretch=options.stretch, semitones=options.transpose)
    if options.ignore_phases:
        partials = partials._replace(phase=None)
    length = max(1, round(end * options.sample_rate)) if seconds else None
    waveform = AdditiveSynthesizer(sample_rate=options.sample_rate)(partials, length)
    peak = max(waveform.max().item(), -waveform.min().item())
    require(peak < 1e30, f"{options.file} is damaged: its amplitudes are beyond all measure")
    if peak > _CLIPPED_PEAK:
        warn(f"the sound peaks at {peak:.3g} of full scale, and is turned down to fit")
        waveform /= peak
    audio.write(options.output, waveform, options.sample_rate)
    print(options.output)

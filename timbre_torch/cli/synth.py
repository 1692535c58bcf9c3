"""`timbre-torch synth`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from timbre_torch.cli import arguments as shared
from timbre_torch.errors import require

if TYPE_CHECKING:
    from timbre_torch.data import SinesAndNoise

__all__: list[str] = []

# The resynthesis of a sound at full scale overshoots a little, and is better clipped than scaled.
_CLIPPED_PEAK = 1.25


def run(arguments: list[str]) -> None:
    """Write the sound of a file of partials, with its noise."""
    parser = shared.parser_for("synth")
    parser.add_argument("file", type=Path, help="SDIF (1TRC, 1HRM or RBEP), or CSV from track")
    shared.add_output(parser, shared.SOUND_FILE)
    shared.add_sample_rate(parser, 44100)
    parser.add_argument("--stretch", type=float, default=1.0, help="2 is twice as long")
    parser.add_argument("--transpose", type=float, default=0.0, help="in semitones")
    parser.add_argument("--ignore-phases", action="store_true", help="integrate the frequencies")
    parser.add_argument("--no-noise", action="store_true", help="render only sinusoids")
    parser.add_argument("--seed", type=int, default=0, help="of the noise (default: 0)")
    options = parser.parse_args(arguments)
    shared.check_sample_rate(options.sample_rate)
    shared.check_range("--stretch", options.stretch, 0.001, 1000)
    shared.check_range("--transpose", options.transpose, -120, 120, "semitones")
    shared.check_range("--seed", options.seed, 0, 2**31 - 1)
    shared.check_sound_output(options.output, options)

    from timbre_torch import audio
    from timbre_torch.pipelines.tracking import resynthesise
    from timbre_torch.progress import warn

    partials, noise, seconds = _read(options)
    require(partials.num_tracks or seconds or noise, f"{options.file} holds no partials")
    if options.ignore_phases:
        partials = partials._replace(phase=None)
    change = {"stretch": options.stretch, "semitones": options.transpose, "seed": options.seed}
    name = f"the sound of {options.file}"
    waveform = resynthesise(partials, noise, seconds, options.sample_rate, name=name, **change)
    peak = max(waveform.max().item(), -waveform.min().item())
    require(peak < 1e30, f"{options.file} is damaged: its amplitudes are beyond all measure")
    if peak > _CLIPPED_PEAK:
        warn(f"the sound peaks at {peak:.3g} of full scale, and is turned down to fit")
        waveform /= peak
    audio.write(options.output, waveform, options.sample_rate)
    print(options.output)


def _read(options: argparse.Namespace) -> "SinesAndNoise":
    from timbre_torch.data import SinesAndNoise, read_sdif, read_sines_and_noise
    from timbre_torch.formats.partials_table import read_partials_table

    if options.file.suffix.lower() == ".csv":
        return SinesAndNoise(read_partials_table(options.file.expanduser()), None, None)
    if options.no_noise:
        partials, seconds = read_sdif(options.file, split_gaps=True)
        return SinesAndNoise(partials, None, seconds)
    return read_sines_and_noise(options.file, split_gaps=True)

"""`timbre-torch track`."""

import argparse
import math
from pathlib import Path

from timbre_torch.cli import arguments as shared
from timbre_torch.errors import InputError, require
from timbre_torch.files import check_output, write_atomically

__all__: list[str] = []


def run(arguments: list[str]) -> None:
    """Write one sound's partials, and their plot and residual if asked."""
    parser = shared.parser_for("track")
    add = parser.add_argument
    add("file", type=Path, help="a sound file")
    shared.add_output(parser, "a .sdif or .csv file")
    shared.add_plot(parser, "the tracks over the spectrogram")
    add("--noise", action="store_true", help="keep what is no sinusoid as noise, in the .sdif file")
    add("--residual", type=Path, help="write what the partials leave, as sound")
    add("--window", type=float, help="in seconds (default: chosen from the sound)")
    add("--hop", type=float, help="in seconds (default: 0.0058)")
    add("--max-partials", type=int, default=100, help="in a frame (default: 100)")
    add("--refinements", type=int, default=2, help="rounds of fitting to the waveform (default: 2)")
    trackers = parser.add_mutually_exclusive_group()
    trackers.add_argument("--run", type=Path, help="use the tracker of a run of model=partials")
    trackers.add_argument("--greedy", action="store_true", help="link nearest frequencies")
    options = parser.parse_args(arguments)
    output, suffix = options.output, options.output.suffix.lower()
    require(suffix in (".sdif", ".sdf", ".csv"), f"-o {output} must be a .sdif or .csv file")
    if options.noise and suffix == ".csv":
        raise InputError(f"--noise needs a .sdif file: {output} can hold only partials")
    shared.check_range("--window", options.window, 0.002, 2, "seconds")
    shared.check_range("--hop", options.hop, 0.0005, 1, "seconds")
    shared.check_range("--max-partials", options.max_partials, 1, 2000)
    require(options.refinements >= 0, "--refinements must not be negative")
    check_output(output, overwrite=options.overwrite, source=options.file)
    shared.check_plot(options, output.with_suffix(".png"))
    if options.residual:
        shared.check_sound_output(options.residual, options)
    if not options.greedy:
        from timbre_torch.kernels.cpu import precompile

        precompile.start("tracking")  # before torch is imported
    _track(options)


def _track(options: argparse.Namespace) -> None:
    from timbre_torch import audio, models
    from timbre_torch.data import write_sdif
    from timbre_torch.features.peaks import HOP_SECONDS
    from timbre_torch.formats.partials_table import write_partials_table
    from timbre_torch.models.storage import load_as
    from timbre_torch.models.synthesis.additive import MAX_FADE_SECONDS
    from timbre_torch.pipelines.tracking import decompose
    from timbre_torch.progress import warn

    tracker = models.GreedyTracker() if options.greedy else models.PartialTracker()
    if options.run:
        tracker = load_as(options.run, models.PartialTracker, "model=partials")
    waveform, rate = audio.read(options.file)
    partials, residual, noise, snr = decompose(
        waveform,
        rate,
        tracker=tracker,
        refinements=options.refinements,
        noise=options.noise,
        window_seconds=options.window,
        hop_seconds=options.hop or HOP_SECONDS,
        max_peaks=options.max_partials,
    )
    if options.output.suffix.lower() == ".csv":
        write_partials_table(options.output, partials)
    else:
        write_sdif(options.output, partials, seconds=len(waveform) / rate, noise=noise)
    if options.residual:
        audio.write(options.residual, residual, rate)
    if options.plot:
        from timbre_torch.report.partials import Panel, tracks_picture

        panel = Panel(options.file.name, partials, waveform, rate)
        write_atomically(options.plot, tracks_picture([panel]).png)
    if not partials.num_tracks and not (options.noise and residual.any()):
        warn(f"{options.file} has no partials: it is silent, very short or only noise")
    if options.noise and (options.hop or HOP_SECONDS) > MAX_FADE_SECONDS:
        warn(f"with --hop over {MAX_FADE_SECONDS} the partials fit badly, and their error is noise")
    fit = f", resynthesis SNR {snr:.1f} dB" if math.isfinite(snr) else ""
    if options.noise:
        fit = f" and noise at {0 - snr:.1f} dB" if math.isfinite(snr) else " and no noise"
    print(f"{options.output}: {partials.num_tracks} partials{fit}")

"""`timbre-torch play`."""

import argparse
from pathlib import Path

from timbre_torch.cli import arguments as shared
from timbre_torch.data.names import parse_dynamic, parse_pitch
from timbre_torch.errors import InputError, require

__all__: list[str] = []

_MAX_SECONDS = 600
_PEAK = 0.5


def run(arguments: list[str]) -> None:
    """Render one note to a file."""
    parser = shared.parser_for("play")
    parser.add_argument("run", type=Path, help="the run's folder")
    parser.add_argument("--instrument", help="needed if the run has several")
    parser.add_argument("--note", required=True, help="a name such as A4 or C#3, or a MIDI number")
    parser.add_argument(
        "--dynamic", help="ppp to fff, or a MIDI velocity (default: the training mean)"
    )
    parser.add_argument("--duration", type=float, default=2.0, help="in seconds (default: 2)")
    shared.add_sample_rate(parser, 44100)
    shared.add_output(parser, shared.SOUND_FILE)
    options = parser.parse_args(arguments)
    midi = parse_pitch(options.note)
    dynamic = None if options.dynamic is None else parse_dynamic(options.dynamic)
    shared.check_range("--duration", options.duration, 0.03, _MAX_SECONDS, "seconds")
    shared.check_sample_rate(options.sample_rate)
    shared.check_sound_output(options.output, options)
    _play(options, midi, dynamic)


def _play(options: argparse.Namespace, midi: int, dynamic: float | None) -> None:
    import torch

    from timbre_torch import audio
    from timbre_torch.features.pitch import midi_to_hz
    from timbre_torch.models import SourceFilterModel
    from timbre_torch.models.sourcefilter.rendering import render, typical_level
    from timbre_torch.models.storage import load_as

    model = load_as(options.run, SourceFilterModel, "model=sourcefilter")
    if not options.instrument and len(model.instruments) > 1:
        raise InputError(f"choose an --instrument: {', '.join(model.instruments)}")
    name = options.instrument or model.instruments[0]
    if name not in model.instruments:
        name = {known.casefold(): known for known in model.instruments}.get(name.casefold(), name)
    f0_hz, rate = midi_to_hz(midi), options.sample_rate
    require(f0_hz < rate / 2, f"--note {options.note} is above half of --sample-rate")
    with torch.no_grad():
        level_db, release = typical_level(model, name, options.duration)
        pitch = level_db.new_tensor([f0_hz])
        loudness = None if dynamic is None else level_db.new_tensor([dynamic])
        (waveform,) = render(model, name, pitch, level_db, release, loudness, rate)
    audio.write(options.output, _PEAK * waveform / waveform.abs().max(), rate)
    print(options.output)

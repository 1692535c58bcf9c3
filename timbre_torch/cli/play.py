"""`timbre-torch play`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from timbre_torch.cli import arguments as shared
from timbre_torch.data.names import parse_dynamic, parse_pitch, pitch_name
from timbre_torch.errors import InputError, require, require_choice
from timbre_torch.files import check_output
from timbre_torch.text import readable

if TYPE_CHECKING:
    from torch import Tensor

    from timbre_torch.models import SourceFilterModel
    from timbre_torch.pipelines.playing.tune import Manner

__all__: list[str] = []

_USUAL_SECONDS, _MAX_SECONDS = 2.0, 600
_NOTE_PEAK, _MAX_PEAK = 0.5, 0.89
_FAR_SEMITONES = 7  # outside the range of training


def run(arguments: list[str]) -> None:
    """Render a note, a MIDI file or the playing in a recording to a file."""
    options = _parser().parse_args(arguments)
    _check(options)
    shared.check_sound_output(options.output, options)
    check_output(options.output, overwrite=options.overwrite, source=options.midi or options.like)
    _play(options)
    print(options.output)


def _parser() -> argparse.ArgumentParser:
    parser = shared.parser_for("play")
    add = parser.add_argument
    add("run", type=Path, nargs="?", help="the run's folder (default: the shipped instruments)")
    add("--instrument", help="needed if there are several")
    music = parser.add_mutually_exclusive_group(required=True).add_argument
    music("--note", help="a name such as A4 or C#3, or a MIDI number")
    music("--midi", type=Path, metavar="TUNE.mid", help="a MIDI file of type 0 or 1")
    music("--like", type=Path, metavar="TAKE.wav", help="follow a solo's pitch and loudness")
    add("--dynamic", help="ppp to fff, or a MIDI velocity (default: the training mean)")
    add("--duration", type=float, help="of --note, in seconds (default: 2)")
    add("--transpose", type=float, default=0, metavar="SEMITONES")
    add("--vibrato", type=float, metavar="CENTS", help="its depth; 0 is none (default: drawn)")
    add("--vibrato-rate", type=float, metavar="HZ", help="(default: drawn)")
    add("--drift", type=float, default=1, metavar="FACTOR", help="on slow drift; 0 is none")
    add("--noise", type=float, default=1, metavar="FACTOR", help="on the noise; 0 is none")
    add("--seed", type=int, default=0, help="another gives another take (default: 0)")
    shared.add_device(parser)
    shared.add_sample_rate(parser, 44100)
    shared.add_output(parser, shared.SOUND_FILE)
    return parser


def _check(options: argparse.Namespace) -> None:
    """Refuse options that are out of range or would do nothing, and parse the note and dynamic."""
    if options.note is not None:
        options.key = parse_pitch(options.note)
    if options.dynamic is not None:
        require(not options.midi, "--dynamic does not go with --midi, which has its velocities")
        options.dynamic = parse_dynamic(options.dynamic)
    require(options.duration is None or options.note, "--duration goes only with --note")
    if options.like and (options.vibrato, options.vibrato_rate) != (None, None):
        raise InputError("--vibrato and --vibrato-rate do not go with --like, which has its own")
    shared.check_range("--duration", options.duration, 0.03, _MAX_SECONDS, "seconds")
    shared.check_range("--transpose", options.transpose, -60, 60, "semitones")
    shared.check_range("--vibrato", options.vibrato, 0, 200, "cents")
    shared.check_range("--vibrato-rate", options.vibrato_rate, 0.5, 15, "Hz")
    shared.check_range("--drift", options.drift, 0, 10)
    shared.check_range("--noise", options.noise, 0, 10)
    shared.check_range("--seed", options.seed, 0, 2**32 - 1)
    shared.check_sample_rate(options.sample_rate)


def _play(options: argparse.Namespace) -> None:
    import torch

    from timbre_torch import audio, pretrained
    from timbre_torch.models import SourceFilterModel
    from timbre_torch.models.storage import load_as
    from timbre_torch.pipelines.playing.tune import Manner

    if options.run is None:
        model = pretrained("instruments")
    else:
        model = load_as(options.run, SourceFilterModel, "model=sourcefilter")
    model.to(shared.checked_device(options.device))
    name = _instrument(model.instruments, options.instrument)
    manner = Manner(
        options.seed, options.vibrato, options.vibrato_rate, options.drift, options.noise
    )
    play = _tune if options.midi else _take if options.like else _note
    waveform = play(model, name, options, manner)
    peak = torch.linalg.vector_norm(waveform, torch.inf).item()
    if options.note is not None or peak > _MAX_PEAK:
        waveform *= (_MAX_PEAK if options.note is None else _NOTE_PEAK) / max(peak, 1e-30)
    audio.write(options.output, waveform, options.sample_rate)


def _instrument(known: tuple[str, ...], wanted: str | None) -> str:
    if not wanted and len(known) > 1:
        raise InputError(f"choose an --instrument: {', '.join(known)}")
    name = wanted or known[0]
    if name not in known:
        name = readable(name)
        name = {each.casefold(): each for each in known}.get(name.casefold(), name)
    require_choice("instrument", name, known)
    return name


def _note(
    model: "SourceFilterModel", name: str, options: argparse.Namespace, manner: "Manner"
) -> "Tensor":
    from timbre_torch.features.pitch import midi_to_hz
    from timbre_torch.pipelines.playing.tune import play_note

    f0_hz, rate = midi_to_hz(options.key + options.transpose), options.sample_rate
    require(f0_hz < rate / 2, f"--note {options.note} is above half of --sample-rate")
    seconds = options.duration or _USUAL_SECONDS
    return play_note(model, name, f0_hz, seconds, options.dynamic, rate, manner)


def _tune(
    model: "SourceFilterModel", name: str, options: argparse.Namespace, manner: "Manner"
) -> "Tensor":
    from timbre_torch import limits
    from timbre_torch.formats.midi_tune import read_tune
    from timbre_torch.pipelines.playing.tune import play_tune
    from timbre_torch.progress import warn

    notes, drums = read_tune(options.midi)
    limits.SECONDS.check(max(note.end for note in notes), str(options.midi))
    if drums:
        warn(f"{options.midi}: left out {drums} notes of drums (channel 10)")
    notes = [note._replace(midi=note.midi + options.transpose) for note in notes]
    _warn_of_range(model, name, [note.midi for note in notes], options.midi)
    return play_tune(model, name, notes, options.sample_rate, manner)


def _take(
    model: "SourceFilterModel", name: str, options: argparse.Namespace, manner: "Manner"
) -> "Tensor":
    from timbre_torch import audio
    from timbre_torch.features.tracking.spectra import RATE
    from timbre_torch.pipelines.playing.imitation import follow, play_take
    from timbre_torch.progress import warn

    recording, _ = audio.read(options.like, RATE)
    take = follow(recording.to(model.source_db.device), RATE)
    require(take.onsets.any(), f"{options.like} has nothing to play: nothing in it has a pitch")
    if take.warning:
        warn(f"{options.like} {take.warning}")
    take = take._replace(midi=take.midi + options.transpose)
    _warn_of_range(model, name, take.midi[take.level_db.isfinite()].tolist(), options.like)
    samples = round(len(recording) / RATE * options.sample_rate)
    return play_take(model, name, take, options.dynamic, options.sample_rate, manner)[:samples]


def _warn_of_range(model: "SourceFilterModel", name: str, keys: list[float], path: Path) -> None:
    from timbre_torch.pipelines.playing.tune import key_range
    from timbre_torch.progress import warn

    if model.playable is None:
        return
    lowest, highest = map(round, key_range(model, name))
    far = sum(not lowest - _FAR_SEMITONES <= key <= highest + _FAR_SEMITONES for key in keys)
    if far > 0.1 * len(keys):
        learnt = f"{name} was learnt from {pitch_name(lowest)} to {pitch_name(highest)}"
        share = f"{far / len(keys):.0%} of {path} lies far outside that"
        warn(f"{learnt}, and {share}. --transpose moves it")

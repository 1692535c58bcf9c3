"""`timbre-torch play`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from timbre_torch.cli import arguments as shared
from timbre_torch.errors import InputError, require, require_choice
from timbre_torch.files import check_output
from timbre_torch.formats.note_names import parse_dynamic, parse_pitch, pitch_name
from timbre_torch.progress import warn
from timbre_torch.text import printable_name

if TYPE_CHECKING:
    from torch import Tensor

    from timbre_torch.models import SourceFilterModel
    from timbre_torch.pipelines.playing.tune import PlayOptions

__all__: list[str] = []

_DEFAULT_SECONDS, _MAX_SECONDS = 2.0, 600


def run(arguments: list[str]) -> None:
    """Render a note, a MIDI file or the playing in a recording to a file."""
    options = _parser().parse_args(arguments)
    _check_options(options)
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


def _check_options(options: argparse.Namespace) -> None:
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
    from timbre_torch import audio, pretrained
    from timbre_torch.models import SourceFilterModel
    from timbre_torch.models.storage import load_as
    from timbre_torch.pipelines.playing.tune import PlayOptions, scale_peak

    if options.run is None:
        model = pretrained("instruments")
    else:
        model = load_as(options.run, SourceFilterModel, "model=sourcefilter")
    model.to(shared.check_device(options.device))
    name = _choose_instrument(model.instruments, options.instrument)
    style = PlayOptions(
        options.seed, options.vibrato, options.vibrato_rate, options.drift, options.noise
    )
    play = _play_midi if options.midi else _play_like if options.like else _play_note
    waveform = play(model, name, options, style)
    scale_peak(waveform, is_single_note=options.note is not None)
    audio.write(options.output, waveform, options.sample_rate)


def _choose_instrument(known: tuple[str, ...], wanted: str | None) -> str:
    if not wanted and len(known) > 1:
        raise InputError(f"choose an --instrument: {', '.join(known)}")
    name = wanted or known[0]
    if name not in known:
        name = printable_name(name)
        name = {each.casefold(): each for each in known}.get(name.casefold(), name)
    require_choice("instrument", name, known)
    return name


def _play_note(
    model: "SourceFilterModel", name: str, options: argparse.Namespace, style: "PlayOptions"
) -> "Tensor":
    from timbre_torch.features.pitch import midi_to_hz
    from timbre_torch.pipelines.playing.tune import play_note

    f0_hz, rate = midi_to_hz(options.key + options.transpose), options.sample_rate
    require(f0_hz < rate / 2, f"--note {options.note} is above half of --sample-rate")
    seconds = options.duration or _DEFAULT_SECONDS
    return play_note(model, name, f0_hz, seconds, options.dynamic, rate, style)


def _play_midi(
    model: "SourceFilterModel", name: str, options: argparse.Namespace, style: "PlayOptions"
) -> "Tensor":
    from timbre_torch import limits
    from timbre_torch.formats.midi_tune import read_tune
    from timbre_torch.pipelines.playing.tune import play_tune, transpose_notes

    notes, drums = read_tune(options.midi)
    limits.SECONDS.check(max(note.event.end for note in notes), str(options.midi))
    if drums:
        warn(f"{options.midi}: left out {drums} notes of drums (channel 10)")
    notes = transpose_notes(notes, options.transpose)
    _warn_of_range(model, name, [note.event.midi for note in notes], options.midi)
    return play_tune(model, name, notes, options.sample_rate, style)


def _play_like(
    model: "SourceFilterModel", name: str, options: argparse.Namespace, style: "PlayOptions"
) -> "Tensor":
    from timbre_torch import audio
    from timbre_torch.features.pitch.spectra import RATE
    from timbre_torch.pipelines.playing.imitation import extract_controls, play_performance

    recording, _ = audio.read(options.like, RATE)
    performance = extract_controls(recording.to(model.source_db.device), RATE)
    has_notes = performance.onsets.any()
    require(has_notes, f"{options.like} has nothing to play: nothing in it has a pitch")
    if performance.warning:
        warn(f"{options.like} {performance.warning}")
    performance = performance.transpose(options.transpose)
    _warn_of_range(model, name, performance.sounding_midi().tolist(), options.like)
    return play_performance(model, name, performance, options.dynamic, options.sample_rate, style)


def _warn_of_range(model: "SourceFilterModel", name: str, keys: list[float], path: Path) -> None:
    from timbre_torch.pipelines.playing.tune import out_of_range

    if far := out_of_range(model, name, keys):
        learnt = f"{name} was learnt from {pitch_name(far.lowest)} to {pitch_name(far.highest)}"
        warn(f"{learnt}, and {far.share:.0%} of {path} lies far outside that. --transpose moves it")

"""Arguments that several one-file commands share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from timbre_torch.errors import InputError, require
from timbre_torch.files import PathLike, check_output

if TYPE_CHECKING:
    import torch

__all__: list[str] = []

# Each is a module of this package with a `run(arguments)`, imported only when it is asked for.
COMMANDS = {
    "train": "train a model on a collection of notes",
    "evaluate": "score a trained run on a collection",
    "notes": "find the notes of a solo recording",
    "play": "play a note, a MIDI file or a recording's melody on an instrument",
    "identify": "name the instrument of a solo recording, with no training",
    "classify": "name the instrument of sound files, with a run of your own",
    "encode": "code a sound's evolving spectrum in a small file",
    "decode": "turn an encoded sound back into features or sound",
    "describe": "say how each note is played: vibrato, trills, slides, swells",
    "track": "turn a sound into sinusoidal partials",
    "synth": "turn partials into sound",
    "check-gpu": "check the fused GPU kernels against the tensor code, and time both",
}
SOUND_FILE = "a .wav, .aiff, .flac, .ogg or .mp3 file"
_SOUND_SUFFIXES = (".wav", ".aif", ".aiff", ".flac", ".ogg", ".mp3")


def parser_for(command: str) -> argparse.ArgumentParser:
    """A parser with the name and description of one of `COMMANDS`."""
    summary = COMMANDS[command]
    description = f"{summary[0].upper()}{summary[1:]}."
    return argparse.ArgumentParser(f"timbre-torch {command}", description=description)


def check_range(flag: str, value: float | None, least: float, most: float, unit: str = "") -> None:
    """Refuse the `value` of an option, if it is given and out of range."""
    message = f"{flag} must be from {least} to {most} {unit}".strip()
    require(value is None or least <= value <= most, message)


def add_output(parser: argparse.ArgumentParser, kind: str) -> None:
    """`-o` and `--overwrite`."""
    parser.add_argument("-o", "--output", type=Path, required=True, help=kind)
    add_overwrite(parser)


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    """`--overwrite`."""
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def check_sound_output(path: Path, options: argparse.Namespace) -> None:
    """Refuse, before any work, a sound file that cannot be written."""
    check_output(path, overwrite=options.overwrite, source=getattr(options, "file", None))
    require(path.suffix.lower() in _SOUND_SUFFIXES, f"{path} must be {SOUND_FILE}")


def add_sample_rate(parser: argparse.ArgumentParser, default: int | None) -> None:
    """`--sample-rate`; None is the original sound's."""
    text = f"in Hz (default: {default or 'that of the original'})"
    parser.add_argument("--sample-rate", type=int, default=default, help=text)


def check_sample_rate(rate: int | None) -> None:
    """Refuse a `--sample-rate` that is out of range."""
    check_range("--sample-rate", rate, 8000, 192000)


def named_sounds(names: list[str]) -> list[str]:
    """The files that were named, with each folder replaced by the sound files under it."""
    sounds: list[str] = []
    for name in names:
        if (folder := Path(name).expanduser()).is_dir():
            from timbre_torch.audio.decoders import FORMAT_NAMES
            from timbre_torch.data.finding.collection import sound_files

            paths = sorted(sound_files(folder))
            require(paths, f"{folder} holds no sound files ({FORMAT_NAMES})")
            sounds += map(str, paths)
        else:
            sounds.append(name)
    return sounds


def add_device(parser: argparse.ArgumentParser) -> None:
    """`--device`."""
    parser.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")


def check_device(name: str) -> "torch.device":
    """The `--device` of this `name`, if tensors can go there and back."""
    import torch

    try:
        return torch.zeros(1).to(name).cpu().to(name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"--device {name} cannot be used: {str(error).splitlines()[0]}") from error


def add_plot(parser: argparse.ArgumentParser, content: str) -> None:
    """`--plot`, with or without a file name."""
    parser.add_argument("--plot", nargs="?", const="", metavar="PNG", help=f"draw {content}")


def check_plot(options: argparse.Namespace, default: PathLike) -> None:
    """Make `options.plot` a path that can be written, or None."""
    if options.plot is not None:
        options.plot = Path(options.plot or default)
        require(options.plot.suffix.lower() == ".png", f"--plot {options.plot} must be a .png file")
        check_output(options.plot, overwrite=options.overwrite, source=options.file)

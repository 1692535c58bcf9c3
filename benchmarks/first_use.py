"""The time of `notes`, `describe` and `track` with no compiled kernels, and with them.

    python -m benchmarks.first_use

Each first run has an empty folder for Numba's cache. It takes two cores, so keep the machine quiet.
"""

import os
import statistics
import tempfile
from pathlib import Path

import soundfile

from benchmarks.command import corpora, measure

_RECORDING = "performances/bach10/violin/piece01.flac"
_SECONDS = 3, 13, 25  # from its start. 13 is just too long for the tensor code, so the worst case
_TARGETS = {"notes": 2, "describe": 2, "track": 5}  # the most that a first run takes, in later ones
_REPEATS = 3


def first_and_later(command: str, recording: Path) -> tuple[float, float]:
    """The median seconds of first runs, and of the second runs that follow them."""
    first, later = [], []
    for _ in range(_REPEATS):
        with tempfile.TemporaryDirectory() as folder:
            os.environ["NUMBA_CACHE_DIR"] = folder
            output = ("-o", f"{folder}/out.sdif", "--overwrite") if command == "track" else ()
            first.append(measure(command, recording, *output).seconds)
            later.append(measure(command, recording, *output).seconds)
    return statistics.median(first), statistics.median(later)


def main() -> None:
    """Print a row for each command and each length of recording."""
    samples, rate = soundfile.read(corpora() / _RECORDING)
    measure("describe", corpora() / _RECORDING)  # so that no row pays for bytecode or a cold disk
    print("| command | seconds | first (s) | later (s) | ratio | target |\n" + "|---" * 6 + "|")
    for seconds in _SECONDS:
        with tempfile.TemporaryDirectory() as folder:
            soundfile.write(recording := Path(folder, "solo.wav"), samples[: seconds * rate], rate)
            for command, target in _TARGETS.items():
                first, later = first_and_later(command, recording)
                times = f"{first:.1f} | {later:.1f} | {first / later:.2f}"
                print(f"| {command} | {seconds} | {times} | {target} |", flush=True)


if __name__ == "__main__":
    main()

"""The time of `notes`, `describe` and `track` with no compiled kernels, and with them.

    python -m benchmarks.first_use

Each first run has an empty folder for Numba's cache. It takes two cores, so keep the machine quiet.
"""

import os
import statistics
import tempfile
from pathlib import Path

from benchmarks.command import corpora, measure

_RECORDINGS = "sounds/sax-phrase-short.wav", "performances/bach10/violin/piece01.flac"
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
    """Print a row for each command on a recording of 3 s and on one of 25 s."""
    recordings = [corpora() / name for name in _RECORDINGS]
    measure("describe", recordings[0])  # so that no row pays for Python's bytecode or a cold disk
    print("| command | recording | first (s) | later (s) | ratio | target |\n" + "|---" * 6 + "|")
    for recording in recordings:
        for command, target in _TARGETS.items():
            first, later = first_and_later(command, recording)
            times = f"{first:.1f} | {later:.1f} | {first / later:.1f}"
            print(f"| {command} | {recording.name} | {times} | {target} |", flush=True)


if __name__ == "__main__":
    main()

"""The figures of docs/evaluation/identify.md.

python -m benchmarks.recognizer [PART...] [--keep FOLDER]
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import timbre_torch
from benchmarks.recognizer import left_out, shipped

_OF_THE_MODEL = (
    shipped.notes,
    shipped.performances,
    shipped.timeline,
    shipped.others,
    shipped.speed,
)
_RETRAINED = (left_out.collections, left_out.experts)

if __name__ == "__main__":
    parts: dict[str, Any] = {part.__name__: part for part in (*_OF_THE_MODEL, *_RETRAINED)}
    parser = argparse.ArgumentParser("python -m benchmarks.recognizer", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("--keep", type=Path, help="a folder for the runs, which are then reused")
    parser.add_argument("--run", type=Path, help="score this in place of the shipped recogniser")
    options = parser.parse_args()
    model = timbre_torch.load(options.run) if options.run else timbre_torch.pretrained("recognizer")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.parts or parts:
            print(f"-- {name}", flush=True)
            if parts[name] in _RETRAINED:
                parts[name](options.keep or Path(scratch))
            else:
                parts[name](model)

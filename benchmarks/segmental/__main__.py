"""python -m benchmarks.segmental [PART ...]. With no part it runs all."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.segmental import describing, real_gestures, sketches

PARTS = {
    "tones": real_gestures.tones,
    "ornaments": real_gestures.ornaments,
    "time": real_gestures.training_time,
    "sketches": sketches.rounds,
    "vibrato": describing.added_vibrato,
    "kinds": describing.kinds,
    "outlines": describing.outlines,
    "long": describing.long_recording,
    "zwicker": describing.against_zwicker,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
for name in parser.parse_args().parts or PARTS:
    if name not in PARTS:
        parser.error(f"there is no part {name}")
    with tempfile.TemporaryDirectory() as scratch:
        PARTS[name](Path(scratch))

"""The figures of docs/evaluation/speed.md."""

import argparse
from functools import partial

from benchmarks.peers import hmm, processor, scaling, sound

parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__)
parser.add_argument("parts", nargs="*", help="by default, all")
parser.add_argument("--seed", type=int, default=0, help="of the spread of shapes")
parser.add_argument("--avx2", action="store_true", help="hide AVX-512 from us and the peers")
options = parser.parse_args()

_PARTS = {
    "spread": partial(hmm.spread, options.seed),
    "inference": hmm.typical,
    "pitches": hmm.pitch_states,
    "overhead": hmm.overhead,
    "em": hmm.em_step,
    "segmental": sound.segmental,
    "yin": sound.pitch,
    "partials": sound.partials,
    "scaling": scaling.tenfold,
    "startup": scaling.startup,
}

if not set(options.parts) <= set(_PARTS):
    parser.error(f"choose from: {', '.join(_PARTS)}")
if options.avx2:
    processor.hold_to_avx2()
print(processor.description())
for name in options.parts or _PARTS:
    print(f"\n== {name} ==")
    _PARTS[name]()  # type: ignore[operator]

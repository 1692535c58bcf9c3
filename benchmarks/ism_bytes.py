"""The interpolating state model beside a DCT codec at equal bytes, for docs/evaluation/ism.md.

Run it as `python -m benchmarks.ism_bytes`. Both codes are counted as whole files with a header and
no pitch, and both errors are those of the levels decoded from the bytes.
"""

import bisect
import functools
import itertools
import random
import statistics
import struct
import zlib
from typing import NamedTuple

import numpy as np
from scipy.fft import dctn, idctn
from torch import Tensor

from benchmarks.command import corpora
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.data.note_clip import read_note
from timbre_torch.features import mel_levels
from timbre_torch.models import EncodedSound
from timbre_torch.models.ism.codec import harmonic_levels
from timbre_torch.tasks.ism import fit_notes

_NOTES, _STATES = 60, (3, 5, 10)
_RATE, _HOP = 44100, 507  # which only fill the headers

# As in an .ism file, five bytes of name and version come before a zlib stream with the header.
_MAGIC = b"TDCT\x01"
_HEADER = struct.Struct("<?IHIHBB")  # has pitch, sample rate, hop, frames, features, step, scan
_STEPS_DB = 2 ** (np.arange(48) / 5)
_ROUNDINGS = (0.5, 0.35)  # the second gives a dead zone around 0
_SCAN_POWERS = (0.5, 1.0, 2.0)
_ESCAPE = 255


class Result(NamedTuple):
    """One note's code."""

    size: int
    """In bytes."""
    rms_db: float

    @classmethod
    def of(cls, content: bytes, decoded: np.ndarray, levels: np.ndarray) -> "Result":
        """The size of `content`, and how far what was `decoded` from it lies from `levels`."""
        return cls(len(content), float(np.sqrt(np.mean((decoded - levels) ** 2))))


@functools.lru_cache(len(_SCAN_POWERS))
def scan_order(frames: int, features: int, scan: int) -> np.ndarray:
    """Flat indices of the coefficients, from the slow and smooth to the fast and jagged."""
    rank = np.outer(np.arange(1, frames + 1), np.arange(1, features + 1) ** _SCAN_POWERS[scan])
    return rank.argsort(axis=None, kind="stable")


def dct_pack(header: bytes, numbers: np.ndarray, count: int) -> bytes:
    """The first `count` of `numbers`, in a byte each. What overflows a byte follows in two."""
    zigzag = 2 * np.abs(numbers[:count]) - (numbers[:count] < 0)
    small, large = zigzag.clip(max=_ESCAPE).astype("u1"), zigzag[zigzag >= _ESCAPE].astype("<u2")
    body = struct.pack("<H", count) + small.tobytes() + large.tobytes()
    return _MAGIC + zlib.compress(header + body, 9)


def dct_decode(content: bytes) -> np.ndarray:
    """The levels (time, features) of a file from `dct_encode`."""
    stream = zlib.decompress(content[len(_MAGIC) :])
    *_, frames, features, step, scan = _HEADER.unpack_from(stream)
    (count,), body = struct.unpack_from("<H", stream, _HEADER.size), stream[_HEADER.size + 2 :]
    zigzag = np.frombuffer(body[:count], "u1").astype(int)
    zigzag[zigzag == _ESCAPE] = np.frombuffer(body[count:], "<u2")
    numbers = np.where(zigzag % 2, -(zigzag + 1) // 2, zigzag // 2)
    coefficients = np.zeros(frames * features)
    coefficients[scan_order(frames, features, scan)[:count]] = numbers * _STEPS_DB[step]
    return idctn(coefficients.reshape(frames, features), norm="ortho")


def dct_encode(levels: np.ndarray, max_bytes: int) -> bytes:
    """The file of at most `max_bytes` with the least error, over steps, roundings and scans.

    Each of those keeps as many coefficients as fit. The DCT is orthonormal, so the error of the
    coefficients is that of the levels.
    """
    frames, features = levels.shape
    transformed = dctn(levels, norm="ortho").ravel()
    least_error, best = np.inf, b""
    steps = reversed(range(len(_STEPS_DB)))
    for step, rounding, scan in itertools.product(steps, _ROUNDINGS, range(len(_SCAN_POWERS))):
        exact = transformed[scan_order(frames, features, scan)] / _STEPS_DB[step]
        numbers = np.trunc(exact + np.copysign(rounding, exact)).astype(int)
        header = _HEADER.pack(False, _RATE, _HOP, frames, features, step, scan)
        pack = functools.partial(dct_pack, header, numbers)

        # A file ends on a coefficient that is not 0, and is of use only if it beats the best.
        counts = np.flatnonzero(numbers) + 1
        saved = np.cumsum(exact**2 - (exact - numbers) ** 2)[counts - 1]
        errors = (np.sum(exact**2) - saved) * _STEPS_DB[step] ** 2
        counts, errors = counts[errors < least_error], errors[errors < least_error]
        if len(counts) and len(pack(counts[0])) <= max_bytes:
            last = bisect.bisect(counts, max_bytes, lo=1, key=lambda n: len(pack(n))) - 1
            least_error, best = errors[last], pack(counts[last])
    return best


def compare(title: str, notes: list[Tensor]) -> None:
    """Print a row for each number of states, with means over `notes` (time, features)."""
    for num_states in _STATES:
        ours, theirs = [], []
        for note in notes:
            levels = note.double().numpy()
            (model,) = fit_notes([note], num_states=num_states)
            content = EncodedSound(model, _RATE, _HOP).to_bytes()
            decoded = EncodedSound.from_bytes(content).model().numpy(force=True)
            ours.append(Result.of(content, decoded, levels))
            baseline = dct_encode(levels, len(content))
            theirs.append(Result.of(baseline, dct_decode(baseline), levels))
        wins = sum(a.rms_db < b.rms_db for a, b in zip(ours, theirs, strict=True))
        figures = f"ISM {_means(ours)}", f"DCT {_means(theirs)}", f"{wins} of {len(notes)} to ISM"
        print(title, f"{num_states} states", *figures, sep=" | ", flush=True)


def _means(results: list[Result]) -> str:
    size, rms_db = map(statistics.fmean, zip(*results, strict=True))
    return f"{size:.0f} bytes, {rms_db:.2f} dB"


def main() -> None:
    """Both kinds of levels that `encode` takes, on a seeded draw of the test notes."""
    for collection in ("philharmonia", "iowa"):
        tests = [note for note in read_collection(corpora() / collection) if note.split == "test"]
        sounds = [read_note(note) for note in random.Random(0).sample(tests, _NOTES)]
        compare(f"{collection}, mel bands", [mel_levels(*sound).values for sound in sounds])
        pitched = filter(None, (harmonic_levels(*sound, "auto") for sound in sounds))
        compare(f"{collection}, harmonics", [levels for levels, _ in pitched])


if __name__ == "__main__":
    main()

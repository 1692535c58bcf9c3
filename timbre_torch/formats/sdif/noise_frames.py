"""A noise envelope to and from SDIF frames of our own type, which other programs skip."""

from collections.abc import Iterator

import numpy as np
import torch

from timbre_torch.errors import InputError, require
from timbre_torch.features import NoiseEnvelope
from timbre_torch.formats.sdif.container import Frame, float_frame

__all__: list[str] = []

KIND = b"XNSE"  # SDIF keeps the types that begin with X for a program's own use
DECLARATION = "{\n  1MTD XNSE {Frequency, Density}\n  1FTD XNSE {XNSE NoiseEnvelope;}\n}\n"
# The noise has its own version, so that a release that cannot read it still reads the partials.
FORMAT_VERSION = 1
VERSION_NAME, HOP_NAME = "TimbreTorchNoiseVersion", "TimbreTorchNoiseHop"
_STREAM = 1  # a stream holds frames of one type


def write_noise(noise: NoiseEnvelope) -> Iterator[tuple[float, bytes]]:
    """The time and the frame of each hop of one sound's envelope, with a row for each band."""
    rows = np.empty((len(noise.band_hz), 2), ">f4")
    rows[:, 0] = noise.band_hz.float().numpy(force=True)
    for number, density in enumerate(noise.density.float().numpy(force=True)):
        rows[:, 1], time = density, number * noise.hop_seconds
        yield time, float_frame(KIND, time, _STREAM, rows)


@np.errstate(all="ignore")  # what is not finite is refused instead
def read_noise(frames: list[Frame], names: dict[str, str]) -> NoiseEnvelope | None:
    """The envelope in a file of ours. None if another program has taken its frames out."""
    found = [(f.time, m.values) for f in frames for m in f.matrices if m.kind == KIND]
    if not found:
        return None
    times, tables = zip(*found, strict=True)
    shape = len(tables[0]), 2
    same_shape = all(table.dtype.kind == "f" and table.shape == shape for table in tables)
    require(same_shape, "its noise frames are not all floats for the same bands")
    rows = np.stack(tables, dtype=np.float32)
    require(np.isfinite(rows).all(), "its noise holds NaN or infinite values")
    require((rows[..., 0] == rows[0, :, 0]).all(), "its noise frames have different bands")
    try:
        hop_seconds = float(names.get(HOP_NAME, ""))
    except ValueError:
        raise InputError(f"its noise has no {HOP_NAME} in seconds") from None
    band_hz, density = torch.from_numpy(rows[0, :, 0].copy()), torch.from_numpy(rows[..., 1].copy())
    noise = NoiseEnvelope(band_hz, density, hop_seconds)
    noise.check()
    on_time = np.abs(np.divide(times, hop_seconds) - np.arange(len(times))) < 0.5
    require(on_time.all(), f"its noise frames do not come every {hop_seconds:g} s from 0")
    return noise

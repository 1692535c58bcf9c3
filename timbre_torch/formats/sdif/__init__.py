"""Reading and writing partials and their noise in the Sound Description Interchange Format.

`container` packs and unpacks the frames; `track_frames` and `noise_frames` know what they hold.
"""

import heapq
import re
from typing import NamedTuple

from timbre_torch import limits
from timbre_torch.errors import error_prefix, require
from timbre_torch.features import NoiseEnvelope
from timbre_torch.features.noise import as_noise
from timbre_torch.files import PathLike, read_bytes, write_atomically
from timbre_torch.formats.sdif import noise_frames, track_frames
from timbre_torch.formats.sdif.container import FILE_HEADER, header_frame, read_frames
from timbre_torch.models import Partials
from timbre_torch.models.storage import check_version
from timbre_torch.models.synthesis.bandwidth import split_bandwidth
from timbre_torch.models.synthesis.partials import as_partials

__all__ = ["PartialsFile", "SinesAndNoise", "read_sdif", "read_sines_and_noise", "write_sdif"]

FORMAT_VERSION = 1
_VERSION_NAME = "TimbreTorchVersion"
_KNOWN_FRAMES = (*track_frames.KINDS, b"1NVT", b"RBEL", b"RBEM")
_OTHER_CONTENT = {
    b"1RES": "resonances",
    b"1PIC": "spectral peaks",
    b"1FQ0": "a pitch curve",
    b"1STF": "spectra",
    b"1MRK": "markers",
    b"1TDS": "samples",
}


class PartialsFile(NamedTuple):
    """What `read_sdif` finds in a file.

    >>> import tempfile, torch
    >>> tone = Partials(torch.tensor([0]), torch.zeros(1), torch.tensor([440.0]), torch.ones(1))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_sdif(f"{folder}/tone.sdif", tone, seconds=0.5)
    ...     stored = read_sdif(f"{folder}/tone.sdif")
    >>> stored.partials.num_tracks, stored.seconds
    (1, 0.5)
    """

    partials: Partials
    """On the CPU: times in float64 seconds, and float32 Hz, linear amplitudes and radians."""
    seconds: float | None
    """The length of their sound, if `write_sdif` was given it."""


class SinesAndNoise(NamedTuple):
    """What `read_sines_and_noise` finds in a file. The sound is the sum of its two parts.

    >>> import tempfile, torch
    >>> tone = Partials(torch.tensor([0]), torch.zeros(1), torch.tensor([440.0]), torch.ones(1))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_sdif(f"{folder}/tone.sdif", tone)
    ...     stored = read_sines_and_noise(f"{folder}/tone.sdif")
    >>> stored.partials.frequency_hz, stored.noise
    (tensor([440.]), None)
    """

    partials: Partials
    """The sinusoids, as in `PartialsFile`."""
    noise: NoiseEnvelope | None
    """On the CPU in float32, with a density (time, bands); None if the file has no noise."""
    seconds: float | None
    """The length of their sound, if `write_sdif` was given it."""


def write_sdif(
    path: PathLike,
    partials: Partials,
    *,
    seconds: float | None = None,
    noise: NoiseEnvelope | None = None,
) -> None:
    """Write partials atomically as SDIF: a 1TRC frame of float32 for each distinct time.

    Args:
        path: The file, whose folder is made if need be.
        partials: On any device. Tracks are renumbered from 1, and missing phases are written as 0.
        seconds: The length of the sound, which is kept in the file's name-value table.
        noise: One sound's envelope, with a density (time, bands). It goes into frames that
            `read_sines_and_noise` reads, and that `read_sdif` and other programs skip.

    >>> import tempfile, torch
    >>> track, time = torch.tensor([0, 0]), torch.tensor([0.0, 0.5])
    >>> glide = Partials(track, time, torch.tensor([440.0, 660.0]), torch.ones(2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_sdif(f"{folder}/glide.sdif", glide, seconds=0.6)
    ...     partials, seconds = read_sdif(f"{folder}/glide.sdif")
    >>> partials.frequency_hz, seconds
    (tensor([440., 660.]), 0.6)
    """
    partials = as_partials(partials)
    partials.check()
    require(partials.num_tracks <= 1 << 24, f"cannot write {path}: there are too many partials")
    names: dict[str, object] = {"Creator": "timbre_torch", _VERSION_NAME: FORMAT_VERSION}
    if seconds is not None:
        names["Duration"] = float(seconds)
    streams, declarations = [track_frames.write_tracks(partials)], []
    if noise is not None:
        noise = as_noise(noise)
        noise.check()
        shape = tuple(noise.density.shape)
        require(len(shape) == 2, f"a file holds one sound's noise (time, bands), not {shape}")
        require(noise.density.isfinite().all(), "density holds NaN or infinite values")
        names[noise_frames.VERSION_NAME] = noise_frames.FORMAT_VERSION
        names[noise_frames.HOP_NAME] = float(noise.hop_seconds)
        declarations.append(header_frame(b"1TYP", noise_frames.DECLARATION))
        streams.append(noise_frames.write_noise(noise))
    table = header_frame(b"1NVT", "".join(f"{name}\t{value}\n" for name, value in names.items()))
    frames = [frame for _, frame in heapq.merge(*streams)]
    write_atomically(path, b"".join([FILE_HEADER, table, *declarations, *frames]))


def read_sdif(path: PathLike, *, split_gaps: bool = False) -> PartialsFile:
    """Read the partials in an SDIF file's 1TRC, 1HRM or RBEP frames.

    Noise is left out: an RBEP partial has its whole amplitude as a sinusoid. Phases that are all
    zero count as none.

    Args:
        path: The file. One that is damaged or holds no tracks raises `InputError`.
        split_gaps: By default an index is one partial, which gets points of zero amplitude where
            it rests. With this, it is a new partial when it returns, as the standard has it.

    Returns:
        A `PartialsFile`, with tracks numbered from 0.

    >>> import tempfile, torch
    >>> track, time = torch.tensor([7, 7, 9]), torch.tensor([0.0, 0.1, 0.1])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_sdif(f"{folder}/two.sdif", Partials(track, time, 440 + time, 1 - time))
    ...     read_sdif(f"{folder}/two.sdif").partials.track
    tensor([0, 0, 1])
    """
    partials, _, seconds = _read(path, split_gaps, with_noise=False)
    return PartialsFile(partials, seconds)


def read_sines_and_noise(path: PathLike, *, split_gaps: bool = False) -> SinesAndNoise:
    """Read an SDIF file's partials and its noise: an envelope from `write_sdif`, or RBEP's.

    An RBEP point's bandwidth is the share of its energy that is noise, within about 500 Hz of its
    frequency. That share moves from the partial to the envelope.

    Args:
        path: The file. One that is damaged or holds no tracks raises `InputError`.
        split_gaps: As for `read_sdif`.

    Returns:
        A `SinesAndNoise`, for `AdditiveSynthesizer` and `render_noise`.

    >>> import tempfile, torch
    >>> tone = Partials(torch.tensor([0]), torch.zeros(1), torch.tensor([440.0]), torch.ones(1))
    >>> hiss = NoiseEnvelope(torch.tensor([2000.0, 8000.0]), torch.full((30, 2), 1e-4), 0.01)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_sdif(f"{folder}/breathy.sdif", tone, noise=hiss)
    ...     partials, noise, seconds = read_sines_and_noise(f"{folder}/breathy.sdif")
    >>> noise.band_hz, noise.density.shape, noise.hop_seconds
    (tensor([2000., 8000.]), torch.Size([30, 2]), 0.01)
    """
    return _read(path, split_gaps, with_noise=True)


def _read(path: PathLike, split_gaps: bool, *, with_noise: bool) -> SinesAndNoise:
    """Sort a file's frames by what they hold, and gather the partials and perhaps the noise."""
    content, cannot_read = read_bytes(path), f"cannot read {path}"
    kinds = (*_KNOWN_FRAMES, noise_frames.KIND) if with_noise else _KNOWN_FRAMES
    tracks, of_noise, others = [], [], set()
    names: dict[str, str] = {}
    with error_prefix(cannot_read):
        for frame in read_frames(content, kinds):
            for table in (values for kind, values in frame.matrices if kind == b"1NVT"):
                names |= dict(re.findall(r"(\w+)\t(.*)", table.tobytes().decode("latin-1")))
            if track_frames.holds_tracks(frame):
                tracks.append(frame)
            elif frame.kind == noise_frames.KIND:
                of_noise.append(frame)
            elif frame.kind not in (b"1NVT", b"1TYP"):
                others.add(_OTHER_CONTENT.get(frame.kind, ascii(frame.kind.decode("latin-1"))))
        held = " and ".join(sorted(others)[:5]) or "no frames"
        require(tracks, f"it holds {held}, and no tracks of partials (1TRC, 1HRM or RBEP)")
        ours = _VERSION_NAME in names
        partials, bandwidth = track_frames.read_tracks(tracks, ours=ours, split_gaps=split_gaps)
    seconds = None
    if ours:
        check_version(path, names[_VERSION_NAME], FORMAT_VERSION)
        duration = re.fullmatch(r"\d{1,9}(\.\d*)?(e-\d+)?", names.get("Duration", ""))
        seconds = float(duration[0]) if duration else None

    noise = None
    if with_noise and (version := names.get(noise_frames.VERSION_NAME)):
        check_version(f"the noise in {path}", version, noise_frames.FORMAT_VERSION)
        with error_prefix(cannot_read):
            noise = noise_frames.read_noise(of_noise, names)
    if with_noise and noise is None and bandwidth.any():
        limits.SECONDS.check(partials.time_seconds.max().item(), f"the sound of {path}")
        require(bandwidth.isfinite().all(), f"{cannot_read}: a bandwidth is NaN or infinite")
        partials, noise = split_bandwidth(partials, bandwidth)
    return SinesAndNoise(partials, noise, seconds)

"""Loris's bandwidth-enhanced partials, as sinusoids and a noise envelope.

A point's bandwidth is the share of its energy that is noise. That noise modulates the partial,
and so lies on both sides of its frequency.
"""

import math

import torch
from torch import Tensor

from timbre_torch.features.noise import NoiseEnvelope
from timbre_torch.models.synthesis.partials import Partials

__all__: list[str] = []

# Loris's modulator is white noise through a Chebyshev low-pass filter of order 3.
_CUTOFF_HZ, _RIPPLE_DB = 500.0, 1.0
_REACH_HZ = 1500.0  # where that filter is 34 dB down
_BAND_HZ, _HIGHEST_HZ, _HOP_SECONDS = 125.0, 48000.0, 0.005
_FRAMES_AT_ONCE, _SAMPLES_AT_ONCE = 1 << 12, 1 << 20


def split_bandwidth(partials: Partials, bandwidth: Tensor) -> tuple[Partials, NoiseEnvelope | None]:
    """The sinusoids and the noise, if any, of points on the CPU with a `bandwidth` (points,).

    Together they have the power of `partials` at every moment.
    """
    sines = partials._replace(amplitude=partials.amplitude * (1 - bandwidth.clamp(0, 1)).sqrt())
    is_noisy = sines.amplitude != partials.amplitude
    # A segment is known by its first point, and holds the frames from there up to the next point.
    first_frame = (partials.time_seconds / _HOP_SECONDS).ceil().clamp_min(0).long()
    is_segment = ~partials.births()[1:] & (first_frame.diff() > 0)
    segments = (is_segment & (is_noisy[:-1] | is_noisy[1:])).nonzero()[:, 0]
    if not len(segments):
        return sines, None

    top_hz = partials.frequency_hz[torch.cat([segments, segments + 1])].abs().max().item()
    num_bands = math.ceil((min(top_hz, _HIGHEST_HZ) + _REACH_HZ) / _BAND_HZ) + 1
    band_hz = torch.arange(num_bands, dtype=torch.float32) * _BAND_HZ
    # The frame after the last is empty, so that the noise fades out.
    power = band_hz.new_zeros(int(first_frame[segments + 1].max()) + 1, num_bands)
    counts = first_frame.diff()[segments]
    sizes = (counts.cumsum(0) // _SAMPLES_AT_ONCE).unique_consecutive(return_counts=True)[1]
    for some in segments.split(sizes.tolist()):
        _add_line_spectra(power, partials, sines.amplitude, some, first_frame)
    spread = _spreading_matrix(band_hz)
    for frames in power.split(_FRAMES_AT_ONCE):
        frames.copy_(frames @ spread)
    return sines, NoiseEnvelope(band_hz, power.sqrt_(), _HOP_SECONDS)


def _add_line_spectra(
    power: Tensor, partials: Partials, sine_amplitude: Tensor, segments: Tensor, first_frame: Tensor
) -> None:
    """Add the noise of `segments` to `power` (time, bands), at the partials' own frequencies."""
    counts = first_frame[segments + 1] - first_frame[segments]
    point = segments.repeat_interleave(counts)
    within = torch.arange(len(point)) - (counts.cumsum(0) - counts).repeat_interleave(counts)
    frame = first_frame[point] + within
    start, stop = partials.time_seconds[point], partials.time_seconds[point + 1]
    progress = ((frame.double() * _HOP_SECONDS - start) / (stop - start)).float()
    hz, whole, sine = (
        values[point].lerp(values[point + 1], progress)
        for values in (partials.frequency_hz, partials.amplitude, sine_amplitude)
    )
    line = (whole.square() - sine.square()).clamp_min(0) / 2 * (hz.abs() <= _HIGHEST_HZ)
    place = hz.abs().clamp_max(_HIGHEST_HZ) / _BAND_HZ
    power.index_put_((frame, place.long()), line * (1 - place.frac()), accumulate=True)
    power.index_put_((frame, place.long() + 1), line * place.frac(), accumulate=True)


def _spreading_matrix(band_hz: Tensor) -> Tensor:
    """(bands, bands): the power in one Hz at each band, from a power of 1 on each band."""
    # What would fall under 0 Hz folds back.
    response = _filter_power(band_hz - band_hz[:, None]) + _filter_power(band_hz + band_hz[:, None])
    return response / torch.trapezoid(response, band_hz)[:, None]


def _filter_power(hz: Tensor) -> Tensor:
    """The power response of the modulator's filter."""
    x = hz / _CUTOFF_HZ
    chebyshev = 4 * x**3 - 3 * x
    return (hz.abs() <= _REACH_HZ) / (1 + (10 ** (_RIPPLE_DB / 10) - 1) * chebyshev.square())

"""Decoding pitch and voicing from the network's scores, a block of a recording at a time."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from timbre_torch import weights
from timbre_torch.arguments import ArrayLike, as_rate
from timbre_torch.audio.stft import centred_frames, frame_chunks, frame_spectra, squared_magnitude
from timbre_torch.audio.waveforms import as_waveform
from timbre_torch.features import safe_math
from timbre_torch.features.batches import length_mask, match_batching, resample_batch
from timbre_torch.features.pitch import midi_to_hz, spectra
from timbre_torch.features.pitch.salience import Salience, SalienceNetwork
from timbre_torch.features.pitch.spectra import HOP, NUM_PITCHES, RATE, STRIDE, Spectra
from timbre_torch.inference import hmm_viterbi

__all__ = ["TrackedPitch", "track_pitch"]

# Blocks overlap by more than the receptive fields, and than Viterbi's paths take to merge.
_BLOCK_FRAMES, _MARGIN_FRAMES = 2400, 100
_LEAP_PROBABILITY, _GLIDE_BINS = 0.02, 1.5
_SWITCH_COST = 2.0  # nats, between voiced and unvoiced
# A pitch far under the solo is mostly an accompaniment or an echo, so it needs better odds.
_BACKGROUND_DB, _BACKGROUND_NATS_PER_DB, _BACKGROUND_NATS = 20, 0.6, 8
_SILENT_LEVEL = 0.05  # of `Spectra`
# The frame for each range of pitch in Hz: its Gaussian window has a deviation of about a period.
_FRAME_SIZES = ((100, torch.inf, 1024), (50, 100, 2048), (0, 50, 4096))
_NUM_HARMONICS = 6
_SEARCH_BINS = 2
# A peak much further off than both belongs to another note, or to noise.
_TRUSTED_SEMITONES, _TRUSTED_HZ = 0.35, 2.5


class TrackedPitch(NamedTuple):
    """Pitch by frame, from `track_pitch`. Frame t is centred on t * 10 ms.

    >>> pitch = track_pitch(torch.sin(2 * torch.pi * 220 * torch.arange(4000) / 16000), 16000)
    >>> pitch.f0_hz[pitch.confidence > 0.5].nanmedian().round()
    tensor(220.)
    """

    f0_hz: Tensor
    """(batch, time); NaN where unvoiced, and in padding."""
    confidence: Tensor
    """(batch, time): the probability of a pitch within a quarter tone of the decoded one."""
    lengths: Tensor
    """(batch,) frames."""


class Block(NamedTuple):
    """The tracker's inputs, scores and path for a block of frames, margins included."""

    own: slice
    """The frames that lie in no margin."""
    lengths: Tensor
    """(batch,): how many of the frames lie in each sound."""
    spectra: Spectra
    salience: Salience
    pitch_bin: Tensor
    """(batch, time): the decoded path, which goes on through unvoiced frames."""
    midi: Tensor
    """(batch, time): the same, refined."""
    posterior: Tensor
    """(batch, time, pitches): the probability of each candidate, if there is a pitch."""
    voicing: Tensor
    """(batch, time): the log odds that there is one."""
    power: Tensor
    """(batch, time): the mean square of 20 ms."""
    reference: Tensor
    """(batch, time): the power that counts as loud."""

    def solo_voicing(self) -> Tensor:
        """(batch, time): the log odds of a pitch that is the soloist's."""
        under_db = 10 * (self.reference / self.power.clamp_min(1e-30)).log10() - _BACKGROUND_DB
        return self.voicing - (_BACKGROUND_NATS_PER_DB * under_db).clamp(0, _BACKGROUND_NATS)

    def confidence(self) -> Tensor:
        """(batch, time): the probability of a pitch within a quarter tone of the path."""
        return self.support(self.pitch_bin) * self.voicing.sigmoid()

    def support(self, pitch_bin: Tensor) -> Tensor:
        """(batch, time): the posterior of the three bins around `pitch_bin` (batch, time)."""
        near = torch.arange(-1, 2, device=pitch_bin.device)
        bins = pitch_bin.clamp(1, NUM_PITCHES - 2)[..., None] + near
        return self.posterior.gather(2, bins).sum(2)


def track_pitch(
    waveform: ArrayLike, sample_rate: int, lengths: ArrayLike | None = None
) -> TrackedPitch:
    """Follow the pitch of one voice or instrument from A0 to C8, through noise and reverberation.

    A small network scores 270 pitches in each frame. One HMM decodes the pitch from the scores and
    another the voicing, and the frequencies of the harmonics then make the pitch exact. Gain
    changes nothing. Gradients reach the waveform from `f0_hz`, with the decoded path held.

    Args:
        waveform: (batch, samples), or (samples,) for results without a batch.
        sample_rate: In Hz.
        lengths: (batch,) samples. The default is all of them.

    Returns:
        `TrackedPitch` (batch, time), with a frame every 10 ms from 0.

    >>> tone = torch.sin(2 * torch.pi * 220 * torch.arange(8000) / 16000)
    >>> f0_hz = track_pitch(torch.cat([tone, torch.zeros(8000)]), 16000).f0_hz
    >>> len(f0_hz), f0_hz[25].round(), f0_hz[75]
    (100, tensor(220.), tensor(nan))
    """
    waveform, sample_rate = as_waveform(waveform, lengths), as_rate(sample_rate)
    batch, counts = prepare_batch(waveform, sample_rate, lengths)
    parts = [
        [values[:, block.own] for values in (block.midi, block.solo_voicing(), block.confidence())]
        for block in track_blocks(batch, counts)
    ]
    midi, voicing, confidence = (torch.cat(column, 1) for column in zip(*parts, strict=True))
    valid = length_mask(counts, midi.shape[1])
    f0_hz = midi_to_hz(midi).where(valid & decode_voicing(voicing, counts), torch.nan)
    return match_batching(waveform, TrackedPitch(f0_hz, (confidence * valid).to(midi), counts))


def prepare_batch(
    waveform: Tensor, sample_rate: int, lengths: ArrayLike | None
) -> tuple[Tensor, Tensor]:
    """A checked batch at `RATE` without any offset, and its lengths in frames."""
    batch, lengths = resample_batch(waveform, sample_rate, lengths, RATE)
    batch = batch - batch.sum(1, keepdim=True) / lengths[:, None]
    if (lengths < batch.shape[1]).any():
        batch = batch * length_mask(lengths, batch.shape[1])
    return batch, (lengths - 1) // HOP + 1


def track_blocks(
    batch: Tensor, counts: Tensor, network: SalienceNetwork | None = None
) -> Iterator[Block]:
    """Track a batch from `prepare_batch` in overlapping blocks, which bounds the memory."""
    network = network or _shipped_network(batch.device)
    detached = batch.detach().float()
    power = spectra.frame_power(detached)
    total = power.shape[1]
    reference = spectra.reference_power(power * length_mask(counts, total))
    for start in range(0, total, _BLOCK_FRAMES):
        first = max(0, start - _MARGIN_FRAMES)
        span = slice(first, min(total, start + _BLOCK_FRAMES + _MARGIN_FRAMES))
        lengths = (counts - first).clamp(1, span.stop - first)
        with torch.no_grad(), torch.autocast(batch.device.type, enabled=False):
            levels = spectra.log_spectra(detached, first, reference[:, span])
            salience, posterior, voicing = _score(network, levels, lengths)
            pitch_bin = _decode_pitch(posterior, voicing, lengths)
        midi = refine_pitch(batch, first, spectra.pitch_bin_to_midi(pitch_bin.to(batch.dtype)))
        own = slice(start - first, start - first + _BLOCK_FRAMES)
        decoded = pitch_bin, midi, posterior, voicing
        yield Block(own, lengths, levels, salience, *decoded, power[:, span], reference[:, span])


def upsample_frames(values: Tensor, lengths: Tensor, count: int) -> Tensor:
    """The network's `values` (batch, time / 2, ...), interpolated to `count` frames of 10 ms."""
    steps = torch.arange(1, values.shape[1] + 1, device=values.device)
    following = torch.minimum(steps, (lengths[:, None] - 1) // STRIDE)
    rows = torch.arange(len(values), device=values.device)[:, None]
    halfway = (values + values[rows, following]) / 2
    return torch.stack([values, halfway], 2).flatten(1, 2)[:, :count]


@functools.cache
def _shipped_network(device: torch.device) -> SalienceNetwork:
    return weights.load_network(SalienceNetwork, "pitch", device)


def _score(
    network: SalienceNetwork, levels: Spectra, lengths: Tensor
) -> tuple[Salience, Tensor, Tensor]:
    """The network's result, and from it each frame's posterior of pitch and odds of voicing."""
    count = levels.short.shape[1]
    valid = length_mask(lengths, count)[:, ::STRIDE] if (lengths < count).any() else None
    salience = network(levels.short[:, ::STRIDE], levels.long, valid)
    posterior = upsample_frames(salience.log_pitch, lengths, count).clamp_min(-40).softmax(2)
    voicing = upsample_frames(salience.voicing, lengths, count)
    silent = levels.short.amax(2) < _SILENT_LEVEL
    return salience, posterior, voicing.masked_fill(silent, -20)


def _decode_pitch(posterior: Tensor, voicing: Tensor, lengths: Tensor) -> Tensor:
    """The best path (batch, time) through the pitches. Unvoiced frames favour no pitch."""
    voiced = voicing.sigmoid()[..., None]
    log_emissions = torch.addcmul((1 - voiced) / NUM_PITCHES + 1e-7, voiced, posterior).log_()
    bins = torch.arange(NUM_PITCHES, device=posterior.device, dtype=posterior.dtype)
    glide = (-(bins[:, None] - bins).abs() / _GLIDE_BINS).exp() / (2 * _GLIDE_BINS)
    log_transition = (glide + _LEAP_PROBABILITY / NUM_PITCHES).log()
    best = hmm_viterbi(torch.zeros_like(bins), log_transition, log_emissions, lengths)
    return best.path.clamp_min(0)


def decode_voicing(voicing: Tensor, lengths: Tensor) -> Tensor:
    """The best path (batch, time) between unvoiced and voiced, as booleans."""
    log_transition = _SWITCH_COST * (torch.eye(2, dtype=voicing.dtype, device=voicing.device) - 1)
    log_emissions = F.pad(voicing[..., None], (1, 0))
    return hmm_viterbi(voicing.new_zeros(2), log_transition, log_emissions, lengths).path == 1


def refine_pitch(batch: Tensor, first: int, coarse_midi: Tensor) -> Tensor:
    """The exact pitch (batch, time) near `coarse_midi`, from frame `first` of waveforms at `RATE`.

    Gradients reach the waveforms, with the peaks' bins held.
    """
    coarse_hz = midi_to_hz(coarse_midi)
    correction = torch.zeros_like(coarse_midi)
    for lowest, highest, size in _FRAME_SIZES:
        frames = centred_frames(batch, size, HOP, first=first, count=coarse_midi.shape[1])
        position = torch.arange(size, dtype=batch.dtype, device=batch.device) - size // 2
        window = (-0.5 * (8 * position / size) ** 2).exp()
        for at in frame_chunks(frames, (coarse_hz >= lowest) & (coarse_hz < highest), size):
            spectra = frame_spectra(frames[at], window)
            correction[at] = _deviation(spectra, coarse_hz[at], RATE / size)
    return coarse_midi + correction


def smoothing_seconds(f0_hz: float) -> float:
    """The deviation of the Gaussian by which the refined pitch near `f0_hz` is smoothed in time."""
    size = next(size for lowest, highest, size in _FRAME_SIZES if lowest <= f0_hz < highest)
    return 0.75 * size / 8 / RATE  # measured: between the window's own and that of its square


def _deviation(spectra: Tensor, f0_hz: Tensor, bin_hz: float) -> Tensor:
    """Semitones (frames,) from `f0_hz` to the pitch that the peaks of `spectra` agree on."""
    numbers = torch.arange(1, _NUM_HARMONICS + 1, device=spectra.device)
    expected = f0_hz[:, None] * numbers / bin_hz
    reach = torch.arange(-_SEARCH_BINS - 1, _SEARCH_BINS + 2, device=spectra.device)
    bins = expected.round().long()[..., None] + reach
    in_band = bins[..., -1] < spectra.shape[1]
    power = squared_magnitude(spectra.gather(1, bins.flatten(1).clamp(0, spectra.shape[1] - 1)))
    level = power.view_as(bins).clamp_min(1e-30).log()

    # Under a Gaussian window the log spectrum of a peak is a parabola, also while it glides.
    top = level[..., 1:-1].argmax(-1, keepdim=True) + 1
    before, centre, after = (level.gather(-1, top + step)[..., 0] for step in (-1, 0, 1))
    offset = safe_math.parabola_vertex(-before, -centre, -after)
    peak = bins.gather(-1, top)[..., 0] + offset.clamp(-1.5, 1.5)
    semitones = 12 * (peak.clamp_min(0.5) / expected).log2()

    # The error in a harmonic's pitch falls with its power and its number.
    strength = (centre - centre.amax(1, keepdim=True)).mul(0.5).exp() * numbers
    is_peak = in_band & (before + after < 2 * centre) & (offset.abs() < 1.5)
    trusted = (12 * (1 + _TRUSTED_HZ / (expected * bin_hz)).log2()).clamp_min(_TRUSTED_SEMITONES)
    weights = strength * is_peak * (-0.5 * (semitones / trusted) ** 2).exp()
    return (weights * semitones).sum(1) / (weights.sum(1) + 0.003)

"""Resynthesis SNR beside Loris and sms-tools, for docs/evaluation/partials.md.

Run it as `python -m benchmarks.resynthesis`, with the `peers` extra. SNR alone rewards a tracker
for spending points on noise, so one measure limits the points and the other adds noise.
"""

import math
import statistics
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from benchmarks.partials import real_sounds
from timbre_torch.models import AdditiveSynthesizer, GreedyTracker, Partials
from timbre_torch.models.synthesis.additive import snr_db
from timbre_torch.pipelines import track_partials

_RATE, _HOP = 44100, 256
_POINTS_A_SECOND = 2000
_NOISE_DB = -15

# What the peers may choose from, for each sound and measure.
_WINDOWS = (601, 1001, 1501, 2501, 4001)  # samples
_CLEAN_FLOOR_DB = -80
_FLOORS_OVER_NOISE_DB = (6, 9)
_SHORTEST_TRACKS = (2, 5, 12)  # points

_OUR_OPTIONS: dict[str, dict[str, Any]] = {
    "ours": {},
    "ours, GreedyTracker": {"tracker": GreedyTracker()},
    "ours, refinements=0": {"refinements": 0},
}


class Trial(NamedTuple):
    """One sound under one measure."""

    clean: Tensor
    analysed: Tensor
    """What the trackers are given."""
    max_points: float = math.inf
    noise_rms: float = 0.0

    def score(self, partials: Partials) -> float:
        """The SNR in dB of the tracks that the limit allows, against the clean sound."""
        kept = strongest_tracks(partials, self.max_points)
        return snr_db(self.clean, AdditiveSynthesizer(sample_rate=_RATE).residual(kept, self.clean))

    def floors_db(self, window: int) -> list[float]:
        """The amplitudes under which a peer ignores peaks. They use the noise's true level."""
        if not self.noise_rms:
            return [_CLEAN_FLOOR_DB]
        taper = np.blackman(window)
        noise_db = 20 * math.log10(2 * self.noise_rms * np.linalg.norm(taper) / taper.sum())
        return [noise_db + margin for margin in _FLOORS_OVER_NOISE_DB]


def equal_points(sound: Tensor) -> Trial:
    """The clean sound, with a limit on the points."""
    return Trial(sound, sound, max_points=_POINTS_A_SECOND * len(sound) / _RATE)


def in_noise(sound: Tensor) -> Trial:
    """A copy with white noise, and no limit."""
    noise_rms = sound.std().item() * 10 ** (_NOISE_DB / 20)
    noise = noise_rms * torch.randn(len(sound), generator=torch.Generator().manual_seed(0))
    return Trial(sound, sound + noise, noise_rms=noise_rms)


def strongest_tracks(partials: Partials, max_points: float) -> Partials:
    """Whole tracks by falling mean power, passing over any that no longer fits `max_points`."""
    if len(partials.track) <= max_points:
        return partials
    track = partials.births().cumsum(0) - 1
    lengths = track.bincount()
    power = track.bincount(partials.amplitude.square()) / lengths
    order, kept = power.argsort(descending=True, stable=True), []
    for index, length in zip(order.tolist(), lengths[order].tolist(), strict=True):
        if length <= max_points:
            kept.append(index)
            max_points -= length
    return partials.select(torch.isin(track, torch.tensor(kept)))


def long_tracks(partials: Partials, min_points: int) -> Partials:
    """The tracks that have at least `min_points`."""
    track = partials.births().cumsum(0) - 1
    return partials.select(track.bincount()[track] >= min_points)


def loris(sound: Tensor, window: int, floor_db: float) -> Partials:
    """The sinusoidal part of Loris's partials, without the energy that it marks as noise."""
    import loristrck

    width_hz = 7.9 * _RATE / window  # the main lobe of its Kaiser window of this length
    tracks = loristrck.analyze(
        sound.double().numpy(),
        _RATE,
        resolution=width_hz / 4,
        windowsize=width_hz,
        hoptime=_HOP / _RATE,
        ampfloor=floor_db,
    )
    time, hz, amplitude, phase, noise_share = torch.from_numpy(np.concatenate(tracks)).T
    track = torch.repeat_interleave(torch.tensor([len(points) for points in tracks]))
    return Partials(track, time, hz, amplitude * (1 - noise_share).sqrt(), phase)


def sms_tools(sound: Tensor, window: int, floor_db: float) -> Partials:
    """The partials of sms-tools' sinusoidal model, under a Blackman window."""
    # Its compiled part serves only synthesis, and does not load under numpy 2.
    sys.modules["smstools.models.utilFunctions_C"] = None  # type: ignore[assignment]
    from smstools.models.sineModel import sineModelAnal

    halving_db = 20 * math.log10(2)  # its levels are those of half the amplitude
    grids = sineModelAnal(
        sound.double().numpy(),
        _RATE,
        w=np.blackman(window),
        N=1 << (2 * window).bit_length(),
        H=_HOP,
        t=floor_db - halving_db,
        maxnSines=1000,  # it drops the tracks beyond these however strong they are
        minSineDur=0,
    )
    # Each is (frames, slots), and a track is a run of frames in which a slot has a frequency.
    hz, level_db, phase = (torch.from_numpy(grid).T for grid in grids)
    present = hz > 0
    slot, frame = present.nonzero().T
    track = (~present).cumsum(1)[present] + slot * present.shape[1]
    amplitude = 10 ** ((level_db[present] + halving_db) / 20)
    return Partials(track, frame.double() * _HOP / _RATE, hz[present], amplitude, phase[present])


def peer_scores(analyse: Callable[[Tensor, int, float], Partials], trial: Trial) -> Iterator[float]:
    """A peer's score at each of its settings."""
    for window in _WINDOWS:
        for floor_db in trial.floors_db(window):
            partials = analyse(trial.analysed, window, floor_db)
            yield from (trial.score(long_tracks(partials, least)) for least in _SHORTEST_TRACKS)


def scores(trial: Trial) -> dict[str, float]:
    """Every contender's score."""

    def ours(**options: Any) -> float:
        partials = track_partials(trial.analysed, _RATE, hop_seconds=_HOP / _RATE, **options)
        return trial.score(partials)

    found = {name: ours(**options) for name, options in _OUR_OPTIONS.items()}
    found["ours, best window"] = max(ours(window_seconds=size / _RATE) for size in _WINDOWS)
    found["Loris"] = max(peer_scores(loris, trial))
    found["sms-tools"] = max(peer_scores(sms_tools, trial))
    return found


def main() -> None:
    """Print a table for each measure, with a column for each sound and one for the mean."""
    sounds = {name: sound - sound.mean() for name, (sound, _) in real_sounds().items()}
    for measure in (equal_points, in_noise):
        rows: dict[str, list[float]] = defaultdict(list)
        for sound in sounds.values():
            for name, score in scores(measure(sound)).items():
                rows[name].append(score)
        print(measure.__name__.replace("_", " "), *sounds, "mean", sep=" | ")
        for name, row in rows.items():
            print(name, *(f"{x:.1f}" for x in (*row, statistics.fmean(row))), sep=" | ", flush=True)


if __name__ == "__main__":
    main()

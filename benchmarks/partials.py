"""The figures of docs/evaluation/partials.md that need no peer: python -m benchmarks.partials."""

import statistics
import tempfile
from collections import defaultdict
from pathlib import Path

import torch

from benchmarks.command import corpora, measure
from timbre_torch import audio
from timbre_torch.features import Peaks, mel_levels, noise_envelope, spectral_peaks
from timbre_torch.models import (
    AdditiveSynthesizer,
    GreedyTracker,
    Partials,
    PartialTracker,
    render_noise,
    track_partials,
)
from timbre_torch.models.synthesis.additive import snr_db
from timbre_torch.synthetic import scenes

_SEEDS = range(10**9, 10**9 + 200)  # no default was fitted to these


def real_sounds() -> dict[str, tuple[torch.Tensor, int]]:
    """The sounds for partial tracking, by name."""
    return {path.stem: audio.read(path) for path in sorted((corpora() / "sounds").glob("*.wav"))}


def sines_and_noise() -> None:
    """Each sound's tracks, SNR and log-mel distances, as sinusoids alone and with a noise part."""
    rows: dict[str, list[float]] = defaultdict(list)
    for sound, rate in real_sounds().values():
        sound, synthesizer = sound - sound.mean(), AdditiveSynthesizer(sample_rate=rate)
        for name, with_noise in {"sines": False, "sines and noise": True}.items():
            partials = track_partials(sound, rate, leave_noise=with_noise)
            residual = synthesizer.residual(partials, sound)
            rows[f"tracks, {name}"].append(partials.num_tracks)
            rows[f"SNR of the sines, {name}"].append(snr_db(sound, residual))
            for stretch in (1, 4):
                copy = synthesizer(partials.changed(stretch=stretch), stretch * len(sound))
                if with_noise:
                    noise = noise_envelope(residual, rate).changed(stretch=stretch)
                    copy += render_noise(noise, rate, len(copy))
                error_db = _log_mel(copy, rate, stretch) - _log_mel(sound, rate, 1)
                rows[f"distance at {stretch}, {name}"].append(
                    error_db.square().mean().sqrt().item()
                )
    for name, figures in sorted(rows.items()):
        print(name, *(f"{x:.1f}" for x in (*figures, statistics.fmean(figures))), sep=" | ")


def _log_mel(sound: torch.Tensor, rate: int, stretch: int) -> torch.Tensor:
    """Levels in dB (time, 64), whose frames follow those of the sound before its `stretch`."""
    return mel_levels(
        sound,
        rate,
        num_bands=64,
        min_hz=40,
        max_hz=16000,
        window_seconds=0.046,
        hop_seconds=512 * stretch / rate,
        range_db=80,
    ).values


def generated_scenes() -> None:
    """Crossings and links."""
    crossed = [(scene, scene.peaks()) for scene in map(scenes.crossing_chirps, _SEEDS)]
    crowded = [(s := scenes.voices(seed), scenes.cluttered_peaks(s, seed)) for seed in _SEEDS[:50]]
    for name, tracker in {
        "default": PartialTracker(),
        "join_crossings=False": PartialTracker(join_crossings=False),
        "mend=False": PartialTracker(mend=False),
        "normalise=True": PartialTracker(normalise=True),
        "greedy": GreedyTracker(),
    }.items():
        kept = statistics.fmean(scenes.keeps_identities(tracker(p), s) for s, p in crossed)
        counts = [scenes.count_links(tracker(peaks), peaks, scene) for scene, peaks in crowded]
        figures = scenes.LinkCounts(*map(sum, zip(*counts, strict=True))).figures()
        print(name, f"crossings {kept:.3f}", {key: round(x, 3) for key, x in figures.items()})


def cost_of_the_cuts() -> None:
    """The share of links on which the default agrees with a fuller search."""

    def agreement(cases: list[Peaks], reference: PartialTracker) -> str:
        pairs = [(_links(PartialTracker()(peaks)), _links(reference(peaks))) for peaks in cases]
        shared, both = (sum(len(a & b) for a, b in pairs), sum(len(a) + len(b) for a, b in pairs))
        return f"{2 * shared / both:.4f} of {both // 2} links"

    generator, small = torch.Generator().manual_seed(0), []
    for _ in range(30):
        bends = 3 * torch.randn(12, 3, generator=generator)
        lines = 1000 + 200 * torch.rand(3, generator=generator) + bends.cumsum(0).cumsum(0)
        hz = torch.cat([lines, 950 + 300 * torch.rand(12, 1, generator=generator)], 1)
        small.append(Peaks(hz, 1 + 0.1 * torch.rand(hz.shape, generator=generator)))
    print("against Viterbi:", agreement(small, PartialTracker(beam=None, gate=None)))
    real = [spectral_peaks(sound[:rate], rate) for sound, rate in real_sounds().values()]
    print("against a beam of 64:", agreement(real, PartialTracker(beam=64)))


def _links(partials: Partials) -> set[tuple[float, ...]]:
    ends = partials.time_seconds[1:], partials.frequency_hz[:-1], partials.frequency_hz[1:]
    return set(zip(*(end[~partials.births()[1:]].tolist() for end in ends), strict=True))


def long_sounds(folder: Path) -> None:
    """The commands' cost for one minute and for ten."""
    joined = torch.cat([sound for sound, _ in real_sounds().values()] * 27)
    for minutes in (1, 10):
        sound, sdif = folder / f"{minutes}.wav", folder / f"{minutes}.sdif"
        audio.write(sound, joined[: minutes * 60 * 44100], 44100)
        for options in (["--overwrite"], ["--overwrite", "--noise"]):
            tracking = measure("track", sound, "-o", sdif, *options)
            synthesis = measure("synth", sdif, "-o", folder / "back.wav", "--overwrite")
            print(f"{minutes} min", *options[1:], "track:", tracking.cost())
            print(f"{minutes} min", *options[1:], "synth:", synthesis.cost())


if __name__ == "__main__":
    sines_and_noise()
    generated_scenes()
    cost_of_the_cuts()
    with tempfile.TemporaryDirectory() as scratch:
        long_sounds(Path(scratch))

"""Segmental decoding, pitch and partials beside flash-semicrf, librosa, Loris and sms-tools."""

import sys
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.partials import real_sounds
from benchmarks.peers.comparison import compare
from timbre_torch import audio
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.features import yin
from timbre_torch.inference import segmental_viterbi
from timbre_torch.pipelines import track_partials


def segmental() -> None:
    """We find the best segmentation, and the peer its score alone."""
    from flash_semicrf import semi_crf_streaming_forward

    generator, lengths = torch.Generator().manual_seed(0), torch.full((8,), 688)
    transition, duration, emissions = (
        torch.randn(shape, generator=generator) for shape in ((9, 9), (9, 447), (8, 688, 9))
    )
    given = F.pad(emissions.cumsum(1), (0, 0, 1, 0)), transition, duration.T.contiguous(), lengths
    # The peer's first segment follows any state.
    calls = {
        "timbre_torch": lambda: (
            segmental_viterbi(transition.amax(0), transition, duration, emissions).score
        ),
        "flash-semicrf": lambda: semi_crf_streaming_forward(*given, 447, semiring="max"),
    }
    compare("8 x 688 frames, 9 states, 447 durations", calls)


def pitch() -> None:
    """A minute of notes at 22.05 kHz, with librosa's default frames."""
    import librosa

    notes = read_collection(None, ["clarinet", "flute", "oboe", "trumpet", "viola", "violin"])
    sound = torch.cat([audio.read(note.path, 22050)[0] for note in notes])[: 60 * 22050]

    def agree(ours: Any, theirs: Any) -> bool:
        cents = 1200 * np.log2(ours.numpy() / theirs[: len(ours)])
        return bool(np.mean(np.abs(cents) < 50) > 0.85)  # the rest are edges of notes

    for low_hz in (65, 27.5):
        options: dict[str, Any] = {"hop_seconds": 512 / 22050, "window_seconds": 1024 / 22050}
        calls: dict[str, Any] = {
            "timbre_torch": lambda hz=low_hz, o=options: (
                yin(sound, 22050, min_hz=hz, max_hz=2093, **o).f0_hz
            ),
            "librosa": lambda hz=low_hz: librosa.yin(sound.numpy(), fmin=hz, fmax=2093, sr=22050),
        }
        compare(f"YIN from {low_hz} Hz, {len(sound) / 22050:.0f} s", calls, agree)


def partials() -> None:
    """The eight sounds at a hop of 256. The peers have a window of 46 ms, and agree with us if
    they find the same strongest partial in the middle of most sounds."""
    import loristrck

    # Its compiled part serves only synthesis, and does not load under numpy 2.
    sys.modules["smstools.models.utilFunctions_C"] = None  # type: ignore[assignment]
    from smstools.models.sineModel import sineModelAnal

    sounds = [sound for sound, _ in real_sounds().values()]

    def strongest(sound: torch.Tensor, time: Any, hz: Any, level: Any) -> float:
        near = np.abs(np.asarray(time) - len(sound) / 44100 / 2) < 0.02
        return float(np.asarray(hz)[near][np.asarray(level)[near].argmax()])

    def loris(sound: torch.Tensor) -> float:
        found = loristrck.analyze(sound.double().numpy(), 44100, 100, 160, hoptime=256 / 44100)
        return strongest(sound, *np.concatenate(found).T[:3])

    def sms(sound: torch.Tensor) -> float:
        hz, level_db, _ = sineModelAnal(
            sound.double().numpy(), 44100, np.blackman(2001), 2048, 256, -90
        )
        time = np.arange(len(hz))[:, None] * 256 / 44100 + 0 * hz
        return strongest(sound, time, hz, np.where(hz > 0, level_db, -np.inf))

    calls = {
        "timbre_torch": lambda: [strongest(x, *track_partials(x, 44100)[1:4]) for x in sounds],
        "loris": lambda: [*map(loris, sounds)],
        "sms-tools": lambda: [*map(sms, sounds)],
    }
    title = f"analysis of {sum(map(len, sounds)) / 44100:.0f} s"
    compare(title, calls, lambda a, b: bool(np.isclose(a, b, rtol=0.03).sum() >= 6))

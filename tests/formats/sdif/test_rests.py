"""Rests in other programs' files are silent, and their glides are not."""

import struct

import numpy as np
import pytest
import torch

from tests.formats.sdif.test_files import HEADER, frame
from timbre_torch.data import read_sdif, write_sdif
from timbre_torch.models import AdditiveSynthesizer, Partials

RATE = 8000
both_ways = pytest.mark.parametrize("split_gaps", [False, True])


def rows(kind, *indices, time=0.0):
    """Index 1 sounds at 440 Hz, and any other is silent."""
    phase = 2 * np.pi * 440 * time % (2 * np.pi)
    table = [[index, 440, 0.5 * (index == 1), phase, 0, 0] for index in indices]
    return np.reshape(table, (-1, 6))[:, : 6 if kind == b"RBEP" else 4]


RESTS = {
    "empty matrices": lambda kind, time: frame(kind, time, rows(kind)),
    "no matrices": lambda kind, time: kind + struct.pack(">IdiI", 16, time, 1, 0),
    "no frames": lambda kind, time: b"",
    "other indices": lambda kind, time: frame(kind, time, rows(kind, 2)),
    "another stream": lambda kind, time: frame(kind, time + 0.003, rows(kind, 2), stream=2),
}


def sound_of(frames, split_gaps, tmp_path):
    (tmp_path / "a.sdif").write_bytes(HEADER + b"".join(frames))
    partials = read_sdif(tmp_path / "a.sdif", split_gaps=split_gaps).partials
    return partials, AdditiveSynthesizer(sample_rate=RATE)(partials, RATE)


def level(sound, start, stop):
    return sound[round(start * RATE) : round(stop * RATE)].square().mean().mul(2).sqrt().item()


@both_ways
@pytest.mark.parametrize("rest", RESTS)
@pytest.mark.parametrize("kind", [b"1TRC", b"1HRM", b"RBEP"])
def test_a_rest_between_two_notes_is_silent(kind, rest, split_gaps, tmp_path):
    frames = [
        RESTS[rest](kind, t) if 0.195 < t < 0.795 else frame(kind, t, rows(kind, 1, time=t))
        for t in np.arange(100) / 100
    ]
    partials, sound = sound_of(frames, split_gaps, tmp_path)
    time = torch.arange(RATE).double() / RATE
    envelope = np.interp(time, [0.19, 0.2, 0.79, 0.8, 0.99, 1], [0.5, 0, 0, 0.5, 0.5, 0])
    wanted = torch.from_numpy(envelope) * (2 * torch.pi * 440 * time).cos()
    torch.testing.assert_close(sound, wanted.float(), atol=1e-3, rtol=0)
    assert partials.select(partials.amplitude > 0).num_tracks == 1 + split_gaps


@both_ways
@pytest.mark.parametrize("rest", ["empty matrices", "other indices"])
def test_many_short_rests_are_silent(rest, split_gaps, tmp_path):
    frames = [
        frame(b"1TRC", n / 40, rows(b"1TRC", 1)) if n % 5 < 3 else RESTS[rest](b"1TRC", n / 40)
        for n in range(40)
    ]
    sound = sound_of(frames, split_gaps, tmp_path)[1]
    for start in np.arange(8) / 8:
        assert level(sound, start, start + 0.05) == pytest.approx(0.5, abs=0.01)
        assert level(sound, start + 0.076, start + 0.099) == 0


@both_ways
def test_notes_in_streams_of_their_own_are_not_joined(split_gaps, tmp_path):
    notes = {0: 1, 0.2: 1, 0.8: 2, 1: 2}
    frames = [frame(b"1TRC", t, rows(b"1TRC", 1), stream=stream) for t, stream in notes.items()]
    sound = sound_of(frames, split_gaps, tmp_path)[1]
    assert level(sound, 0.23, 0.77) == 0 and level(sound, 0.8, 1) > 0.49


DENSE = [0, 0.01, 0.02, 0.03, 0.04, 0.05]
GLIDES = {
    "two points": {1: [0, 1]},
    "attack, sustain and release": {1: [0, 0.01, 0.99, 1]},
    "thinned out": {1: [*DENSE, *np.add(DENSE, 0.7), 0.78, 0.82, 0.9, 0.92, 1]},
    "own times": {1: np.linspace(0, 1, 21), 2: np.linspace(0.001, 1, 74)},
}


@both_ways
@pytest.mark.parametrize("glide", GLIDES)
@pytest.mark.parametrize("kind", [b"1TRC", b"RBEP"])
def test_sparse_points_are_no_rest(kind, glide, split_gaps, tmp_path):
    points = sorted((t, index) for index, times in GLIDES[glide].items() for t in times)
    frames = [frame(kind, t, rows(kind, index)) for t, index in points]
    partials, sound = sound_of(frames, split_gaps, tmp_path)
    assert len(partials.track) == len(points) and partials.num_tracks == len(GLIDES[glide])
    assert level(sound, 0, 1) == pytest.approx(0.5, abs=0.001)


def test_our_own_files_keep_their_long_steps(tmp_path):
    time = torch.tensor([*DENSE, *np.add(DENSE, 0.7), 0.4], dtype=torch.float64)
    partials = Partials((time == 0.4).long(), time, torch.ones(13), torch.ones(13))
    write_sdif(tmp_path / "a.sdif", partials)
    torch.testing.assert_close(read_sdif(tmp_path / "a.sdif").partials, partials)


def test_harmonics_beside_tracks_are_not_sounded_twice(tmp_path):
    streams = {b"1TRC": 1, b"1HRM": 2}
    frames = [frame(k, t, rows(k, 1), stream=n) for t in (0, 1) for k, n in streams.items()]
    assert level(sound_of(frames, True, tmp_path)[1], 0, 1) == pytest.approx(0.5, abs=0.001)

from pathlib import Path

import numpy as np
import pytest
import torch

from tests.signals import tone
from timbre_torch.data.note_clip import NoteClip
from timbre_torch.features import note_pitch, note_profile
from timbre_torch.synthetic.augmentation import random_excerpts
from timbre_torch.synthetic.recording import through_lossy_codec
from timbre_torch.tasks.recognizer.augmentation import augment_profiles
from timbre_torch.tasks.recognizer.muon import orthogonalise
from timbre_torch.tasks.recognizer.sampling import sampling_weights
from timbre_torch.tasks.recognizer.training import left_out_notes

SIZES = {
    ("big", "flute"): 100,
    ("big", "oboe"): 100,
    ("small", "flute"): 4,
    ("small", "harp"): 9,
    ("other", "flute"): 25,
}
NOTES = [
    NoteClip(Path(), "", instrument, collection=collection)
    for (collection, instrument), size in SIZES.items()
    for _ in range(size)
]


def sources(mask):
    return {(n.collection, n.instrument) for n, out in zip(NOTES, mask, strict=True) if out}


def test_each_network_but_the_first_leaves_out_a_collection_and_loses_no_instrument():
    folds = [sources(mask) for mask in left_out_notes(NOTES, 3, None)]
    assert folds == [set(), {("other", "flute")}, {("small", "flute")}]
    assert [sources(mask) for mask in left_out_notes(NOTES, 2, ["big"])][1] == {("big", "flute")}
    assert not left_out_notes(NOTES, 1, None).any() and not left_out_notes(NOTES, 3, []).any()


def test_collections_share_an_instruments_draws_by_the_roots_of_their_sizes():
    shares = [part.sum().item() for part in sampling_weights(NOTES).split([*SIZES.values()])]
    flute = 3**0.5 / (10 + 2 + 5)
    assert shares == pytest.approx([10 * flute, 1, 2 * flute, 1, 5 * flute], rel=1e-5)


@pytest.mark.parametrize("shape", [(2, 12, 40), (2, 40, 12)])
def test_muons_step_is_near_the_orthogonal_factor_of_the_svd(shape):
    matrices = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrices, full_matrices=False)
    in_its_basis = left.mT @ orthogonalise(matrices) @ right.mT
    torch.testing.assert_close(in_its_basis, torch.eye(12).expand(2, -1, -1), atol=0.35, rtol=0)


def test_excerpts_have_the_pitch_that_they_claim_and_many_lengths():
    note = tone(300, [0.3, 0.2, 0.1], rate=16000, seconds=1.5) * torch.hann_window(24000) ** 0.3
    cuts = random_excerpts(note, 20, np.random.default_rng(0))
    cents = torch.stack([1200 * (note_pitch(cut, 16000) / (300 * f)).log2() for cut, f in cuts])
    assert (cents.abs() < 40).float().mean() >= 0.7  # in the rest an echo is louder than the note
    seconds = sorted(len(cut) / 16000 for cut, _ in cuts)
    assert seconds[0] < 0.2 and seconds[-1] > 0.7


def test_the_codec_adds_about_the_noise_that_is_asked_for():
    noise = torch.randn(16000, generator=torch.Generator().manual_seed(0))
    snr_db = 20 * (noise.norm() / (through_lossy_codec(noise, 20) - noise).norm()).log10()
    assert 20 <= snr_db <= 24  # overlapping frames average some of it away


def test_one_channel_colours_the_partials_and_the_cepstra():
    note = tone(200, [0.05] * 32, rate=16000)
    notes = note_profile(note.expand(64, -1), 16000)
    moved = augment_profiles(notes, torch.Generator().manual_seed(0))
    change_db = (moved.partials_db - notes.partials_db)[:, 10:30].mean(1)
    tilt_db = change_db[:, :6].mean(1) - change_db[:, 12:30].mean(1)
    first_coefficient = (moved.cepstra - notes.cepstra)[:, 5:15, 1].mean(1)
    assert torch.corrcoef(torch.stack([tilt_db, first_coefficient]))[0, 1] > 0.8

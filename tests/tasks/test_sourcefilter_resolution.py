import pytest
import torch

from timbre_torch.features import PartialEnvelopes
from timbre_torch.models import SourceFilterModel
from timbre_torch.models.sourcefilter.objective import Batch, sufficient_statistics
from timbre_torch.tasks.sourcefilter.scoring import best_resolution, candidate_resolutions


def statistics(model, ripple_db, noise_db, seed):
    """Notes of random pitch, through a filter with 12 resonances an octave."""
    generator, count = torch.Generator().manual_seed(seed), 60
    f0_hz = 200 * 2 ** torch.rand(count, generator=generator)
    octaves = (f0_hz[:, None] * torch.arange(1, 5)).log2()
    partials_db = ripple_db * (24 * torch.pi * octaves).sin() - 10
    partials_db += noise_db * torch.randn(count, 4, generator=generator)
    zeros, lengths = torch.zeros(count, 1), torch.ones(count).long()
    notes = PartialEnvelopes(partials_db[:, None], zeros, zeros.bool(), f0_hz, zeros[:, 0], lengths)
    return sufficient_statistics(
        model, [Batch(0 * lengths, notes, torch.full((count,), torch.nan))]
    )


@pytest.mark.parametrize(("ripple_db", "noise_db", "is_fine"), [(6, 0.5, True), (0, 3, False)])
def test_a_fine_filter_is_chosen_only_for_narrow_resonances(ripple_db, noise_db, is_fine):
    model = SourceFilterModel(["reed"], num_partials=4, max_hz=2000)
    train, validation = (statistics(model, ripple_db, noise_db, seed) for seed in (0, 1))
    chosen = best_resolution(model, candidate_resolutions(None, None), train, validation)
    assert (chosen.filter_octaves < 1 / 12) is is_fine


def test_given_options_are_kept():
    assert candidate_resolutions(None, None)[0] == (1 / 12, 0.3)
    assert candidate_resolutions(0.5, 0) == [(0.5, 0)]
    assert {each.smoothness for each in candidate_resolutions(None, 2)} == {2}

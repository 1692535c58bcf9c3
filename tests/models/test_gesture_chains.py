import itertools

import pytest
import torch
from torch.testing import assert_close

from timbre_torch import InputError
from timbre_torch.features.curves import FRAME_RATE, Contours
from timbre_torch.features.outline import NUM_STEPS, outline
from timbre_torch.models import GestureClassifier, SegmentalClassifier
from timbre_torch.models.segmental.chains import NUM_PRIMITIVES, GestureChains, estimate
from timbre_torch.models.segmental.descriptors import NAMES, Descriptors
from timbre_torch.tasks.segmental.end_to_end import Examples, balanced_rows, start_by_em


def random_chains(generator, **options):
    chains = GestureChains(2, **options).double()
    for parameter in chains.parameters():
        parameter.data = 0.5 * torch.randn(parameter.shape, generator=generator).double()
    shape = 3, NUM_STEPS, len(NAMES)
    values, presence = (
        draw(shape, generator=generator).double() for draw in (torch.randn, torch.rand)
    )
    return chains.requires_grad_(False), Descriptors(values, presence)


def segment_score(chains, gesture, label, primitive, start, steps):
    """De Casteljau's construction and torch's own Gaussian, without its constant."""
    place = ((torch.arange(steps) + 0.5) / steps).double()[:, None]
    first, middle, last = chains.primitives[label, primitive].T
    mean = first.lerp(middle, place).lerp(middle.lerp(last, place), place)
    noise = torch.distributions.Normal(mean, chains.log_noise[label, primitive].exp())
    values, presence = (part[start : start + steps] for part in gesture)
    log_density = noise.log_prob(values) + torch.tensor(2 * torch.pi).double().log() / 2
    return (log_density * presence * chains.log_weights.exp()).sum()


def test_a_class_scores_the_sum_over_every_segmentation():
    chains, batch = random_chains(torch.Generator().manual_seed(0), durations=(9, 12, 15, 24))
    found = chains(batch)
    initial, moves, final, lasting = (
        getattr(chains, f"{name}_logits").log_softmax(-1)
        for name in ("initial", "transition", "final", "duration")
    )
    for row, label in ((0, 1), (2, 0)):
        gesture, scores = (batch.values[row], batch.presence[row]), []
        for cuts in ((24,), (9, 15), (15, 9), (12, 12)):
            for path in itertools.product(range(NUM_PRIMITIVES), repeat=len(cuts)):
                score = initial[label, path[0]] + final[label, path[-1]]
                score += sum(moves[label, a, b] for a, b in itertools.pairwise(path))
                for primitive, start, steps in zip(path, (0, cuts[0]), cuts, strict=False):
                    score += lasting[label, primitive, chains.durations.index(steps)]
                    score += segment_score(chains, gesture, label, primitive, start, steps)
                scores.append(score)
        wanted = torch.stack(scores).logsumexp(0) + chains.class_bias[label]
        assert_close(found[row, label], wanted, atol=1e-4, rtol=0)


def test_em_finds_curved_primitives_and_the_descriptor_that_tells_the_classes_apart():
    generator, labels = torch.Generator().manual_seed(0), torch.arange(80) % 2
    values = 0.3 * torch.randn(80, NUM_STEPS, len(NAMES), generator=generator)
    arch = 2 * ((torch.arange(NUM_STEPS) + 0.5) / NUM_STEPS * 3 * torch.pi).sin()
    values[..., 2] += (1 - 2 * labels[:, None]) * arch
    chains = GestureChains(2)
    estimate(chains, Descriptors(values, torch.ones_like(values)), labels)
    weights = chains.log_weights.exp()
    assert weights.argmax() == 2 and weights.sort().values[-2] < 0.02 * weights[2]
    first, middle, last = chains.primitives[0, :3, 2].T
    bulge = (middle - (first + last) / 2) / 2
    assert_close(bulge, torch.tensor([2.0, -2.0, 2.0]), atol=0.5, rtol=0)  # the prior shrinks


def curves_of(shapes, seconds):
    """`shapes` map the time in seconds to cents."""
    time = torch.arange(round(seconds * FRAME_RATE)) / FRAME_RATE
    cents = 6000 + torch.stack([shape(time) for shape in shapes])
    return Contours(cents, torch.ones_like(cents), torch.full((len(cents),), len(time)))


def fitted(shapes, labels, seconds):
    model = SegmentalClassifier(["a", "b"])
    examples = Examples(outline(curves_of(shapes, seconds)), torch.tensor(labels))
    start_by_em(model.scales, model.chains, examples, torch.Generator().manual_seed(0))
    return model


@pytest.mark.parametrize(("seconds", "cents"), [(0.2, 25), (8, 1500)])
def test_the_scales_come_from_the_training_gestures(seconds, cents):
    def peak(size, at):
        return lambda time: (
            size * cents * torch.minimum(time / at, (seconds - time) / (1 - at)) / seconds
        )

    model = fitted(
        [peak(1, 0.25), peak(0.8, 0.3), peak(1, 0.75), peak(0.8, 0.7)], [0, 0, 1, 1], seconds
    )
    assert model(curves_of([peak(1.3, 0.8), peak(0.6, 0.2)], seconds)).argmax(1).tolist() == [1, 0]


def test_primitives_oscillate_at_the_rates_of_their_classes():
    def vibrato(hz, depth=40):
        return lambda time: depth * (2 * torch.pi * hz * time).sin()

    model = fitted([vibrato(4), vibrato(4.2, 30), vibrato(7), vibrato(7.2, 30)], [0, 0, 1, 1], 2)
    learnt = model.scales.in_units(model.chains.primitives.mean(3))
    assert_close(learnt["pitch rate"].mean(1), torch.tensor([4.1, 7.1]), rtol=0.1, atol=0)
    assert model(curves_of([vibrato(6.6, 50), vibrato(4.4, 25)], 2)).argmax(1).tolist() == [1, 0]


def test_the_segments_tile_the_gesture_and_carry_the_evidence():
    def turn(at, sign):
        return lambda time: sign * 900 * (time - at).clamp_min(0)

    turns = [turn(at, sign) for sign in (1, -1) for at in (0.3, 0.5, 0.7)]
    model, curves = (
        fitted(turns, [0, 0, 0, 1, 1, 1], 1),
        curves_of([turn(0.4, -1), turn(0.6, 1)], 1),
    )
    found = model.explain(curves)
    assert found.label.tolist() == [1, 0] and found.rival.tolist() == [0, 1]
    scores = model.chains(model.scales(outline(curves)))
    assert_close(
        found.evidence.nansum(1), scores.diff().abs()[:, 0], rtol=0.4, atol=0
    )  # the chain has the rest
    for row, count in enumerate(found.lengths):
        assert_close(found.start_seconds[row, 1:count], found.end_seconds[row, : count - 1])
    segments = model.segments(curves, "pitch")
    assert_close(segments.lengths, found.lengths)
    assert_close(segments.values[..., 1].sum(1), torch.ones(2), atol=0.01, rtol=0)
    with pytest.raises(InputError, match="end_to_end"):
        GestureClassifier(["a"]).explain(curves)


def test_rows_are_drawn_evenly_from_each_class():
    labels = torch.tensor([0] * 2 + [1] * 30)
    rows = balanced_rows(labels, 20, torch.Generator().manual_seed(0))
    assert labels[rows].bincount().tolist() == [10, 10] and len(rows.unique()) == 12

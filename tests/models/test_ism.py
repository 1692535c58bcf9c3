import itertools
import zlib

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.fake_device import copies_to_cpu, fake_device
from tests.signals import padded, tone
from timbre_torch import InputError
from timbre_torch.features import harmonics, note_pitch
from timbre_torch.models import EncodedSound, InterpolatingStateBank, InterpolatingStateLayer
from timbre_torch.models import InterpolatingStateModel as ISM
from timbre_torch.models.ism import fitting

METHODS = ["refined", "grouped", "basic"]


def walk(time, size=4, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(time, size, generator=generator, dtype=torch.float64).cumsum(0)


def error(model, features):
    return (model() - features).square().sum().item()


def interpolate(states, times, chosen):
    frames = np.arange(times[-1] + 1)
    return np.stack([np.interp(frames, times, column) for column in states[list(chosen)].T], 1)


def test_output_and_least_squares_equal_their_definitions():
    times, chosen, features = [0, 3, 4, 9, 14], [0, 1, 1, 2, 0], walk(15)
    model = ISM(walk(4, seed=1), times, chosen)
    states = model.states.numpy(force=True)
    assert model().numpy(force=True) == pytest.approx(interpolate(states, times, chosen))
    weights = interpolate(np.eye(4), times, chosen)
    for free, fixed in (([0, 1, 2], [3]), ([1], [0, 2, 3])):
        rest = features.numpy() - weights[:, fixed] @ states[fixed]
        expected = states.copy()
        expected[free] = np.linalg.lstsq(weights[:, free], rest)[0]
        assert model.least_squares(features, free).numpy(force=True) == pytest.approx(expected)
    assert torch.autograd.gradcheck(model.least_squares, features.clone().requires_grad_())


def slow_greedy(features, target):
    """Sections 3.2 and 3.3 with every cost worked out afresh, and torch's least squares."""
    states, nodes = features.clone(), [(t, t) for t in range(len(features))]

    def trial(kept, free=None):
        model = ISM(states, *zip(*kept, strict=True))
        if free:
            model.states.data = model.least_squares(features, list(free)).detach()
        return error(model, features), model.states.detach()

    def without(gone):
        beside = {nodes[n + step][1] for n in gone for step in (-1, 0, 1)}
        return [node for n, node in enumerate(nodes) if n not in gone], beside

    while True:
        alive = {q for _, q in nodes}
        tidyings, reductions = [], []
        for n, (t, q) in list(enumerate(nodes))[1:-1]:
            if sum(q == other for _, other in nodes) > 1:
                tidyings.append(without([n]))
            for moved in (t - 1, t + 1):
                if nodes[n - 1][0] < moved < nodes[n + 1][0]:
                    tidyings.append(([*nodes[:n], (moved, q), *nodes[n + 1 :]], {q}))
        options = [(trial(kept)[0], kept, free) for kept, free in tidyings]
        options = [option for option in options if option[0] < trial(nodes)[0] - 1e-9]
        if not options and len(alive) == target:
            return trial(nodes)[0], [t for t, _ in nodes]
        for k in alive - {nodes[0][1], nodes[-1][1]} if not options else []:
            kept, free = without([n for n, (_, q) in enumerate(nodes) if q == k])
            reductions.append((trial(kept)[0], kept, free))
        for k, other in itertools.combinations(alive, 2) if not options else []:
            kept = [(t, k if q == other else q) for t, q in nodes]
            reductions.append((trial(kept, {k})[0], kept, {k}))
        _, nodes, free = min(options or reductions, key=lambda option: option[0])
        states = trial(nodes, free)[1]


@pytest.mark.parametrize("seed", range(6))
def test_the_kernels_kept_costs_lead_where_fresh_ones_do(seed):
    features = walk(9, 2, seed).sin()
    model = ISM.fit(features, 2, method="basic")
    expected, times = slow_greedy(features, 2)
    assert model.node_times.tolist() == times and error(model, features) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(8))
def test_a_known_model_with_recurring_states_is_recovered(seed):
    random = np.random.default_rng(seed)
    chosen = random.integers(1, 4, 25).cumsum() % 4
    times = np.append(0, random.integers(3, 25, 24).cumsum())
    features = torch.from_numpy(interpolate(random.normal(size=(4, 6)), times, chosen))
    model = ISM.fit(features, 4)
    assert error(model, features) < 1e-12 and model.node_times.tolist() == times.tolist()


@pytest.mark.parametrize("seed", range(4))
def test_the_default_beats_the_papers_search(seed):
    features = walk(150, seed=seed)
    paper, refined = ISM.fit(features, 4, method="grouped"), ISM.fit(features, 4)
    assert paper.states.shape == (4, 4) and error(refined, features) <= error(paper, features)
    assert_close(refined.least_squares(features), refined.states)


def test_the_seed_alone_decides():
    features, before = walk(40).sin(), torch.get_rng_state()
    errors = [error(ISM.fit(features, 8, seed=seed), features) for seed in (0, 0, 1)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-12) and abs(errors[2] - errors[0]) > 1e-6
    assert torch.equal(before, torch.get_rng_state())


def test_prices_caps_and_targets():
    features = walk(120).sin() + walk(120, seed=1) / 10
    free = ISM.fit(features, 4)
    assert free.node_times.diff().max() > 3
    assert ISM.fit(features, 4, max_transition=3).node_times.diff().max() == 3
    assert len(ISM.fit(features, 4, node_price=5).node_times) < len(free.node_times) / 2
    errors = []
    for cap in (2, 5, 20):
        model = ISM.fit(features, 4, max_nodes=cap)
        assert 0.7 * cap <= len(model.node_times) <= cap
        errors.append(error(model, features))
    assert errors == sorted(errors, reverse=True)
    model = ISM.fit(features[:40], target_rms=0.3)
    fewer = ISM.fit(features[:40], len(model.states) - 1)
    assert error(model, features[:40]) <= 0.3**2 * 160 < error(fewer, features[:40])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "grouped"},
        {"node_price": 4.0, "max_transition": 6, "seed": 3},
        {"max_nodes": 5},
        {"target_rms": 0.8},
        {"target_rms": 0.8, "method": "basic"},
    ],
    ids=str,
)
def test_a_batch_equals_its_sequences(options):
    sequences = [walk(time, seed=time).float() for time in (1, 30, 3, 17)]
    sequences[1][12:] = sequences[1][12]  # where many nodes tie
    batch, lengths = padded(sequences)
    models = ISM.fit(batch, 3, lengths=lengths, **options)
    for model, features in zip(models, sequences, strict=True):
        assert_close(model.state_dict(), ISM.fit(features, 3, **options).state_dict())


def test_a_small_memory_budget_changes_nothing(monkeypatch):
    batch = torch.stack([walk(12, seed=seed) for seed in range(3)])
    whole = InterpolatingStateLayer(2)(batch)
    monkeypatch.setenv("TIMBRE_TORCH_BATCH_MB", "0.001")
    assert_close(InterpolatingStateLayer(2)(batch), whole)


def test_the_layer_projects_each_sequence_and_its_gradient():
    sequences = [walk(time, seed=time) for time in (20, 1, 13)]
    batch, lengths = padded(sequences)
    output = InterpolatingStateLayer(3)(batch.requires_grad_(), lengths)
    upstream = walk(60, seed=5).view(3, 20, 4)
    output.backward(upstream)
    for row, features in enumerate(sequences):
        model, size = ISM.fit(features, 3), len(features)
        weights = interpolate(np.eye(3), model.node_times.tolist(), model.node_states.tolist())
        projection = torch.from_numpy(weights @ np.linalg.pinv(weights))
        assert_close(output[row, :size], projection @ features)
        assert_close(batch.grad[row, :size], projection @ upstream[row, :size])
        assert not output[row, size:].any() and not batch.grad[row, size:].any()


def test_the_layers_gradient_equals_finite_differences():
    batch, lengths = padded([walk(8, 2), walk(6, 2, seed=1)])
    layer = InterpolatingStateLayer(2)
    inputs = batch.nan_to_num().requires_grad_(), lengths
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True)
    assert layer(batch.bfloat16(), lengths).dtype == torch.bfloat16


def three_models():
    return {
        "a": ISM(walk(3), [0, 2, 7], [2, 0, 1]),
        "b": ISM(walk(1, seed=1), [0], [0]),
        "c": ISM(walk(2, seed=2), [0, 1, 2, 4], [0, 1, 1, 0]),
    }


def test_a_bank_gives_a_batch_by_names_or_indices():
    models, names = three_models(), ["c", "b", "a", "c"]
    bank = InterpolatingStateBank.of(models)
    values, lengths = bank(names)
    assert lengths.tolist() == [5, 1, 8, 5]
    assert_close(bank(torch.tensor([2, 1, 0, 2])), (values, lengths))
    values.square().sum().backward()
    for name, row, length in zip(names, values, lengths, strict=True):
        parts = (part.numpy() for part in models[name].state_dict().values())
        assert_close(row[:length], torch.from_numpy(interpolate(*parts)))
        assert_close(bank(name), row[:length])
        assert_close(bank[name].state_dict(), models[name].state_dict())
        assert not row[length:].any()
        models[name]().square().sum().backward()
    assert_close(bank.states.grad, torch.cat([model.states.grad for model in models.values()]))


@pytest.mark.parametrize(
    ("notes", "message"),
    [
        (["a", "d"], "unknown note 'd'"),
        ([], r"must be \(batch,\)"),
        (torch.tensor([0, 3]), "from 0 to 2"),
        (torch.tensor([-1]), "from 0 to 2"),
        (torch.tensor([0.5]), "whole numbers"),
    ],
)
def test_a_bank_names_bad_notes(notes, message):
    with pytest.raises(InputError, match=message):
        InterpolatingStateBank.of(three_models())(notes)


def test_a_bank_with_damaged_nodes_is_refused():
    bank = InterpolatingStateBank.of(three_models())
    bank.node_states += 1
    with pytest.raises(InputError, match="node_states"):
        bank("a")


def test_the_fit_and_the_bank_stay_on_the_device(monkeypatch):
    monkeypatch.setattr(fitting, "_MAX_PASSES", 16)  # the fake device is slow
    monkeypatch.setattr(fitting, "_FIRST_PASSES", 1)
    monkeypatch.setattr(fitting, "_LAST_PASSES", 1)
    monkeypatch.setattr(fitting, "_PRICE_STEPS", 2)
    batch, lengths = padded([walk(4, 6), walk(3, 6, seed=1)])
    options = {"lengths": lengths, "max_nodes": 2, "target_rms": 0.1}
    expected = [model() for model in ISM.fit(batch, 2, **options)]
    with fake_device() as device, copies_to_cpu(at_most=4):
        models = ISM.fit(batch.to(device), 2, **options)
        values, _ = InterpolatingStateBank.of(dict(zip("ab", models, strict=True)))(torch.arange(2))
    assert values.device == device
    assert_close(values.cpu(), padded(expected)[0].nan_to_num())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "features",
    [walk(1), walk(2), walk(4), torch.full((50, 3), 1e6), walk(3).repeat_interleave(9, 0)],
)
def test_short_constant_and_repeated_input_is_exact(features, method):
    model = ISM.fit(features, 5, method=method)
    assert_close(model(), features)
    assert len(model.states) <= len(model.node_times) <= len(features)
    assert len(ISM.fit(features, target_rms=0, method=method).states) == len(features.unique(dim=0))


@pytest.mark.parametrize(
    ("features", "options", "message"),
    [
        (torch.zeros(0, 3), {}, "at least one frame"),
        (torch.full((4, 3), torch.nan), {}, "NaN"),
        (padded([walk(3), walk(2)])[0], {}, "NaN or infinite values in sequence 1"),
        (walk(5)[None], {"lengths": [6]}, "lengths must be from 1 to 5"),
        (walk(5), {"max_transition": 0}, "max_transition must be at least 1"),
        (walk(5), {"num_states": 2.5}, "num_states must be a whole number"),
        (walk(5), {"num_states": 0}, "num_states must be at least 1"),
        (walk(5), {"method": "grouped", "max_nodes": 3}, "need the refined"),
    ],
)
def test_bad_input_is_named(features, options, message):
    with pytest.raises(InputError, match=message):
        ISM.fit(features, **options)


@pytest.fixture(scope="module")
def encoded():
    sound = tone(330, [0.3, 0.1, 0.2], seconds=1, vibrato_cents=20) * torch.linspace(1, 0.2, 44100)
    return sound, EncodedSound.encode(sound, 44100, num_states=4)


def test_a_note_comes_back_from_a_small_file(encoded):
    sound, code = encoded
    content = code.to_bytes()
    back = EncodedSound.from_bytes(content)
    assert len(content) < 400 and back.to_bytes() == content
    assert_close(back.model(), code.model(), atol=1 / 16 + 1e-4, rtol=0)
    assert note_pitch(back.synthesise(), 44100).item() == pytest.approx(330, abs=2)
    levels = [
        harmonics(x[:44100], 44100, 330.0, num_partials=3).amplitude[5:-5]
        for x in (sound, back.synthesise())
    ]
    assert_close(*levels, atol=0, rtol=0.1)


def test_damaged_files_are_refused_or_read_whole(encoded):
    content, random = encoded[1].to_bytes(), np.random.default_rng(0)
    for size in range(len(content)):
        with pytest.raises(InputError):
            EncodedSound.from_bytes(content[:size])
    with pytest.raises(InputError, match="format version 2"):
        EncodedSound.from_bytes(b"TISM\2" + content[5:])
    refused = 0
    for _ in range(300):
        body = bytearray(zlib.decompress(content[5:]))
        body[random.integers(25 if random.random() < 0.5 else len(body))] = random.integers(256)
        try:
            assert (
                EncodedSound.from_bytes(content[:5] + zlib.compress(body)).model().isfinite().all()
            )
        except InputError:
            refused += 1
    assert refused > 100

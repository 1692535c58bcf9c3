"""Whole models and results that a release pickled, as `torch.save(model)` does, still answer alike.

With a release on the path, `python tests/compat/test_pickles.py FILE.xz` makes its file.
"""

import lzma
import pickle
import sys
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_leaves

import timbre_torch
from timbre_torch import features, inference, models, tasks

PICKLES = sorted((Path(__file__).parent / "releases").glob("*.pickle.xz"))
RATE, NAMES = 16000, ["a", "b"]
TIME = torch.arange(6000) / RATE
TONE = sum(torch.sin(2 * torch.pi * 300 * k * TIME * (1 + TIME / 20)) / k for k in (1, 2, 3))
TONE = 0.2 * TONE * torch.hann_window(len(TIME))
FRAMES = torch.arange(24.0).view(1, 12, 2).sin()


def hmm(emissions=None, **options):
    return models.HiddenMarkovModel(emissions or models.GaussianEmissions(2, 2), **options)


def classify(model):
    return model.classify(TONE, RATE).softmax(1)


def score(model):
    return model(FRAMES)


def score_counts(model):
    return model((FRAMES > 0).long())


def fits(model):
    before = model(FRAMES)
    model.fit(FRAMES, max_iterations=2)
    return model(FRAMES) > before


def splits_by_group(task):
    return task.collection(timbre_torch.data.NoteDataModule("notes").given).groups


def playable():
    model = models.SourceFilterModel(["a"], num_partials=4)
    models.fit_instrument(model, "a", torch.stack([TONE, TONE.flip(0)]), RATE)
    return model


def play(model):
    return model.render("a", torch.full((1, 20), 300.0), torch.zeros(1, 20)).square().mean().log()


# How to build each with a release's public names, and what to ask it.
CASES = {
    "source-filter": (
        lambda: models.SourceFilterModel(NAMES, num_partials=4),
        lambda model: model.log_likelihood("a", model.analyse(TONE, RATE)) / 1e3,
    ),
    "paper's parts": (
        lambda: models.SourceFilterModel(NAMES, num_partials=4),
        lambda model: len(model.render("a", torch.full((1, 20), 300.0), torch.zeros(1, 20))),
    ),
    "playable": (playable, play),
    "hmm": (hmm, score),
    "hmm to fit": (hmm, fits),
    "full": (lambda: hmm(models.GaussianEmissions(2, 2, covariance="full")), score),
    "tied": (lambda: hmm(models.GaussianEmissions(2, 2, covariance="tied")), score),
    "spherical": (lambda: hmm(models.GaussianEmissions(2, 2, covariance="spherical")), score),
    "autoregressive": (lambda: hmm(models.AutoregressiveEmissions(2, 2)), score),
    "poisson": (lambda: hmm(models.PoissonEmissions(2, 2)), score_counts),
    "bernoulli": (lambda: hmm(models.BernoulliEmissions(2, 2)), score_counts),
    "categorical": (
        lambda: hmm(models.CategoricalEmissions(2, 2)),
        lambda model: model((FRAMES[..., 0] > 0).long()),
    ),
    "durations": (
        lambda: models.ExplicitDurationHMM(models.GaussianEmissions(2, 2), max_duration=4),
        score,
    ),
    "hmm classifier": (lambda: models.HMMClassifier([hmm(), hmm()]), score),
    "timbre": (lambda: models.TimbreClassifier(NAMES), classify),
    "codebook": (lambda: models.Codebook(2, 2), score),
    "ism": (lambda: models.InterpolatingStateModel.fit(FRAMES[0], num_states=2), lambda m: m()),
    "bank": (
        lambda: models.InterpolatingStateBank.of(
            {"a": models.InterpolatingStateModel.fit(FRAMES[0], num_states=2)}
        ),
        lambda bank: bank("a"),
    ),
    "layer": (lambda: models.InterpolatingStateLayer(12), score),
    "encoded": (lambda: models.EncodedSound.encode(TONE, RATE), lambda code: code.model()),
    "segmental": (lambda: models.SegmentalModel(durations=[2, 3]), lambda m: m(FRAMES[..., 0])),
    "two stages": (lambda: models.GestureClassifier(NAMES, num_durations=5), classify),
    "curves": (
        lambda: models.GestureClassifier(NAMES, num_durations=5),
        lambda model: model.analyse(TONE, RATE).pitch_cents[0, 20:40],
    ),
    "end to end": (lambda: models.GestureClassifier(NAMES, method="end_to_end"), classify),
    "recogniser": (lambda: models.InstrumentRecognizer(NAMES, members=1, width=4), classify),
    "version 2": (lambda: models.InstrumentRecognizer(NAMES, version=2, width=4), classify),
    "tracker": (
        models.PartialTracker,
        lambda model: models.track_partials(TONE, RATE, tracker=model).amplitude.max(),
    ),
    "greedy": (
        models.GreedyTracker,
        lambda model: models.track_partials(TONE, RATE, tracker=model).amplitude.max(),
    ),
    "additive": (
        lambda: (models.AdditiveSynthesizer(sample_rate=RATE), models.track_partials(TONE, RATE)),
        lambda pair: pair[0](pair[1]).square().mean(),
    ),
    "harmonic": (
        models.HarmonicSynthesizer,
        lambda model: model(torch.full((1, 4), 300.0), torch.ones(1, 4, 2)).square().mean(),
    ),
    "noise": (lambda: models.FilteredNoiseSynthesizer(), lambda model: model.hop),
    "source-filter task": (lambda: tasks.SourceFilterTask(), lambda task: task.model.num_partials),
    "segmental task": (
        lambda: tasks.SegmentalTask(),
        lambda task: (classify(task.model), splits_by_group(task)),
    ),
    "recogniser task": (
        lambda: tasks.RecognizerTask(members=1, width=4, rooms=3),
        lambda task: (classify(task.model), task.extractor(training=True).rooms),
    ),
}


def records():
    """One of each public named tuple."""
    packages = features, inference, models
    kinds = [getattr(package, name) for package in packages for name in package.__all__]
    return [kind(*range(len(kind._fields))) for kind in kinds if hasattr(kind, "_fields")]


@torch.no_grad()
def answer(name, value):
    return [torch.as_tensor(leaf).double().tolist() for leaf in tree_leaves(CASES[name][1](value))]


def stored(path):
    return pickle.loads(lzma.decompress(path.read_bytes()))


@pytest.mark.parametrize(
    ("path", "name"),
    [(path, name) for path in PICKLES for name in stored(path)["models"]],
    ids=lambda value: getattr(value, "name", value).split(".")[0],
)
def test_a_model_answers_as_it_did(path, name):
    content, wanted = stored(path)["models"][name]
    found = answer(name, pickle.loads(content))
    for own, old in zip(found, wanted, strict=True):
        torch.testing.assert_close(torch.tensor(own), torch.tensor(old), rtol=0.01, atol=0.01)


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: path.name.split(".")[0])
def test_results_come_back_as_public_classes(path):
    found = pickle.loads(stored(path)["records"])
    assert found and {type(each) for each in found} <= {type(each) for each in records()}


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: path.name.split(".")[0])
def test_a_source_filter_model_takes_the_state_of_a_playable_one(path):
    model = pickle.loads(stored(path)["models"]["source-filter"][0])
    assert model.playable is None and model.settings["num_partials"] == 4
    later = models.SourceFilterModel(**model.settings)
    models.fit_instrument(later, [0, 1], torch.stack([TONE, TONE.flip(0)]), RATE)
    model.load_state_dict(later.state_dict())
    torch.testing.assert_close(play(model), play(later))


if __name__ == "__main__":
    pickles = {}
    for name, (build, _) in CASES.items():
        try:
            value = build()
            pickles[name] = pickle.dumps(value), answer(name, value)
        except (AttributeError, TypeError, ValueError) as error:
            print(f"this release has no {name}: {error}")
    everything = {"models": pickles, "records": pickle.dumps(records())}
    Path(sys.argv[1]).write_bytes(lzma.compress(pickle.dumps(everything)))

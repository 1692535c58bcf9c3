import itertools

import pytest
import torch

from timbre_torch.models import InstrumentRecognizer
from timbre_torch.pipelines.identification import timeline
from timbre_torch.pipelines.identification.families import family_of
from timbre_torch.pipelines.identification.hearing import Heard
from timbre_torch.pipelines.identification.verdict import pooled, verdict

NAMES = ["violin", "viola", "cello", "flute", "trumpet", "piano"]


def heard(chances, *, none=0.0, foreign=0.0):
    chances = torch.tensor(chances)
    times, ones = torch.arange(len(chances)).double(), torch.ones(len(chances))
    scores = (chances / chances.sum(1, keepdim=True)).log()
    return Heard(times, times + 1, ones.double(), scores, none * ones, foreign * ones)


@pytest.fixture
def model():
    model = InstrumentRecognizer(NAMES, version=2, members=1, width=4)
    model.least_lead.fill_(1.0)
    return model


@pytest.mark.parametrize(
    ("chances", "doubts", "wanted"),
    [
        ([90, 4, 3, 1, 1, 1], {}, ("violin", 0.9, "strings")),
        ([35, 32, 30, 1, 1, 1], {}, ("strings", 0.97, "strings")),
        ([1, 1, 1, 1, 1, 95], {}, ("piano", 0.95, None)),
        ([20, 16, 16, 16, 16, 16], {}, ("unknown", 0.8, None)),
        ([90, 4, 3, 1, 1, 1], {"foreign": 0.9}, ("unknown", 0.9, None)),
        ([90, 4, 3, 1, 1, 1], {"none": 0.6}, ("none", 0.6, None)),
    ],
)
def test_the_label_is_as_exact_as_is_sure(model, chances, doubts, wanted):
    assert verdict(model, pooled(model, heard([chances], **doubts))) == pytest.approx(wanted)


def test_a_model_of_version_1_always_names_an_instrument():
    model = InstrumentRecognizer(NAMES, members=1, width=4)
    assert verdict(model, pooled(model, heard([[20, 16, 16, 16, 16, 16]]))).label == "violin"


def test_either_versions_state_loads_into_a_model_of_the_default_version():
    note = torch.sin(torch.arange(4000) / 5)
    for version in (1, 2):
        trained = InstrumentRecognizer(NAMES[:2], version=version, members=1, width=4, seed=1)
        fresh = InstrumentRecognizer(NAMES[:2], members=1, width=4)
        fresh.load_state_dict(trained.state_dict())
        assert fresh.classify(note, 16000).equal(trained.classify(note, 16000))


def test_many_alike_notes_do_not_prove_certainty_and_one_has_no_veto(model):
    doubtful = [60, 36, 1, 1, 1, 1]
    assert pooled(model, heard([doubtful] * 100)).probabilities[0] == pytest.approx(0.6)
    assert (
        pooled(model, heard([doubtful] * 30 + [[1e-30, 1, 1, 1, 1, 1]])).probabilities.argmax() == 0
    )


def test_the_timeline_is_the_best_of_all_paths(monkeypatch):
    monkeypatch.setattr(timeline, "_CHANGE_COST", cost := 1.5)
    chances = torch.rand(6, 3, generator=torch.Generator().manual_seed(3)) ** 4 + 0.01
    notes = heard(chances.tolist())

    def score(path):
        changes = sum(a != b for a, b in itertools.pairwise(path))
        return notes.log_probabilities[range(6), path].sum() - cost * changes

    best = max(itertools.product(range(3), repeat=6), key=score)
    assert len(set(best)) > 1 and tuple(timeline.players(notes).tolist()) == best


def test_a_stray_note_changes_no_player_and_a_long_turn_does():
    violin, flute = [90, 2, 2, 2, 2, 2], [2, 2, 2, 90, 2, 2]
    path = timeline.players(heard([violin] * 5 + [flute] + [violin] * 5 + [flute] * 8))
    assert path.tolist() == [0] * 11 + [3] * 8


def test_families_come_from_names_as_libraries_spell_them():
    names = "English Horn", "french-horn", "Bass_Clarinet", "double-bass", "AltoSax", "bright"
    assert [*map(family_of, names)] == ["reeds", "brass", "reeds", "strings", "reeds", None]

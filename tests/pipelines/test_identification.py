import itertools

import pytest
import torch

from timbre_torch.models import InstrumentRecognizer, NoteRecognizer
from timbre_torch.pipelines.identification import decision
from timbre_torch.pipelines.identification.decision import decide_label, family_of, pool_scores
from timbre_torch.pipelines.identification.note_scores import NoteScores

NAMES = ["violin", "viola", "cello", "flute", "trumpet", "piano"]


def scored(chances, *, none=0.0, other=0.0):
    chances = torch.tensor(chances)
    times, ones = torch.arange(len(chances)).double(), torch.ones(len(chances))
    scores = (chances / chances.sum(1, keepdim=True)).log()
    return NoteScores(times, times + 1, ones.double(), scores, none * ones, other * ones)


@pytest.fixture
def model():
    model = NoteRecognizer(NAMES, members=1, width=4)
    model.least_lead.fill_(1.0)
    return model


@pytest.mark.parametrize(
    ("chances", "others", "wanted"),
    [
        ([90, 4, 3, 1, 1, 1], {}, ("violin", 0.9, "strings")),
        ([35, 32, 30, 1, 1, 1], {}, ("strings", 0.97, "strings")),
        ([1, 1, 1, 1, 1, 95], {}, ("piano", 0.95, None)),
        ([20, 16, 16, 16, 16, 16], {}, ("unknown", 0.8, None)),
        ([90, 4, 3, 1, 1, 1], {"other": 0.9}, ("unknown", 0.9, None)),
        ([90, 4, 3, 1, 1, 1], {"none": 0.6}, ("none", 0.6, None)),
    ],
)
def test_the_label_is_as_exact_as_is_sure(model, chances, others, wanted):
    assert decide_label(model, pool_scores(model, scored([chances], **others))) == pytest.approx(
        wanted
    )


def test_a_model_of_version_1_always_names_an_instrument():
    model = InstrumentRecognizer(NAMES, members=1, width=4)
    assert (
        decide_label(model, pool_scores(model, scored([[20, 16, 16, 16, 16, 16]]))).label
        == "violin"
    )


def test_many_alike_notes_do_not_prove_certainty_and_one_has_no_veto(model):
    doubtful = [60, 36, 1, 1, 1, 1]
    assert pool_scores(model, scored([doubtful] * 100)).probabilities[0] == pytest.approx(0.6)
    assert (
        pool_scores(
            model, scored([doubtful] * 30 + [[1e-30, 1, 1, 1, 1, 1]])
        ).probabilities.argmax()
        == 0
    )


def test_the_timeline_is_the_best_of_all_paths(monkeypatch):
    monkeypatch.setattr(decision, "_CHANGE_COST", cost := 1.5)
    chances = torch.rand(6, 3, generator=torch.Generator().manual_seed(3)) ** 4 + 0.01
    notes = scored(chances.tolist())

    def score(path):
        changes = sum(a != b for a, b in itertools.pairwise(path))
        return notes.log_probabilities[range(6), path].sum() - cost * changes

    best = max(itertools.product(range(3), repeat=6), key=score)
    assert len(set(best)) > 1 and tuple(decision.group_by_player(notes).tolist()) == best


def test_a_stray_note_changes_no_player_and_a_long_turn_does():
    violin, flute = [90, 2, 2, 2, 2, 2], [2, 2, 2, 90, 2, 2]
    path = decision.group_by_player(scored([violin] * 5 + [flute] + [violin] * 5 + [flute] * 8))
    assert path.tolist() == [0] * 11 + [3] * 8


def test_families_come_from_names_as_libraries_spell_them():
    names = "English Horn", "french-horn", "Bass_Clarinet", "double-bass", "AltoSax", "bright"
    assert [*map(family_of, names)] == ["reeds", "brass", "reeds", "strings", "reeds", None]

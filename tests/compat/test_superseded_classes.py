"""Programs written for `InstrumentRecognizer` and `GestureClassifier`, given today's models."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import timbre_torch
from timbre_torch import InputError, features
from timbre_torch.models import (
    GestureClassifier,
    InstrumentRecognizer,
    NoteRecognizer,
    SegmentalClassifier,
    TwoStageClassifier,
)
from timbre_torch.models.storage import read_tensors, save

STORED = Path(__file__).parents[1] / "stored"
NAMES = ["flute", "oboe"]
TONE = torch.sin(torch.arange(8000) / 5) * torch.hann_window(8000)


@pytest.mark.parametrize(
    ("folder", "today", "released"),
    [
        ("1/recognizer", InstrumentRecognizer, InstrumentRecognizer),
        ("recognizer/3", NoteRecognizer, InstrumentRecognizer),
        ("1/segmental", TwoStageClassifier, GestureClassifier),
        ("gestures/4", SegmentalClassifier, GestureClassifier),
    ],
)
def test_a_file_loads_as_todays_class_and_is_saved_as_it_was(folder, today, released, tmp_path):
    model = timbre_torch.load(STORED / folder)
    assert type(model) is today and isinstance(model, released)
    save(model, tmp_path / "model.safetensors")
    (tensors, header), (old_tensors, old_header) = (
        read_tensors(each / "model.safetensors", version=4) for each in (tmp_path, STORED / folder)
    )
    assert_close(tensors, old_tensors, rtol=0, atol=0)
    assert all(header[key] == old_header[key] for key in ("model", "format_version"))
    assert timbre_torch.load(tmp_path).settings == model.settings


def test_a_subclass_of_a_released_class_claims_no_other_model():
    own = type("GestureClassifier", (GestureClassifier,), {})
    assert not isinstance(SegmentalClassifier(NAMES), own | InstrumentRecognizer)


def test_todays_recogniser_has_the_released_members():
    model = timbre_torch.pretrained("recognizer")
    opinions = model.opinions(features.note_profile(TONE, 16000))
    assert_close(model.join(opinions), model.recognise(TONE, 16000))
    assert model.version == 2 and model.familiarity(opinions).shape == (1,)
    assert not hasattr(model, "harmonic")


def test_todays_classifiers_of_gestures_have_the_released_members():
    model = timbre_torch.load(STORED / "gestures/4")
    released = GestureClassifier(model.instruments, method="end_to_end")
    released.load_state_dict(model.state_dict())
    curves = model.analyse(TONE, 16000)
    assert_close(
        curves, GestureClassifier.analyse(TONE, 16000, method="end_to_end"), equal_nan=True
    )
    assert_close(model.segments(curves, "pitch"), released.segments(curves, "pitch"))
    assert_close(model.angles(curves, "pitch"), released.angles(curves, "pitch"), equal_nan=True)
    assert len(model.new_classifier("pitch").models) == len(model.classes["pitch"])
    with pytest.raises(InputError, match="end_to_end"):
        TwoStageClassifier(NAMES, num_durations=5).explain(curves)


@pytest.mark.parametrize(
    ("trained", "fresh"),
    [
        (lambda: NoteRecognizer(NAMES, members=1, width=4, seed=1), InstrumentRecognizer),
        (lambda: InstrumentRecognizer(NAMES, members=1, width=4, seed=1), InstrumentRecognizer),
        (lambda: timbre_torch.load(STORED / "gestures/4"), GestureClassifier),
    ],
)
def test_the_state_that_a_task_trains_loads_into_the_released_default(trained, fresh):
    trained = trained()
    fresh = fresh(**trained.settings | ({"seed": 0} if "seed" in trained.settings else {}))
    fresh.load_state_dict(trained.state_dict())
    assert_close(fresh.classify(TONE, 16000), trained.classify(TONE, 16000))

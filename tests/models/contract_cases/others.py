"""The other models."""

import torch

import timbre_torch
from tests.models.contract_cases.case import (
    RATE,
    Case,
    alone,
    classification,
    filled,
    frames,
    method,
    sound,
)
from timbre_torch import models as m
from timbre_torch import pipelines


def source_filter():
    return m.SourceFilterModel(["a"], num_partials=4, max_hz=2000, filter_octaves=1)


def playing(draw, time):
    return {"level_db": -draw(time).abs(), "f0_hz": 200 + draw(), "dynamic": draw().sigmoid()}


def predict(module, lengths, level_db, f0_hz, dynamic):
    return module("a", f0_hz, filled(level_db, 0), level_db < -1, dynamic)


def judged(name):
    def call(module, lengths, waveform):
        return getattr(module, name)("a", module.analyse(waveform, RATE, lengths))

    return Case(sound, call, source_filter)


def fitted(module, lengths, waveform):
    m.fit_source_filter(module, "a", module.analyse(waveform, RATE, lengths))
    return module.source_db.detach(), module.filter_db.detach()


def made_playable(module, lengths, waveform):
    m.fit_instrument(module, "a", waveform, RATE, lengths)
    return module.playable.peak_db, module.playable.spectrum.noise.coefficients["region"].detach()


def shipped():
    return timbre_torch.pretrained("instruments")


def melody(draw, time):
    curves = {"f0_hz": 1500 + 10 * draw(time), "level_db": -20 - draw(time).abs()}
    return curves | {"dynamic": draw().sigmoid(), "gain_db": draw(time)}


def rendered(module, lengths, f0_hz, level_db, **options):
    seed = torch.full_like(lengths, 3)
    return module.render("flute", f0_hz, level_db, lengths, sample_rate=8000, seed=seed, **options)


def keys(draw, time):
    return {"_": draw(time), "f0_hz": 400 + 10 * draw(), "dynamic": draw().sigmoid()}


def shaped(module, lengths, _, f0_hz, dynamic):
    seed = torch.full_like(lengths, 3)
    curves = module.note_curves("flute", f0_hz, lengths / 100, dynamic=dynamic, seed=seed)
    return curves.f0_hz, curves.level_db


def ism(last=3):
    return m.InterpolatingStateModel(torch.eye(2), torch.tensor([0, last]), torch.tensor([0, 1]))


def ramps(draw, time):
    return {"features": torch.linspace(-4, 5, time).abs()[:, None] + draw(time, 2) / 20}


def fit_isms(_, lengths, features):
    models = m.InterpolatingStateModel.fit(features, 2, lengths=lengths)
    return [[model.states.detach()[model.node_states], model.node_times] for model in models]


def encode(waveform, rate):
    return m.EncodedSound.encode(waveform, rate, features="mel", num_states=1).model().detach()


def gestures():
    return m.TwoStageClassifier(["a", "b"], min_seconds=0.02, max_seconds=0.05)


def gesture_chains():
    return m.SegmentalClassifier(["a", "b"])


def explained(module, lengths, waveform):
    return module.explain(module.analyse(waveform, RATE, lengths))


def played(waveform, rate):
    return torch.tensor([note[:3] for note in pipelines.describe_notes(waveform, rate)]).to(
        waveform.device
    )


def recognizer():
    return m.NoteRecognizer(["a", "b"], members=2, width=8)


def with_experts():
    return m.InstrumentRecognizer(["a", "b"], version=2, members=2, width=8, cepstral_weight=0.01)


OTHERS = {
    "SourceFilterModel": Case(playing, predict, source_filter, on_meta=True),
    "SourceFilterModel.log_likelihood": judged("log_likelihood"),
    "SourceFilterModel.loss": judged("loss"),
    "fit_source_filter": Case(sound, fitted, source_filter),
    "fit_instrument": Case(sound, made_playable, source_filter),
    "SourceFilterModel.note_curves": Case(keys, shaped, shipped),
    "SourceFilterModel.render": Case(melody, rendered, shipped),
    "bspline_basis": Case(
        frames(x=[]), lambda _, n, x: m.bspline_basis(filled(x), torch.linspace(-2, 2, 4), 3)
    ),
    "InterpolatingStateModel": Case(frames(_=[]), lambda module, n, _: module(), ism),
    "InterpolatingStateModel.fit": Case(ramps, fit_isms),
    "InterpolatingStateLayer": method(lambda: m.InterpolatingStateLayer(2), example=ramps),
    "InterpolatingStateBank": Case(
        lambda draw, time: {"_": draw(time), "notes": torch.tensor(time % 3 // 2)},
        lambda module, n, _, notes: module(notes),
        lambda: m.InterpolatingStateBank.of({"a": ism(5), "b": ism()}),
    ),
    "EncodedSound.encode": alone(encode),
    "SegmentalModel": method(lambda: m.SegmentalModel(durations=[2, 3]), example=frames(angles=[])),
    "TwoStageClassifier.classify": classification(gestures),
    "SegmentalClassifier.classify": classification(gesture_chains),
    "SegmentalClassifier.forward": classification(gesture_chains),
    "SegmentalClassifier.explain": Case(sound, explained, gesture_chains),
    "describe_notes": alone(played),
    "describe": alone(lambda waveform, rate: pipelines.describe(waveform, rate).loudness_sones),
    "NoteRecognizer.classify": classification(recognizer),
    "InstrumentRecognizer.classify": classification(with_experts),
}

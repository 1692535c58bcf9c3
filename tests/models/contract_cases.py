"""How to call each row of the table in docs/api.md, on two examples of different lengths."""

from collections.abc import Callable
from typing import NamedTuple

import torch

import timbre_torch
from tests.signals import tone
from timbre_torch import audio, features, inference
from timbre_torch import models as m
from timbre_torch.features.frames import length_mask

RATE = 16000


class Case(NamedTuple):
    example: Callable
    """From `draw` and a number of frames to one example's tensors, by the names in the table.

    The first one's length is the example's. All are padded, to make a batch."""
    call: Callable
    """`call(module, lengths, **batch)`, once for the whole batch. Gives tensors, batch first;
    or a list for each example."""
    build: Callable = lambda: None
    on_meta: bool = False
    """Whether no value is read on the host, so that meta tensors will do."""


def frames(**shapes):
    return lambda draw, time: {name: draw(time, *shape) for name, shape in shapes.items()}


def sound(draw, time):
    waveform = tone(2000 / time, [0.3, 0.2, 0.1], rate=RATE, seconds=time / 50, noise=0.01)
    return {"waveform": waveform * (0.2 + torch.hann_window(len(waveform)))}


def analysis(function, **options):
    return Case(sound, lambda _, n, waveform: function(waveform, RATE, n, **options))


def method(build, name="forward", example=None, on_meta=False):
    """For the methods that take a batch, and then its lengths."""

    def call(module, lengths, **batch):
        return getattr(module, name)(*batch.values(), lengths)

    return Case(example or frames(observations=[2]), call, build, on_meta)


def classification(build):
    return Case(sound, lambda module, n, waveform: module.classify(waveform, RATE, n), build)


def alone(function):
    """For what takes one sound."""
    return Case(sound, lambda _, n, waveform: function(waveform[0], RATE))


def filled(x, value=0.5):
    """For what takes no lengths, and works frame by frame."""
    return x.where(~x.isnan(), value)


# Audio and features


def silent_edges(draw, time):
    return {"waveform": torch.nn.functional.pad(sound(draw, time)["waveform"], (300, 300))}


def pitched(draw, time):
    return sound(draw, time) | {"f0_hz": torch.tensor(2000 / time)}


def harmonics(_, lengths, waveform, f0_hz):
    found = features.harmonics(waveform, RATE, f0_hz, lengths, num_partials=3)
    valid = length_mask(found.lengths, found.f0_hz.shape[1])
    return found._replace(f0_hz=found.f0_hz * valid)  # its padding repeats the given pitch


def measured(draw, time):
    return {"amplitude": draw(time, 4).sigmoid(), "f0_hz": 300 + draw(time)}


def envelopes(_, lengths, amplitude, f0_hz):
    zeros = torch.zeros_like(f0_hz[:, 0])
    partials = features.Harmonics(amplitude, amplitude > 0, f0_hz, zeros, lengths, amplitude / 99)
    return features.partial_envelopes(partials)[:-1]


def identified(_, lengths, waveform):
    found = m.identify(waveform, RATE, lengths)
    return [torch.tensor([*own.probabilities.values()]).to(waveform.device) for own in found]


def notes(_, lengths, waveform):
    found = m.find_notes(waveform, RATE, lengths)
    return [torch.tensor(own).to(waveform.device) for own in found]


def measured_noise(_, lengths, waveform):
    noise = features.noise_envelope(waveform, RATE, lengths)
    return noise.density, noise.lengths  # the bands have no batch


ANALYSES = {
    "noise_envelope": Case(sound, measured_noise),
    "track_pitch": analysis(m.track_pitch),
    "find_notes": Case(sound, notes),
    "identify": Case(sound, identified),
    "resample": Case(sound, lambda _, n, waveform: audio.resample(filled(waveform, 0), RATE, 8000)),
    "trim_silence": alone(audio.trim_silence)._replace(example=silent_edges),
    "yin": analysis(features.yin, min_hz=100),
    "note_pitch": analysis(features.note_pitch),
    "mel_levels": analysis(features.mel_levels),
    "loudness": analysis(features.loudness),
    "contours": analysis(features.contours),
    "spectral_peaks": analysis(features.spectral_peaks, max_peaks=3),
    "note_profile": analysis(features.note_profile),
    "harmonics": Case(pitched, harmonics),
    "relative_level": Case(
        frames(amplitude=[3]), lambda _, n, amplitude: features.relative_level(amplitude, n)
    ),
    "release_frames": Case(
        frames(level_db=[]),
        lambda _, n, level_db: features.release_frames(filled(level_db, -torch.inf)),
    ),
    "partial_envelopes": Case(measured, envelopes),
    "angles": Case(frames(curve=[]), lambda _, n, curve: features.angles(curve, 100)),
}


# Inference


def chain_scores(draw, time):
    return {"log_emissions": draw(time, 3), "log_initial": draw(3), "log_transition": draw(3, 3)}


def segment_scores(draw, time):
    return chain_scores(draw, time) | {"log_duration": draw(3, 2), "log_segments": draw(time, 3, 2)}


def program(function, example, **options):
    return Case(example, lambda _, n, **scores: function(**scores, lengths=n, **options))


def sure_paths(_, lengths, **scores):
    """Draws cannot be compared unless one path has nearly all the probability."""
    sharp = {name: 1000 * value for name, value in scores.items()}
    generator = torch.Generator().manual_seed(0)
    return inference.hmm_sample_paths(**sharp, lengths=lengths, generator=generator)


PROGRAMS = {
    name: program(
        getattr(inference, name), chain_scores if name.startswith("hmm") else segment_scores
    )
    for name in inference.__all__
    if name.islower()
} | {
    "hmm_best_paths": program(inference.hmm_best_paths, chain_scores, num_paths=2),
    "hmm_sample_paths": Case(chain_scores, sure_paths),
}


# Hidden Markov models


def chain(kind=m.HiddenMarkovModel, **options):
    return kind(m.GaussianEmissions(3, 2), **options)


def classifier():
    return m.HMMClassifier([chain(), chain(seed=1)])


def partly_known(draw, time):
    states = torch.full((time,), -1).index_fill(0, torch.tensor(2), 1)
    return {"observations": draw(time, 2), "observed": draw(time, 2) > -1, "states": states}


def with_known(name):
    def call(module, lengths, **batch):
        return getattr(module, name)(lengths=lengths, **batch)

    return Case(partly_known, call, chain)


def labelled(draw, time):
    return partly_known(draw, time) | {"labels": torch.tensor(time % 3 // 2)}


def em_step(module, lengths, **batch):
    m.BaumWelch(module, max_iterations=1).repeat(lengths=lengths, **batch)
    return module.state_dict()


HMMS = {
    "HiddenMarkovModel": method(lambda: chain(topology="left-to-right"), on_meta=True),
    "HiddenMarkovModel.posteriors": with_known("posteriors"),
    "HiddenMarkovModel.viterbi": with_known("viterbi"),
    "HiddenMarkovModel.loss": with_known("loss"),
    "ExplicitDurationHMM": method(
        lambda: chain(m.ExplicitDurationHMM, max_duration=3), on_meta=True
    ),
    "HMMClassifier": method(classifier, on_meta=True),
    "HMMClassifier.loss": with_known("loss")._replace(example=labelled, build=classifier),
    "BaumWelch": Case(labelled, em_step, classifier),
    "GaussianEmissions": Case(
        frames(observations=[2]),
        lambda module, n, observations: module(filled(observations)),
        lambda: m.GaussianEmissions(3, 2, num_components=2, covariance="full"),
        on_meta=True,
    ),
    "CategoricalEmissions": Case(
        lambda draw, time: {"symbols": (draw(time) > 0).long(), "observed": draw(time) > -1},
        lambda module, n, symbols, observed: module(symbols, observed),
        lambda: m.CategoricalEmissions(3, 2),
    ),
    "Codebook": Case(
        frames(vectors=[2]),
        lambda module, n, vectors: module(vectors),
        lambda: m.Codebook(2, 2).fit(torch.eye(2)),
        on_meta=True,
    ),
    "TimbreClassifier.classify": classification(lambda: m.TimbreClassifier(["a", "b"])),
}


# Partials and synthesis


def peaks(draw, time):
    hz = torch.tensor([500.0, 1000.0]) + draw(time, 2)
    return {"frequency_hz": hz, "amplitude": 2 + draw(time, 2) / 9}


def track(module, lengths, frequency_hz, amplitude):
    return [list(partials) for partials in module(features.Peaks(frequency_hz, amplitude))]


def chains(draw, time):
    return {"frequency_hz": 500 + draw(4), "amplitude": 2 + draw(4) / 9}


def breakpoints(draw, time):
    values = {"frequency_hz": 400 + draw(time), "amplitude": draw(time), "phase": draw(time)}
    return values | {"time_seconds": torch.arange(time) / 100 + 0.0301}


def filtered_noise(synthesizer, lengths, density):
    band_hz = density.new_tensor([100, 700, 1900])
    return synthesizer(band_hz, density, lengths, seed=torch.full_like(lengths, 7))


def rendered_noise(_, lengths, density):
    noise = features.NoiseEnvelope(density.new_tensor([100, 700, 1900]), density, 0.02, lengths)
    return m.render_noise(noise, 4000, seed=torch.full_like(lengths, 7))


def additive(module, lengths, **fields):
    rows = [{name: x[row, :n] for name, x in fields.items()} for row, n in enumerate(lengths)]
    return module(
        [
            m.Partials(torch.zeros(len(own["phase"]), dtype=torch.long, device="cpu"), **own)
            for own in rows
        ]
    )


def controls(draw, time):
    return {"f0_hz": 200 + draw(time), "amplitude": draw(time, 3)}


PARTIALS = {
    "render_noise": Case(frames(density=[3]), rendered_noise),
    "track_partials": alone(m.track_partials),
    "GreedyTracker": Case(peaks, track, m.GreedyTracker),
    "PartialTracker": Case(peaks, track, m.PartialTracker),
    "PartialTracker.log_odds": Case(
        chains, lambda module, n, **chains: module.log_odds(**chains), m.PartialTracker, True
    ),
    "AdditiveSynthesizer": Case(
        breakpoints, additive, lambda: m.AdditiveSynthesizer(sample_rate=4000)
    ),
    "HarmonicSynthesizer": method(
        lambda: m.HarmonicSynthesizer(sample_rate=4000), example=controls, on_meta=True
    ),
    "FilteredNoiseSynthesizer": Case(
        frames(density=[3]), filtered_noise, lambda: m.FilteredNoiseSynthesizer(sample_rate=4000)
    ),
}


# The other models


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
    return m.GestureClassifier(["a", "b"], min_seconds=0.02, max_seconds=0.05)


def chains():
    return m.GestureClassifier(["a", "b"], method="end_to_end")


def explained(module, lengths, waveform):
    return module.explain(module.analyse(waveform, RATE, lengths))


def played(waveform, rate):
    return torch.tensor([note[:3] for note in m.describe_notes(waveform, rate)]).to(waveform.device)


def recognizer():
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
    "GestureClassifier.classify": classification(gestures),
    "GestureClassifier.forward": classification(chains),
    "GestureClassifier.explain": Case(sound, explained, chains),
    "describe_notes": alone(played),
    "describe": alone(lambda waveform, rate: m.describe(waveform, rate).loudness_sones),
    "InstrumentRecognizer.classify": classification(recognizer),
}

CASES = ANALYSES | PROGRAMS | HMMS | PARTIALS | OTHERS

"""Calls of the public names that the table in docs/api.md leaves out, and no row of it reaches."""

import torch

from tests.models.contract_cases.case import RATE, sound
from tests.models.contract_cases.others import gestures, ism, source_filter
from timbre_torch import audio, data, features, pipelines
from timbre_torch import models as m

WAVEFORM = sound(None, 5)["waveform"]


def glide():
    time = torch.tensor([0.0, 0.02, 0.04, 0.01, 0.03])
    return m.Partials(torch.tensor([0, 0, 0, 1, 1]), time, 400 + 900 * time, 0.5 - time, 9 * time)


def hiss():
    return features.NoiseEnvelope(torch.tensor([200.0, 900.0]), torch.full((5, 2), 0.01), 1 / 64)


def files():
    """In the current folder."""
    audio.write("a.wav", WAVEFORM, RATE)
    audio.read("a.wav", 8000)
    data.write_sdif("a.sdif", glide(), seconds=1 / 16, noise=hiss())
    data.read_sdif("a.sdif")
    data.read_sines_and_noise("a.sdif")


def partials():
    glide().changed(stretch=2.0, semitones=3)
    glide().select(torch.tensor([3, 4]))
    hiss().changed(stretch=2.0, semitones=3)
    m.AdditiveSynthesizer(sample_rate=RATE).residual(glide(), WAVEFORM)
    features.harmonics(WAVEFORM, RATE, 400.0, num_partials=3).pitched()
    features.note_pitch(WAVEFORM.expand(2, -1), RATE, hint_hz=torch.tensor([400.0, torch.nan]))


def source_filters():
    model, dynamic = source_filter(), torch.tensor([0.5, torch.nan])
    notes = model.analyse(WAVEFORM.expand(2, -1), RATE, f0_hz=torch.tensor([400.0, 400.0]))
    model.residuals(torch.tensor([0, 0]), notes, dynamic)


def codes():
    ism().least_squares(torch.arange(8.0).view(4, 2), torch.tensor([1]))
    code = m.EncodedSound(ism(), 8000, 80, torch.full((4,), 440.0))
    m.EncodedSound.from_bytes(code.to_bytes())


def segments():
    model, angles = m.SegmentalModel(torch.eye(2), durations=[2, 3]), torch.eye(2, 7)
    model.posteriors(angles, torch.tensor([7, 5]))
    model.segment(angles, torch.tensor([7, 5])).segments(1)
    pipelines.Description([], [], [], [], angles[0], angles[1]).sentence("pitch")
    gestures().new_classifier("pitch")
    released = m.GestureClassifier(["a", "b"], method="end_to_end", num_durations=2)
    curves = m.GestureClassifier.analyse(WAVEFORM, RATE, method="end_to_end")
    released(curves)
    released.segments(curves, "pitch")


def emissions():
    """Each kind draws some frames, and learns from them."""
    means, halves = torch.tensor([[-2.0], [2.0]]), torch.full((2, 2), 0.5)
    covariances, weights = torch.ones(2, 1), torch.ones(2, 1)
    kinds = [
        m.GaussianEmissions(2, 1).set_parameters(
            means=means, covariances=covariances, weights=weights
        ),
        m.AutoregressiveEmissions(2, 1).set_parameters(
            coefficients=torch.full((2, 1, 1, 1), 0.5), biases=means, covariances=covariances
        ),
        m.CategoricalEmissions(2, 2).set_parameters(probabilities=halves),
        m.BernoulliEmissions(2, 2).set_parameters(probabilities=halves),
        m.PoissonEmissions(2, 1).set_parameters(rates=means + 3),
    ]
    states = torch.arange(12).view(2, 6) // 3 % 2
    for kind in kinds:
        observations = kind.sample(states, torch.Generator().manual_seed(0))
        kind.initialise(observations[0], states[0])
        kind.maximise(kind.statistics(observations, torch.eye(2)[states]))


def hmms():
    def chain(kind=m.HiddenMarkovModel, **options):
        return kind(m.GaussianEmissions(2, 1).set_parameters(means=[[-4], [4]]), **options)

    halves, lengths = torch.full((2, 2), 0.5), torch.tensor([6, 5])
    hmm = chain()
    hmm.set_parameters(initial=halves[0], transition=halves)
    chain(m.ExplicitDurationHMM, max_duration=2).set_parameters(duration=halves)
    observations = hmm.sample(2, 6, generator=torch.Generator().manual_seed(0))[0]
    hmm.log_emissions(observations, lengths)
    hmm.filter(observations, lengths, after=hmm.filter(observations))
    hmm.aic(observations, lengths)
    hmm.bic(observations, lengths)
    hmm.initialise(observations, lengths)
    hmm.fit(observations, lengths, weights=torch.tensor([1.0, 2.0]), max_iterations=1)
    classifier, labels = m.HMMClassifier([chain(), chain()]), torch.tensor([1, 0])
    classifier.initialise(observations, lengths, labels=labels)
    classifier.fit(observations, lengths, labels=labels, max_iterations=1)


BEYOND_THE_TABLE = [files, partials, source_filters, codes, segments, emissions, hmms]

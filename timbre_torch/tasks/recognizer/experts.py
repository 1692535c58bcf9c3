"""Fitting any experts beside the networks, and calibrating the whole."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import at_most
from timbre_torch.data.cache import Features
from timbre_torch.features import Profile
from timbre_torch.models import InstrumentRecognizer, fit_source_filter
from timbre_torch.models.recognizer.channel import envelopes
from timbre_torch.models.recognizer.cues import frame_cues, hmm_cues
from timbre_torch.models.recognizer.model import Opinions
from timbre_torch.models.storage import rebuilt
from timbre_torch.progress import progress_bar
from timbre_torch.report.recognizer import Score
from timbre_torch.tasks.classification import balanced_accuracy, best_log_scale, labels_of
from timbre_torch.tasks.recognizer.augmentation import recoloured
from timbre_torch.tasks.recognizer.notes import SEMITONES, collate
from timbre_torch.tasks.scoring import placed, score_notes

__all__: list[str] = []

_MOST_NOTES, _MOST_IN_ALL = 200, 3000
_EM_ITERATIONS = 5
_FAMILIAR_SHARE = 0.65  # of held-out notes
_CALIBRATION_STRENGTH = 2.0  # another collection also has other instruments and players


def fit_and_calibrate(
    model: InstrumentRecognizer, train: Notes, validation: Notes, rooms: int, seed: int
) -> list[InstrumentRecognizer]:
    """Returns a model that has not heard the `validation` notes, if there are any."""
    first = first_member(model) if validation else model
    fit_experts(first, train, rooms, seed)
    calibrate(first, validation or train, held_out=bool(validation))
    if not validation:
        return []
    model.familiar_from, model.log_sharpness = first.familiar_from, first.log_sharpness
    fit_experts(model, [*train, *validation], rooms, seed)
    return [first]


def first_member(model: InstrumentRecognizer) -> InstrumentRecognizer:
    """An untrained model whose committee is the first network of `model`."""
    single = rebuilt(model, members=1).to(model.pitch_range)
    single.network.load_state_dict({k: v[:1] for k, v in model.network.state_dict().items()})
    return single


def fit_experts(model: InstrumentRecognizer, notes: Notes, rooms: int, seed: int) -> None:
    """EM for each instrument's two HMMs, and least squares for the source-filter model."""
    generator = torch.Generator().manual_seed(seed)
    most = max(1, min(_MOST_NOTES, _MOST_IN_ALL // len(model.instruments)))
    plain: list[tuple[Features, int]] = []
    labels: list[int] = []
    with progress_bar("fitting HMMs", len(model.instruments), "instrument") as bar:
        for label, name in enumerate(model.instruments):
            own = [item for item in notes if item.note.instrument == name]
            octaves = torch.tensor([item.f0_hz for item in own]).log2()
            model.pitch_range[label] = torch.stack(octaves.aminmax())
            features = [item.features() for item in at_most(own, most)]
            copies = collate([(note, copy) for copy in (0, *range(rooms + 1)) for note in features])
            copies = recoloured(placed(copies, model), generator)
            frames = hmm_cues(frame_cues(copies), copies)
            model.harmonic.models[label].fit(*frames, max_iterations=_EM_ITERATIONS, seed=seed)
            keys = ["cepstra.0", *(f"cepstra.{shift:+}" for shift in SEMITONES)]
            rows = [note[key].float() for note in features for key in keys]
            frames = placed((pad_sequence(rows, True), torch.tensor([*map(len, rows)])), model)
            model.cepstral.models[label].fit(*frames, max_iterations=_EM_ITERATIONS, seed=seed)
            plain += [({k: v for k, v in note.items() if k.endswith(".0")}, 0) for note in features]
            labels += [label] * len(features)
            bar.update()
    measured = envelopes(placed(collate(plain), model), model.source_filter.num_partials)
    fit_source_filter(model.source_filter, torch.tensor(labels), measured)


@torch.no_grad()
def calibrate(model: InstrumentRecognizer, notes: Notes, *, held_out: bool) -> None:
    """Find from `notes` what is familiar, and if they are `held_out` how sure to be."""
    notes = at_most(notes, _MOST_IN_ALL)
    own = opinions_of(model, notes)
    model.familiar_from.copy_(own.cepstral.amax(1).quantile(1 - _FAMILIAR_SHARE))
    if not held_out:
        return
    labels = labels_of(notes, model.instruments).to(own.network.device)
    moved = opinions_of(model, notes, moved=True)
    moved = moved._replace(cepstral=torch.full_like(moved.cepstral, -1e6))
    model.log_sharpness.zero_()
    scales = [best_log_scale(model.join(each).log_probabilities, labels) for each in (moved, own)]
    model.log_sharpness.copy_(torch.stack(scales))


def opinions_of(model: InstrumentRecognizer, notes: Notes, *, moved: bool = False) -> Opinions:
    """The experts' scores for `notes`, or for them `moved` to another room and channel."""

    def profiles(some: Notes) -> Profile:
        batch = collate([(item.features(), int(moved)) for item in some])
        generator = torch.Generator().manual_seed(int(some[0].key[:8], 16))
        return recoloured(batch, generator, _CALIBRATION_STRENGTH) if moved else batch

    return Opinions(*placed(score_notes(model.opinions, notes, profiles, model), model))


def score(log_probabilities: Tensor, none_probability: Tensor, labels: Tensor) -> Score:
    """The score of one collection, among the instruments that it has."""
    present = labels.unique()
    predicted = present[log_probabilities.cpu()[:, present].argmax(1)]
    rejected = (none_probability > 0.5).float().mean().item()
    return Score(len(labels), len(present), balanced_accuracy(predicted, labels), rejected)

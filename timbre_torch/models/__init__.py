"""The models, as `nn.Module`s that need neither Lightning nor Hydra."""

from typing import Any

from timbre_torch.compat.moved import MOVED_NAMES, find_moved
from timbre_torch.features.pitch.tracker import TrackedPitch, track_pitch
from timbre_torch.models.bspline import bspline_basis
from timbre_torch.models.codebook import Codebook
from timbre_torch.models.hmm.baum_welch import BaumWelch
from timbre_torch.models.hmm.classifier import HMMClassifier
from timbre_torch.models.hmm.emissions.autoregressive import AutoregressiveEmissions
from timbre_torch.models.hmm.emissions.categorical import CategoricalEmissions
from timbre_torch.models.hmm.emissions.counts import BernoulliEmissions, PoissonEmissions
from timbre_torch.models.hmm.emissions.gaussian import GaussianEmissions
from timbre_torch.models.hmm.explicit_duration import ExplicitDurationHMM
from timbre_torch.models.hmm.model import HiddenMarkovModel
from timbre_torch.models.hmm.streaming import Filtered, FixedLagViterbi
from timbre_torch.models.hmm.timbre import TimbreClassifier
from timbre_torch.models.ism.bank import InterpolatingStateBank
from timbre_torch.models.ism.codec import EncodedSound
from timbre_torch.models.ism.layer import InterpolatingStateLayer
from timbre_torch.models.ism.model import InterpolatingStateModel
from timbre_torch.models.partials.tracker import GreedyTracker, PartialTracker
from timbre_torch.models.recognizer.recognizer import NoteRecognizer, Recognition
from timbre_torch.models.segmental.classifier import Explanation, SegmentalClassifier
from timbre_torch.models.segmental.model import SegmentalModel
from timbre_torch.models.segmental.two_stage import TwoStageClassifier
from timbre_torch.models.sourcefilter.fitting import fit_source_filter
from timbre_torch.models.sourcefilter.instrument import fit_instrument
from timbre_torch.models.sourcefilter.model import SourceFilterModel
from timbre_torch.models.sourcefilter.note_curves import NoteCurves
from timbre_torch.models.synthesis.additive import AdditiveSynthesizer
from timbre_torch.models.synthesis.envelope_noise import render_noise
from timbre_torch.models.synthesis.harmonic import HarmonicSynthesizer
from timbre_torch.models.synthesis.noise import FilteredNoiseSynthesizer
from timbre_torch.models.synthesis.partials import Partials

__all__ = [
    "AdditiveSynthesizer",
    "AutoregressiveEmissions",
    "BaumWelch",
    "BernoulliEmissions",
    "CategoricalEmissions",
    "Codebook",
    "EncodedSound",
    "Explanation",
    "ExplicitDurationHMM",
    "Filtered",
    "FilteredNoiseSynthesizer",
    "FixedLagViterbi",
    "GaussianEmissions",
    "GreedyTracker",
    "HMMClassifier",
    "HarmonicSynthesizer",
    "HiddenMarkovModel",
    "InterpolatingStateBank",
    "InterpolatingStateLayer",
    "InterpolatingStateModel",
    "NoteCurves",
    "NoteRecognizer",
    "PartialTracker",
    "Partials",
    "PoissonEmissions",
    "Recognition",
    "SegmentalClassifier",
    "SegmentalModel",
    "SourceFilterModel",
    "TimbreClassifier",
    "TrackedPitch",
    "TwoStageClassifier",
    "bspline_basis",
    "fit_instrument",
    "fit_source_filter",
    "render_noise",
    "track_pitch",
]
__all__ += MOVED_NAMES["models"]


def __getattr__(name: str) -> Any:
    return find_moved(__name__, name)

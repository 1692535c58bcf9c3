"""`model=segmental`, by either method."""

from typing import Any

from torch import Tensor

from timbre_torch import processes
from timbre_torch.compat.runs import adapt_segmental_task, restore_segmental_task
from timbre_torch.data.analysis import Notes
from timbre_torch.data.batching import Batches, epoch_generator
from timbre_torch.data.cache import FeatureCache
from timbre_torch.data.data_source import DataSource
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.errors import require, require_choice
from timbre_torch.features import Contours
from timbre_torch.models import SegmentalClassifier, TwoStageClassifier
from timbre_torch.progress import print_status
from timbre_torch.report import segmental as report
from timbre_torch.report.page import Outcome
from timbre_torch.synthetic import sketches
from timbre_torch.tasks.classification import ClassifierTask
from timbre_torch.tasks.scoring import move_to_model
from timbre_torch.tasks.segmental.curves import Curves, collate
from timbre_torch.tasks.segmental.end_to_end import EndToEndTraining
from timbre_torch.tasks.segmental.two_stage import TwoStageTraining
from timbre_torch.tasks.task import require_finite

__all__ = ["SegmentalTask"]

_EXAMPLES = 6
_GRADIENT_EPOCHS = {"end_to_end": 12, "two_stage": 0}


class SegmentalTask(ClassifierTask):
    """`model=segmental`: a classifier of the folders of gestures.

    "end_to_end" trains a `SegmentalClassifier`. EM starts each label's segmental model, and
    `train/loss` is the labels' cross-entropy. "two_stage" trains a `TwoStageClassifier`. Its loss
    is minus the segmenters' log-likelihood a frame, and its HMMs are fitted anew before each
    validation. With no `root`, the DataModule gets synthetic sketches.

    Args:
        method: None is "end_to_end", or "two_stage" if one of that method's options is given.
        gradient_epochs: Of Adam. None is 12, or 0 for "two_stage".
        learning_rate: Of Adam.
        primitives, min_seconds, max_seconds, num_durations, noise: For the segmenters of
            "two_stage". None is the default of `TwoStageClassifier`.
        pitch_tracker, smoothing_seconds, pitch_span_cents, loudness_span_sones: Likewise, for its
            curves.
        segment_levels, num_states, variance_floor: Likewise, for its HMMs.
        **architecture: Any others for the classifier, which is `model` after the fit.

    >>> SegmentalTask().model.method, SegmentalTask(num_durations=20).model.method
    ('end_to_end', 'two_stage')
    """

    model: SegmentalClassifier | TwoStageClassifier
    __setstate__ = restore_segmental_task

    def __init__(
        self,
        *,
        method: str | None = None,
        gradient_epochs: int | None = None,
        learning_rate: float = 0.02,
        primitives: list[list[float]] | None = None,
        min_seconds: float | None = None,
        max_seconds: float | None = None,
        num_durations: int | None = None,
        noise: float | None = None,
        smoothing_seconds: float | None = None,
        pitch_span_cents: float | None = None,
        loudness_span_sones: float | None = None,
        segment_levels: bool | None = None,
        num_states: int | None = None,
        variance_floor: float | None = None,
        pitch_tracker: str | None = None,
        **architecture: Any,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        require((gradient_epochs or 0) >= 0, "model.gradient_epochs must not be negative")
        require(learning_rate > 0, f"model.learning_rate must be positive, not {learning_rate}")
        shared = {"method", "gradient_epochs", "learning_rate", *architecture}
        given = {k: v for k, v in self.hparams.items() if k not in shared and v is not None}
        named = ", ".join(f"model.{name}" for name in given)
        require(not given or method != "end_to_end", f"only model.method=two_stage takes {named}")
        self._implied_by = named if method is None else ""
        method = method or ("two_stage" if given else "end_to_end")
        require_choice("method", method, _GRADIENT_EPOCHS)
        self._gradient_epochs, self.synthetic, self.splits_by_group = gradient_epochs, False, True
        kind = SegmentalClassifier if method == "end_to_end" else TwoStageClassifier
        self._adopt(kind(["gesture"], **given, **architecture))

    def collection(self, source: DataSource) -> DataSource:
        source = source._replace(cut=False, correct_octaves=False)  # a gesture is a whole file
        groups = source.groups and self.splits_by_group
        source = source._replace(classifies="gestures", groups=groups)
        self.synthetic = source.root is None
        if not self.synthetic:
            return source
        parent = FeatureCache(source.cache_dir).writable_folder()
        violin = {note.midi or 0: note.path for note in read_collection(None, ["violin"])}
        root = processes.run_once(lambda: sketches.write_sketches(parent, violin, source.seed))
        return source._replace(root=str(root), description=report.SKETCHES)

    def extractor(self, *, training: bool) -> Curves:
        return Curves(self.model.settings.get("pitch_tracker", "hmm"), self.model.method)

    def collate(self, notes: Notes) -> Contours:
        return collate(notes)

    def forward(self, curves: Contours) -> Tensor:
        return self.model(curves)

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        if self._implied_by and processes.rank() == 0:
            print_status(f"the method is two_stage, the only one that takes {self._implied_by}")
        classes = None
        if self.synthetic:  # a label is a slide and a dynamic, and each descriptor is asked for one
            slides, dynamics = zip(*map(str.split, self.data.instruments), strict=True)
            classes = {"pitch": slides, "loudness": dynamics}
        self.model = self._build_model(classes=classes)
        notes = self.data.notes("train")
        self._training: EndToEndTraining | TwoStageTraining
        if isinstance(self.model, SegmentalClassifier):
            self._training = EndToEndTraining(self.model, notes, self.seed)
        else:
            self._training = TwoStageTraining(self.model, notes)
        self._train_only(self._training.trained)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["knows_groups"] = self.splits_by_group

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        adapt_segmental_task(self, checkpoint)
        super().on_load_checkpoint(checkpoint)

    def train_dataloader(self) -> Batches:
        def plan() -> list[Any]:
            return self._training.plan(epoch_generator(self.seed, self.current_epoch))

        return Batches(plan, self._training.batch)

    def configure_optimizers(self) -> Any:
        num_steps = max(1, self.trainer.estimated_stepping_batches)
        return self._training.optimizers(self.learning_rate, num_steps)

    def training_step(self, batch: Any) -> Tensor:
        loss = self._training.loss(batch)
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def on_validation_start(self) -> None:
        if self.trainer.state.fn == "fit":
            self._training.complete()

    def on_fit_end(self) -> None:
        super().on_fit_end()
        require_finite(self._training.trained.parameters(), self.learning_rate)
        self._training.complete()
        self._calibrate()

    def outcome(self) -> Outcome:
        notes = self.predictions.notes if self.predictions else []
        shown = list({item.note.instrument: item for item in notes}.values())[:_EXAMPLES]
        curves = move_to_model(self.collate(shown), self.model) if shown else None
        return report.outcome(self.model, self.predictions, shown, curves, synthetic=self.synthetic)

    def _adopt(self, model: SegmentalClassifier | TwoStageClassifier) -> None:
        """Take an untrained `model`, and fill in the options that its method decides."""
        self.model, epochs = model, self._gradient_epochs
        epochs = _GRADIENT_EPOCHS[model.method] if epochs is None else epochs
        self.epochs = max(1, epochs)
        self.learning_rate = self.hparams["learning_rate"] if epochs else 0.0
        self.hparams.update(method=model.method, gradient_epochs=epochs)
        if model.method == "two_stage":
            self.hparams.update({k: v for k, v in model.settings.items() if k in self.hparams})

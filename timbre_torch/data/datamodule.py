"""The DataModule: collections of notes for Lightning's Trainer."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from timbre_torch import audio, processes
from timbre_torch.arguments import to_builtin, unwrap_numpy_scalars
from timbre_torch.data.analysis import AnalysedNote, Extractor, Notes, Readable
from timbre_torch.data.cache import Features
from timbre_torch.data.data_source import DataSource
from timbre_torch.data.note_clip import read_note
from timbre_torch.data.preparation import Corpus, prepare_corpus
from timbre_torch.data.stored_splits import StoredNote
from timbre_torch.errors import InputError, require, require_choice, require_positive
from timbre_torch.files import PathLike
from timbre_torch.progress import print_status

__all__ = ["NoteBatch", "NoteDataModule"]

_SPLITS = ("test", "all", "train", "validation")


class NoteBatch(NamedTuple):
    """Notes as a `NoteDataModule` gives them to a model of your own.

    Attributes:
        waveform: (batch, samples), trimmed of silence and padded with zeros.
        lengths: (batch,), in samples.
        labels: (batch,), numbers into the module's `instruments`.
        midi: (batch,), the named pitch, or for a note cut from a recording the measured one if
            there is no other; NaN where there is none.
        dynamic: (batch,), from 1/8 for ppp to 1 for fff; NaN where there is none.

    >>> data = NoteDataModule(instruments=["oboe"], sample_rate=8000, max_seconds=0.5, batch_size=2)
    >>> data.setup("fit")
    >>> batch = next(iter(data.train_dataloader()))
    >>> batch.waveform.shape, batch.lengths, batch.labels
    (torch.Size([2, 4000]), tensor([4000, 4000]), tensor([0, 0]))
    """

    waveform: Tensor
    lengths: Tensor
    labels: Tensor
    midi: Tensor
    dynamic: Tensor


@runtime_checkable
class FeatureTask(Protocol):
    """One of our tasks: it names the features to cache, and draws its own batches of them."""

    generalises: bool
    """False if its model takes notes of any instrument, and holds none out."""

    def collection(self, source: DataSource) -> DataSource: ...
    def extractor(self, *, training: bool) -> Extractor: ...


class NoteDataModule(LightningDataModule):
    """Finds the notes of a collection, cuts recordings into notes, splits them and batches them.

    One of our tasks gets its own features, through the cache. Any other LightningModule gets a
    `NoteBatch` of waveforms. Files that cannot be used are skipped, and named on stderr.

    Args:
        root: A folder, a manifest or a sound file, or a list of them. None is the demo notes.
        instruments: The instruments to keep. None keeps all.
        test_fraction: Of the pitches or recordings, where the collection gives no split.
        validation_fraction: Of the training pitches or recordings.
        cut: Whether a file that holds several notes is cut into them.
        note_tables: Whether `NAME.notes.csv` beside a file gives its cuts.
        correct_octaves: Whether to rename the notes of an instrument whose middle C is not C4.
        libraries: Whether folders are read as sample libraries. False takes the top folders as the
            classes, and leaves nothing out.
        groups: Whether gestures are split by speaker, instrument, sub-collection or a manifest's
            `group`. Only a `SegmentalTask` has gestures.
        cache_dir: For features. None is `~/.cache/timbre_torch/features`.
        split: What the test loop scores: "test", "all", "train" or "validation".
        seed: For the split, and for a task's training.
        sample_rate: Of the waveforms, in Hz.
        max_seconds: Longer waveforms are cut to this.
        batch_size, num_workers: Of the waveforms' loaders.

    Attributes:
        instruments: After `setup`, the sorted names that the labels number.

    >>> data = NoteDataModule(instruments=["flute", "oboe"], sample_rate=16000, max_seconds=0.5)
    >>> data.setup("fit")
    >>> data.instruments
    ['flute', 'oboe']
    >>> next(iter(data.train_dataloader())).waveform.shape[1]
    8000
    >>> len(data.notes("all")), len(data.val_dataloader()), len(data.test_dataloader())
    (16, 1, 1)
    """

    corpus: Corpus
    instruments: list[str]

    @unwrap_numpy_scalars
    def __init__(
        self,
        root: PathLike | Sequence[PathLike] | None = None,
        *,
        instruments: Sequence[str] | None = None,
        test_fraction: float = 0.25,
        validation_fraction: float = 0.15,
        cut: bool = True,
        note_tables: bool = True,
        correct_octaves: bool = True,
        libraries: bool = True,
        groups: bool = True,
        cache_dir: PathLike | None = None,
        split: str = "test",
        seed: int = 0,
        sample_rate: int = 22050,
        max_seconds: float | None = None,
        batch_size: int = 32,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        require_choice("data.split", split, _SPLITS)
        require(0 <= seed < 2**32, f"seed must be from 0 to {2**32 - 1}, not {seed}")
        require_positive(sample_rate=sample_rate, max_seconds=max_seconds, batch_size=batch_size)
        names = [instruments] if isinstance(instruments, str) else instruments
        self.given = self.source = DataSource(
            None if root is None else _absolute_roots(root),
            None if names is None else list(to_builtin(names)),
            test_fraction,
            validation_fraction,
            None if cache_dir is None else os.fspath(cache_dir),
            seed,
            cut=cut,
            note_tables=note_tables,
            correct_octaves=correct_octaves,
            libraries=libraries,
            groups=groups,
        )
        self.stored_notes: Sequence[StoredNote] = ()  # a run's cuts and splits, to keep
        self.split, self.sample_rate, self.max_seconds = split, sample_rate, max_seconds
        self.batch_size, self.num_workers = batch_size, num_workers
        self._task: Any = None
        self._holds_every_split = False
        self._told: set[str] = set()

    def setup(self, stage: str) -> None:
        """Split and analyse the notes. To test a trained task, only `split` is analysed.

        Args:
            stage: "fit", "validate" or "test". A Trainer calls this itself.
        """
        module = self.trainer and self.trainer.lightning_module
        task: Any = module if isinstance(module, FeatureTask) else None
        # A task's fit may add instruments, which its earlier validation has left out.
        if self._holds_every_split and task is self._task and not (task and stage == "fit"):
            return
        self._task, self._holds_every_split = task, False
        for_batches = self.given._replace(classifies="instruments")  # a `NoteBatch` has labels
        self.source = task.collection(self.given) if task else for_batches
        generalises = task is None or task.generalises
        trained = task is not None and generalises and stage != "fit"
        every_split = stage != "test" or task is None
        self.corpus = self._prepare(task.model.instruments if trained else None, every_split)
        if generalises and not trained and self.notes("train"):
            self.corpus.leave_out_untrained()
        self.corpus.warn()
        self.instruments = sorted({item.note.instrument for item in self.corpus.notes})
        if stage == "fit" and generalises and not self.notes("train"):
            raise InputError(f"{self.source.describe()} has no usable note in its train split")
        self._holds_every_split = every_split

    def _set_up_again(self, stage: str) -> None:
        """For a task whose features have changed with the checkpoint that it has loaded."""
        self._holds_every_split = False
        self.setup(stage)

    def notes(self, split: str) -> Notes:
        """List the usable notes, after `setup`.

        Args:
            split: "train", "validation", "test" or "all".

        Returns:
            An entry for each note, whose `note` has its `path`, `instrument` and `midi`.
        """
        return self.corpus.notes if split == "all" else self.corpus.split(split)

    def train_dataloader(self) -> Any:
        """The training notes, shuffled."""
        return self._task.train_dataloader() if self._task else self._loader("train", shuffle=True)

    def val_dataloader(self) -> Any:
        """The validation notes."""
        return self._task.val_dataloader() if self._task else self._loader("validation")

    def test_dataloader(self) -> Any:
        """The notes of `split`."""
        return self._task.test_dataloader() if self._task else self._loader(self.split)

    def _prepare(self, known: Collection[str] | None, every_split: bool) -> Corpus:
        task = self._task
        device = self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
        prepare = partial(
            prepare_corpus,
            self.source,
            device=device,
            known=known,
            stored=self.stored_notes,
            tell=self._tell_once,
        )
        if task is None:
            samples = _Samples(self.sample_rate, self.max_seconds)
            return prepare(Readable(), training_extractor=Readable(), cut_extractor=samples)
        scoring = task.extractor(training=False)
        if not every_split:
            return prepare(scoring, split=self.split)
        return prepare(scoring, training_extractor=task.extractor(training=True))

    def _tell_once(self, line: str) -> None:
        if processes.rank() == 0 and line not in self._told:
            self._told.add(line)
            print_status(line)

    def _loader(self, split: str, *, shuffle: bool = False) -> DataLoader:
        """Of waveforms, for a module that is not one of our tasks."""
        notes: Any = self.notes(split)
        collate = partial(_collate, self.instruments, _Samples(self.sample_rate, self.max_seconds))
        return DataLoader(
            notes,
            self.batch_size,
            shuffle,
            num_workers=self.num_workers,
            collate_fn=collate,
            generator=torch.Generator().manual_seed(self.source.seed),
        )


@dataclass(frozen=True)
class _Samples:
    """An extractor of waveforms as a `NoteBatch` has them.

    Those of cut notes are cached, so that a loader does not decode a whole recording for each.
    """

    sample_rate: int
    max_seconds: float | None

    def __call__(
        self, waveform: Tensor, sample_rate: int, lengths: Tensor, hint_hz: Tensor
    ) -> Sequence[Features | str]:
        rows = zip(waveform, lengths.tolist(), strict=True)
        return [{"waveform": self._resample_and_crop(row[:end], sample_rate)} for row, end in rows]

    def read(self, item: AnalysedNote) -> Tensor:
        """One note's waveform (samples,)."""
        if item.note.cut_by:
            return item.features()["waveform"]
        return self._resample_and_crop(*read_note(item.note))

    def _resample_and_crop(self, waveform: Tensor, sample_rate: int) -> Tensor:
        end = None if self.max_seconds is None else round(self.max_seconds * self.sample_rate)
        return audio.resample(waveform, sample_rate, self.sample_rate)[:end]


def _collate(names: list[str], samples: _Samples, items: Notes) -> NoteBatch:
    """A batch of `items`, whose labels number `names`."""
    notes, waveforms = [item.note for item in items], [samples.read(item) for item in items]
    return NoteBatch(
        pad_sequence(waveforms, batch_first=True),
        torch.tensor([len(waveform) for waveform in waveforms]),
        torch.tensor([names.index(note.instrument) for note in notes]),
        torch.tensor([torch.nan if note.midi is None else float(note.midi) for note in notes]),
        torch.tensor([torch.nan if note.dynamic is None else note.dynamic for note in notes]),
    )


def _absolute_roots(root: Any) -> str | list[str]:
    roots = root if isinstance(root, Sequence) and not isinstance(root, str) else [root]
    require(roots and "" not in roots, "data.root is blank")
    for each in roots:
        require(isinstance(each, str | os.PathLike), f"data.root must be a path, not {each!r}")
    paths = [str(Path(each).expanduser().absolute()) for each in roots]
    return paths if len(paths) > 1 else paths[0]

"""The recogniser inside its own collections, and across to others."""

from dataclasses import dataclass

from timbre_torch.data.data_source import collection_name
from timbre_torch.data.finding.collection import read_collection
from timbre_torch.data.preparation import prepare_corpus
from timbre_torch.report import recognizer as report
from timbre_torch.report.page import Outcome
from timbre_torch.runs.run import Experiment
from timbre_torch.tasks import RecognizerTask
from timbre_torch.tasks.classification import labels_of
from timbre_torch.tasks.recognizer.task import score_collection
from timbre_torch.tasks.scoring import score_notes

__all__: list[str] = []


@dataclass
class AcrossCollections(Experiment):
    """Score the `unseen_roots` that share instruments with the model; by default the demo notes."""

    unseen_roots: list[str] | None = None

    def before_training(self) -> None:
        for root in self.unseen_roots or []:
            read_collection(root)

    def after_training(self, task: RecognizerTask) -> Outcome:
        model, source, across = task.model, task.data.source, {}
        default: list[str | None] = [] if source.root is None else [None]
        known = {name.casefold() for name in model.instruments}
        for root in default if self.unseen_roots is None else self.unseen_roots:
            if len(known & {note.instrument.casefold() for note in read_collection(root)}) > 1:
                other = source._replace(root=root, instruments=None)
                extractor = task.extractor(training=False)
                notes = prepare_corpus(other, extractor, task.device, known=model.instruments).notes
                scores, none = score_notes(model, notes, task.collate, model)
                labels = labels_of(notes, model.instruments)
                across[collection_name(root)] = score_collection(scores, none, labels)
        metrics = {f"unseen/{k}/balanced_accuracy": v.balanced_accuracy for k, v in across.items()}
        for name, score in task.by_left_out.items():
            metrics[f"left_out/{name}/balanced_accuracy"] = score.balanced_accuracy
        tables = report.collections(_test_scores(task), across, {})
        return Outcome(metrics=metrics) + tables + report.left_out(task.by_left_out)

    def after_evaluation(self, task: RecognizerTask, stored: dict[str, float]) -> Outcome:
        inside = {}
        if "test/balanced_accuracy" in stored:
            notes, candidates = (int(stored.get(f"test/{k}", 0)) for k in ("notes", "candidates"))
            figures = stored["test/balanced_accuracy"], stored.get("test/rejected")
            inside["the run's own"] = report.Score(notes, candidates, *figures)
        return report.collections(inside, {}, _test_scores(task))


def _test_scores(task: RecognizerTask) -> dict[str, report.Score]:
    only = collection_name(task.data.source.roots()[0])  # a single collection's notes name none
    return {name or only: score for name, score in task.by_collection.items()}

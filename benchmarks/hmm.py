"""The figures of docs/evaluation/hmm.md: python -m benchmarks.hmm."""

import tempfile
from pathlib import Path

from benchmarks.command import corpora, run

_RUNS = {
    "default": ["model=hmm"],
    "default, EM alone": ["model=hmm", "model.gradient_epochs=0"],
    "paper, one codebook": ["experiment=paper_hmm"],
    "paper, a codebook each": ["experiment=paper_hmm", "model.emissions=codebooks"],
}


def recognition(folder: Path) -> None:
    """Accuracy, time and memory on Philharmonia."""
    for name, options in _RUNS.items():
        result = run("train", folder / name, f"data.root={corpora() / 'philharmonia'}", *options)
        keys = [f"test/{each}/accuracy" for each in ("violin", "flute", "trumpet")]
        keys += ["test/balanced_accuracy", "validation/balanced_accuracy"]
        print(name, result.cost(), {key: round(result.metrics[key], 3) for key in keys})
    iowa = (
        f"data.root={corpora() / 'iowa'}",
        "data.instruments=[clarinet,flute,oboe,trumpet,violin]",
    )
    result = run("evaluate", folder / "iowa", f"run={folder / 'default'}", *iowa)
    print(f"default on iowa: {result.metrics['test/balanced_accuracy']:.3f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        recognition(Path(scratch))

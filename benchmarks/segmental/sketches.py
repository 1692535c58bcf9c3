"""The paper's two tasks, on the synthetic sketches."""

from pathlib import Path

from benchmarks.command import run


def rounds(folder: Path) -> None:
    """The rounds of each method, and its test on the six labels that join both tasks."""
    for options in (
        ["model=segmental"],
        ["model=segmental", "model.method=two_stage"],
        ["experiment=paper_segmental"],
    ):
        metrics = run("train", folder / str(len(list(folder.iterdir()))), *options).metrics
        shown = {k: v for k, v in metrics.items() if k.startswith(("rounds/", "test/balanced"))}
        print(options, {name: round(value, 3) for name, value in shown.items()}, flush=True)

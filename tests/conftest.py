import gc
import os
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure

from tests.signals import write_collection
from timbre_torch.cli.main import main
from timbre_torch.kernels.cpu import jit

# Their reports are built but not rendered, which takes seconds. The tests in cli/ render each one.
UNDRAWN = "data/", "runs/", "stored/", "tasks/", "test_docs.py"
# These start processes, build GPU kernels or make whole runs whose parts other tests cover.
LONG = (
    "cli/test_check_gpu.py",
    "cli/test_console.py::test_a_run_bears_names",
    "cli/test_faults.py::test_a_killed_run",
    "cli/test_faults.py::test_every_model_bears",
    "cli/test_hmm.py::test_the_papers_system",
    "cli/test_options.py::test_imports_stay_light",
    "cli/test_processes.py::test_two_processes",
    "cli/test_sourcefilter.py::test_the_papers_experiment",
    "inference/test_gpu.py::test_each_kernel_compiles",
    "inference/test_gpu.py::test_the_fused_kernels",
)
# Tests of every layer that start no process, and take little time once the kernels are compiled.
QUICK = (
    "audio/",
    "cli/test_notes.py",
    "data/finding/test_collection.py",
    "data/finding/test_manifests.py",
    "data/finding/test_names.py",
    "data/test_splits.py",
    "features/test_harmonic.py",
    "features/test_mel.py",
    "formats/",
    "inference/test_hmm.py",
    "models/hmm/test_emissions.py",
    "models/test_sourcefilter.py",
    "models/test_storage.py",
    "models/synthesis/test_oscillators.py",
    "test_arguments.py",
)


def pytest_configure():
    # With torch loaded, each full collection of garbage has a million objects to look at.
    gc.set_threshold(50_000, 20, 20)
    if workers := os.environ.get("PYTEST_XDIST_WORKER_COUNT"):
        threads = max(1, torch.get_num_threads() // int(workers))
        torch.set_num_threads(threads)
        os.environ["OMP_NUM_THREADS"] = str(threads)  # for the processes that tests start


def is_among(item, beginnings):
    return item.nodeid.removeprefix("tests/").startswith(beginnings)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if is_among(item, QUICK) and not item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.quick)
        if is_among(item, LONG):
            item.add_marker(pytest.mark.long)


@pytest.fixture(autouse=True)
def undrawn_figures(request, monkeypatch):
    if is_among(request.node, UNDRAWN):
        monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


@pytest.fixture(autouse=True)
def quiet_compiling(monkeypatch):
    """What a test finds on stderr must not depend on which kernels are cached."""
    monkeypatch.setattr(jit, "announce_compiling", lambda: None)


@pytest.fixture(scope="session")
def corpora():
    """The folder of real recordings, which are not part of the project."""
    folder = os.environ.get("TIMBRE_TORCH_CORPORA")
    if not folder:
        pytest.skip("TIMBRE_TORCH_CORPORA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def notes(tmp_path_factory):
    return write_collection(tmp_path_factory.mktemp("data") / "nötes #1, [a]")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep features out of the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def cli(capsys):
    """Run `timbre-torch` in this process, check its exit code, and give what it printed."""

    def run(*arguments, code=0):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        output = capsys.readouterr()
        assert status == code, output.err
        return output

    return run

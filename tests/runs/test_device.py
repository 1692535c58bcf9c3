"""Whole runs on a device that is as strict as CUDA."""

import json

import pytest
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from tests.fake_device import fake_device
from tests.signals import write_collection

MODELS = {
    "sourcefilter": "model.num_partials=4 trainer.max_epochs=1 "
    "model.grid={level_segments:[2],filter_octaves:[1],folds:2}",
    "hmm": "model.em_iterations=1 model.gradient_epochs=1 model.max_transposition=0",
    "ism": "model.num_states=2 trainer.max_epochs=1",
    "segmental": "model.gradient_epochs=1 model.num_rounds=1",
    "partials": "model.num_scenes=1 model.test_scenes=1 model.epochs=1 model.refinements=0",
    "recognizer": "model.epochs=1 model.members=1 model.width=8 model.rooms=1 "
    "model.excerpts=1 model.unseen_roots=[]",
}
SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in list(MODELS)[2:]]


@pytest.mark.parametrize("model", ["sourcefilter", "hmm", *SLOW])
def test_a_run_mixes_no_devices_and_scores_as_on_the_cpu(model, cli, tmp_path, monkeypatch):
    notes = write_collection(tmp_path / "notes", pitches=range(60, 65))
    options = f"model={model}", *MODELS[model].split(), f"data.root={notes}"
    with fake_device() as device, monkeypatch.context() as patch:
        patch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
        patch.setattr(SingleDeviceStrategy, "root_device", device)
        cli("train", *options, f"output_dir={tmp_path / 'run'}")
    cli("evaluate", f"run={tmp_path / 'run'}", f"output_dir={tmp_path / 'cpu'}")
    found, wanted = (
        json.loads((tmp_path / f / "metrics.json").read_text()) for f in ("run", "cpu")
    )
    assert {key: found[key] for key in wanted} == pytest.approx(wanted, rel=0.03, abs=1e-3)

"""Loggers, callbacks and the Trainer's own options, from the command line."""

import csv
import json

import pytest
import torch
import yaml
from torch.testing import assert_close

import timbre_torch

PLUGINS = "tests.runs.plugins"
WATCH = f"+callbacks.watch._target_={PLUGINS}.Watcher"
MODELS = {
    "sourcefilter": "model.num_partials=6 trainer.max_epochs=5",
    "hmm": "model.em_iterations=0 model.gradient_epochs=5 model.max_transposition=0",
    "ism": "model.num_states=2 model.compare_methods=[]",
    "segmental": "model.gradient_epochs=5 model.num_rounds=0",
    "partials": "model.num_scenes=1 model.test_scenes=1 model.epochs=5 model.refinements=0",
    "recognizer": "model.epochs=5 model.members=1 model.width=8 model.rooms=1 "
    "model.excerpts=1 model.unseen_roots=[]",
}


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def logged(folder, name):
    (path,) = folder.rglob("metrics.csv")
    return [float(row[name]) for row in csv.DictReader(path.open()) if row[name]]


@pytest.mark.parametrize("model", MODELS)
def test_every_model_logs_stops_early_clips_and_trains_in_double(model, train, seen, tmp_path):
    stopping = "callbacks.early_stopping.patience=1", "callbacks.early_stopping.min_delta=1e9"
    trainer = "+trainer.gradient_clip_val=1e-3", "+trainer.precision=64-true"
    own = f"model={model}", *MODELS[model].split(), "data.instruments=null"
    train(*own, "logger=csv", "callbacks=early_stopping", *stopping, WATCH, *trainer)
    run = tmp_path / "run"
    assert len(logged(run, "train/loss")) in (2, 3)  # the run's summary may repeat the last
    assert logged(run, "validation/loss")[-1] == metrics(run)["validation/loss"]
    assert max(logged(run, "epoch")) <= 2 and logged(run, "test/notes") == [6]
    assert seen[0].dtype == torch.float64 and max(step.norm() for step in seen) <= 1.001e-3
    stored = timbre_torch.load(run)
    assert torch.float64 not in {value.dtype for value in stored.state_dict().values()}
    assert model != "ism" or len(stored.names) == 24


def test_a_run_that_stopped_early_resumes_to_its_report(train, tmp_path):
    options = "callbacks=early_stopping", "callbacks.early_stopping.min_delta=1e9"
    train(*options)
    first = timbre_torch.load(tmp_path / "run").state_dict()
    (tmp_path / "run/metrics.json").unlink()
    assert "resuming" in train(*options).err
    assert_close(timbre_torch.load(tmp_path / "run").state_dict(), first)
    assert metrics(tmp_path / "run")["train/epochs"] == 4


def test_tensorboard_gets_the_curves_and_evaluation_logs_too(train, cli, tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    train("logger=tensorboard", "trainer.max_epochs=3", "+trainer.precision=bf16-mixed")
    reader = events.EventAccumulator(str(tmp_path / "run/logs/tensorboard/version_0")).Reload()
    losses = [event.value for event in reader.Scalars("train/loss")]
    assert len(losses) == 3 and losses[-1] == metrics(tmp_path / "run")["train/cost"] < losses[0]
    cli("evaluate", f"run={tmp_path / 'run'}", "logger=csv", f"output_dir={tmp_path / 'again'}")
    error = metrics(tmp_path / "run")["test/rms_db"]
    assert logged(tmp_path / "again", "test/rms_db")[0] == pytest.approx(error, abs=0.05)


def test_a_test_loop_with_no_batches_scores_nothing(train, cli, tmp_path):
    train("model.mode=solve")
    options = "+trainer.limit_test_batches=0", f"output_dir={tmp_path / 'again'}"
    cli("evaluate", f"run={tmp_path / 'run'}", *options)
    assert "test/rms_db" not in metrics(tmp_path / "again")


def test_any_target_is_built_but_never_a_stored_one(train, cli, seen, tmp_path):
    lightning = "lightning.pytorch"
    train(
        f"model._target_={PLUGINS}.OwnTask",
        "+model.tag=mine",
        f"+data._target_={PLUGINS}.OwnData",
        f"+trainer.logger={{_target_:{lightning}.loggers.CSVLogger,save_dir:{tmp_path}}}",
        f"+trainer.callbacks=[{{_target_:{lightning}.callbacks.ModelCheckpoint}}]",
        "trainer.max_epochs=2",
    )
    assert seen[:2] == ["mine", "fit"] and len(logged(tmp_path, "train/loss")) == 2
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert torch.load(checkpoint)["epoch"] == 1
    assert yaml.safe_load((tmp_path / "run/config.yaml").read_text())["model"]["tag"] == "mine"
    seen.clear()
    cli("evaluate", f"run={tmp_path / 'run'}")
    assert not seen and len([*tmp_path.rglob("metrics.csv")]) == 1


def test_a_lightning_module_of_ones_own_trains_on_the_waveforms(train, tmp_path):
    (tmp_path / "conf/model").mkdir(parents=True)
    (tmp_path / "conf/model/mine.yaml").write_text(f"_target_: {PLUGINS}.Loudness\nrate: 0.5")
    train("model=mine", "trainer.max_epochs=2", "--config-dir", tmp_path / "conf")
    assert metrics(tmp_path / "run")["validation/loss"] < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("logger=cvs", "Did you mean csv"),
        ("+logger._target_=no.such.Logger", "logger cannot be built"),
        ("logger=csv +logger.colour=1", "colour"),
        ("+callbacks.x._target_=collections.OrderedDict", "is no Callback"),
        ("+callbacks.x.patience=1", "needs a _target_"),
        ("callbacks=early_stopping data.validation_fraction=0", "validation/loss"),
        ("+callbacks.x._target_=lightning.pytorch.callbacks.LearningRateMonitor", "no logger"),
        ("+trainer.precision=bf16-true", "too coarse"),
        ("+trainer.val_check_interval=99", "val_check_interval"),
        ("+trainer.colour=1", "colour"),
        ("model.mode=solve optimized_metric=validation/los", "Did you mean validation/loss"),
    ],
)
def test_what_cannot_be_used_is_named_in_one_line(options, message, train):
    last = train(*options.split(), code=1).err.splitlines()[-1]
    assert last.startswith("error: ") and message in last

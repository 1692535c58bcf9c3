import json

import pytest
import yaml

QUICK = "--multirun", "model.mode=solve", "model.num_partials=6"


def test_optuna_finds_the_run_with_the_least_validation_loss(train, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    sweeper = "hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.n_jobs=1"
    space = "model.smoothness=tag(log,interval(0.01,100))"
    output = train(*QUICK, *sweeper, space, f"hydra.sweep.dir={tmp_path}")
    losses = {}
    for run in (tmp_path / "run").iterdir():
        smoothness = yaml.safe_load((run / "config.yaml").read_text())["model"]["smoothness"]
        losses[smoothness] = json.loads((run / "metrics.json").read_text())["validation/loss"]
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())
    assert len(set(losses.values())) == 3 and "Best parameters" in output.err
    assert best["best_value"] == losses[best["best_params"]["model.smoothness"]]
    assert best["best_value"] == min(losses.values())


def test_a_failed_run_is_named_and_the_others_finish(train, tmp_path):
    output = train(*QUICK, "model.smoothness=-1,1,-2", f"hydra.sweep.dir={tmp_path}", code=1)
    assert "run 0 failed" in output.err and "run 2 failed" in output.err
    assert (tmp_path / "run/1/metrics.json").exists()


def test_an_error_comes_back_from_a_launchers_worker(train, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    workers = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", f"hydra.sweep.dir={tmp_path}"
    output = train("--multirun", "seed=many,more", *workers, code=1)
    assert output.err.endswith("error: seed must be a whole number, not 'many'\n")

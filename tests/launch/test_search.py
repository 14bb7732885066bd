"""Optuna's real sweeper."""

import json

import pytest
import yaml

pytest.importorskip("optuna")

SEARCH = ["hparams_search=optuna", "schedule=constant", "stop.steps=50", "logger=none"]
SEARCH += ["hydra.sweep.dir=search", "hydra.sweeper.sampler.n_startup_trials=3"]


def test_a_search_finds_the_best_trial_and_outlives_a_diverged_one(workspace):
    metric = "val_accuracy"
    words = ["data.val=0.2", "schedule.step_size=1e4,0.001,0.3", "hydra.sweeper.n_trials=8"]
    outcome = workspace.command("train", *SEARCH, *words, f"optimized_metric={metric}")
    assert outcome.status == 0, outcome
    trials = [json.loads(p.read_text()) for p in workspace.path.glob("search/*/summary.json")]
    assert sorted(trial["status"] for trial in trials) == ["budget", "budget", "diverged"]
    found = yaml.safe_load((workspace.path / "search/optimization_results.yaml").read_text())
    assert found["best_params"] == {"schedule.step_size": 0.3}
    assert found["best_value"] == max(t[metric] for t in trials if t["status"] == "budget")


def test_a_search_that_could_find_nothing_stops_with_the_cause(workspace):
    assert "give data.val=0.1" in workspace.refusal(*SEARCH, "seed=1,2", "stop.steps=1")
    backwards = ["optimized_metric=val_accuracy", "hydra.sweeper.direction=minimize"]
    assert "lowest val_accuracy" in workspace.refusal(*SEARCH, *backwards)

"""Which lengths hold: those that the user gave, and else the default."""

import pytest
import yaml

DIGITS = 1438


@pytest.mark.parametrize(
    ("words", "steps"),
    [
        ("stop.loss=0.1 stop.patience=3 +trainer.max_epochs=-1", 2000),
        ("stop.samples=1e6", None),
        ("+trainer.max_steps=3000", None),
        ("+trainer.max_epochs=40", None),
        ("+trainer.max_time=00:01:00:00", None),
        ("+trainer.max_time=00:01:00:00 lr_schedule=cosine", 2000),
        ("stop.epochs=40 stop.steps=2000", 2000),
        ("experiment=by_epochs", None),
        ("experiment=by_steps stop.epochs=40", 2000),
        ("experiment=paper_cnn", 10000),
        ("experiment=paper_cnn stop.epochs=40", None),
        ("case=recipe/fashion_mlp stop.epochs=40", None),
        ("debug=default stop.epochs=40", 6),
    ],
)
def test_a_default_length_gives_way_to_a_given_one(workspace, words, steps):
    workspace.write("mine/experiment/by_epochs.yaml", "# @package _global_\nstop: {epochs: 40}")
    workspace.write("mine/experiment/by_steps.yaml", "# @package _global_\nstop: {steps: 2000}")
    outcome = workspace.command("train", *words.split(), "-cd", "mine", "--cfg", "job", "--resolve")
    assert yaml.safe_load(outcome.out)["stop"]["steps"] == steps


def test_epochs_of_more_than_the_default_steps_are_all_trained_and_named_as_the_end(workspace):
    words = ["schedule=fixed/2", "stop.epochs=3", "eval.every=0", "hydra.run.dir=run"]
    outcome = workspace.command("train", *words, "logger=none")
    assert workspace.folder("run").summary["samples"] == 3 * DIGITS
    assert "Finished by stop.epochs" in outcome.out


def test_a_stored_default_holds_until_the_run_is_given_a_new_length(workspace):
    run = workspace.train("schedule=fixed/512", "stop.epochs=1", "stop.steps=2000")
    assert workspace.resume(run, "stop.epochs=1").summary["config"]["stop"]["steps"] == 2000
    assert workspace.resume(run, "stop.epochs=2").summary["config"]["stop"]["steps"] is None


def test_epochs_of_endless_data_are_refused(workspace):
    assert "endless" in workspace.refusal("data=quadratic", "model=quadratic", "stop.epochs=1")


def test_a_plan_takes_epochs_for_samples(workspace):
    words = ["constants={L:10,ell:0.5,w:3,D:7}", "plan.set_size=500"]
    by_epochs = workspace.command("plan", *words, "stop.epochs=4")
    assert by_epochs.status == 0
    assert by_epochs == workspace.command("plan", *words, "stop.samples=2000")

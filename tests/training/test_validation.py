"""Held-out scores, the best checkpoint, and what is handed to Lightning's Trainer."""

import json
import logging
from itertools import pairwise

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

OVERFITS = [
    *("data._target_=own_things.Blobs", "data.val=0.5", "model=mlp"),
    *("optimizer=adamw", "optimizer.lr=0.01", "schedule=constant", "batch_size=10"),
]


def test_patience_ends_a_run_that_more_patience_goes_on_with(workspace):
    run = workspace.train(*OVERFITS, "stop.patience=2")
    for patience in (2, 4):
        workspace.resume(run, f"stop.patience={patience}")
        losses = {int(row["step"]): float(row["val_loss"]) for row in run.rows if row["val_loss"]}
        best = min(losses, key=losses.get)
        assert list(losses) == list(range(3, best + 3 * patience + 1, 3))
        assert run.summary["best"] == {"step": best, "monitor": "val_loss", "value": losses[best]}
        assert run.summary["stopped_by"] == "stop.patience"
    result = json.loads(workspace.command("eval", run.path / "checkpoints/best.ckpt", "--json").out)
    assert (result["split"], result["step"]) == ("val", best)
    assert result["loss"] == pytest.approx(losses[best])


def test_validating_more_often_changes_no_step_and_an_accuracy_is_maximised(workspace):
    words = ["model=cnn", "data.val=0.1", "data.augment=true", "stop.steps=6", "eval.every=0"]
    often = ["+trainer.val_check_interval=2", "checkpoint.monitor=val_accuracy"]
    run, plain = workspace.train(*words, *often), workspace.train(*words)
    assert torch.equal(run.weights, plain.weights)
    assert [bool(value) for value in run.column("val_loss")] == [False, True] * 3
    assert run.summary["best"]["value"] == max(filter(None, run.column("val_accuracy")))
    assert run.summary["test_accuracy"] == pytest.approx(run.summary["accuracy"])


def test_short_epochs_are_validated_less_often_after_the_hundredth(workspace):
    words = ["data.val=0.2", "data.classes=[0,1]", "schedule=fixed/512", "eval.every=0"]
    run = workspace.train(*words, "checkpoint.mode=max", "stop.steps=130")
    steps = [int(row["step"]) for row in run.rows if row["val_loss"]]
    assert (steps[:100], steps[-1]) == (list(range(1, 101)), 130)
    assert 8 <= len(steps[100:]) <= 10


def test_a_text_far_larger_than_its_run_is_not_read_whole(workspace, monkeypatch):
    monkeypatch.setattr("tsa.resizing.probes.footprint._LIGHT_PASS_BYTES", 0)
    monkeypatch.setattr("tsa.training.evaluation._VAST_SIZE", 100)
    workspace.write("counting.txt", " ".join(map(str, range(900))))
    text = ["data=text", "data.path=counting.txt", "data.context=8", "model=gpt", "model.width=8"]
    run = workspace.train(
        *text, "optimizer=adamw", "eval.subset=64", "eval.every=0", "stop.steps=2"
    )
    assert (run.summary["objective"], run.column("objective_subset")[-1] > 0) == (None, True)
    assert workspace.resume(run, "stop.steps=12").summary["objective"] > 0


def test_a_module_with_no_validation_step_is_scored_by_its_training_step(workspace):
    run = workspace.train("model._target_=own_things.AdamModule", "data.val=0.2", "stop.steps=9")
    result = json.loads(workspace.command("eval", run.path, "--json").out)
    assert run.summary["test_loss"] == pytest.approx(result["loss"])
    assert run.summary["test_accuracy"] == pytest.approx(result["accuracy"])
    assert run.summary["val_loss"] == run.column("val_loss")[-1] == run.summary["best"]["value"]


@pytest.mark.parametrize("name", ["loss/valid", "Val_Loss_epoch"])
def test_the_usual_spellings_of_a_loss_are_known(workspace, name):
    workspace.write(
        "named.py",
        f"""
        from own_things import AdamModule
        class Named(AdamModule):
            def validation_step(self, batch, index):
                self.log_dict({{"val/kl_loss": 2.0, "{name}": 3.0}})
        """,
    )
    run = workspace.train("model._target_=named.Named", "data.val=0.1", "stop.steps=1")
    assert run.summary["val_loss"] == 3


def test_the_validation_loss_is_known_within_a_tenth_and_changes_no_step(
    workspace,
):
    words = ["model=mlp", "data.val=0.1", "schedule=fixed/16", "stop.steps=60"]
    run, plain = workspace.train(*words), workspace.train(*words, "eval.every=0")
    curve = {int(row["step"]): float(row["val_loss"]) for row in run.rows if row["val_loss"]}
    steps = sorted(curve)
    assert steps[0] <= 10
    assert all(after <= 1.1 * before + 1 for before, after in pairwise(steps))
    assert (run.steps_taken, run.summary["best"]) == (plain.steps_taken, plain.summary["best"])
    shorter = workspace.train(*words, f"stop.steps={steps[5]}", "eval.every=0")
    assert curve[steps[5]] == pytest.approx(shorter.summary["val_loss"])


def test_the_extra_checks_leave_a_generator_that_the_loaders_share_alone(workspace):
    workspace.write(
        "shared.py",
        """
        import pytorch_lightning as pl, torch
        from own_things import Blobs
        class Data(pl.LightningDataModule):
            def setup(self, stage):
                self.options = {"batch_size": 10, "generator": torch.Generator().manual_seed(0)}
            def train_dataloader(self):
                return torch.utils.data.DataLoader(Blobs(), shuffle=True, **self.options)
            def val_dataloader(self):
                return torch.utils.data.DataLoader(Blobs(10), **self.options)
        """,
    )
    words = ["data._target_=shared.Data", "schedule=plain", "optimizer=adamw", "stop.epochs=2"]
    run = workspace.train(*words)
    assert all(run.column("val_loss")[:6])
    assert run.steps_taken == workspace.train(*words, "eval.every=0").steps_taken


def test_tensorboard_gets_the_curves_and_a_callback_of_the_other_package_works(workspace):
    rates = "+callbacks.rates._target_=lightning.pytorch.callbacks.LearningRateMonitor"
    run = workspace.train(*OVERFITS, rates, "logger=tensorboard", "+trainer.max_epochs=2")
    events = EventAccumulator(str(run.path / "tensorboard")).Reload()
    for name in ("val_loss", "objective", "lr-AdamW"):
        assert events.Scalars(name)[-1].value == pytest.approx(
            [*filter(None, run.column(name))][-1]
        )
    assert (run.summary["steps"], run.summary["stopped_by"]) == (6, "stop.epochs")


def test_any_lightning_logger_can_be_named(workspace):
    run = workspace.train(
        *OVERFITS, "logger._target_=lightning.pytorch.loggers.CSVLogger", "stop.steps=3"
    )
    assert str(run.summary["val_loss"]) in (run.path / "logs/version_0/metrics.csv").read_text()


@pytest.mark.parametrize("word", ["debug=default", "debug=overfit", "+trainer.fast_dev_run=true"])
def test_a_debugging_run_is_a_whole_run(workspace, word):
    run = workspace.train(word, "data.val=0.2", "stop.steps=6", "optimizer=adamw")
    assert run.summary["status"] == "budget"
    assert run.summary["val_loss"] > 0 < run.summary["test_loss"]


def test_a_run_says_when_its_steps_ran_out_before_its_epochs(workspace):
    outcome = workspace.command("train", "stop.steps=2", "stop.epochs=3", "logger=none")
    assert "add stop.steps=null" in outcome.out


def test_the_profiler_prints_its_table(workspace, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "handlers", [caplog.handler])
    workspace.train("debug=profiler", "stop.steps=2")
    assert "training_step" in caplog.text


def test_a_cpu_says_that_it_has_no_half_precision_and_determinism_ends_with_the_run(workspace):
    workspace.write(
        "strict.py",
        """
        import torch
        from own_things import AdamModule
        class Strict(AdamModule):
            def on_train_start(self):
                assert torch.are_deterministic_algorithms_enabled()
        """,
    )
    words = ["device=cpu", "device.precision=16-mixed", "device.deterministic=true", "stop.steps=1"]
    outcome = workspace.command("train", *words, "model._target_=strict.Strict", "logger=none")
    assert (outcome.status, "uses bf16-mixed" in outcome.err) == (0, True)
    assert not torch.are_deterministic_algorithms_enabled()

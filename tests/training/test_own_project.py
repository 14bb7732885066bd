"""A researcher's own LightningModule and DataModule, unchanged, under tsa-train."""

import json
import math

import pytest
import torch
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.callbacks import StochasticWeightAveraging
from template_project import PointsData, as_dict, network
from torch.nn.functional import cross_entropy

MODEL = """
    _target_: template_project.PointsModule
    net: {_target_: template_project.network}
    optimizer: {_target_: torch.optim.Adam, _partial_: true, lr: 0.02}
    scheduler:
      {_target_: torch.optim.lr_scheduler.ReduceLROnPlateau, _partial_: true, patience: 1}
"""
TEMPLATE = ["--config-dir=conf", "model=points", "data._target_=template_project.PointsData"]
PLAIN = """
    from pathlib import Path
    import numpy as np
    import pytorch_lightning as pl
    import torch
    from torch.nn.functional import cross_entropy
    from torch.optim import lr_scheduler
    from torch.utils.data import DataLoader, TensorDataset

    class Net(pl.LightningModule):
        def __init__(self, inputs=64):
            super().__init__()
            self.layer = torch.nn.Linear(inputs, 10)

        def forward(self, x):
            return self.layer(x.flatten(1))

        def training_step(self, batch, index):
            loss = cross_entropy(self(batch[0]), batch[1])
            self.log_dict({"mine, too": loss, "accuracy": 7.0})
            return loss

        def validation_step(self, batch, index):
            self.log("held_out", cross_entropy(self(batch[0]), batch[1]))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1, momentum=0.5)

    class Cosine(Net):
        def configure_optimizers(self):
            sgd = super().configure_optimizers()
            decay = lr_scheduler.CosineAnnealingLR(sgd, self.trainer.estimated_stepping_batches)
            return [sgd], [{"scheduler": decay, "interval": "step"}]

    class Plateau(Net):
        def __init__(self, watched="held_out"):
            super().__init__()
            self.watched = watched

        def configure_optimizers(self):
            sgd = super().configure_optimizers()
            plateau = lr_scheduler.ReduceLROnPlateau(sgd, patience=0, threshold=0.9)
            return [sgd], [{"scheduler": plateau, "monitor": self.watched}]

    class Gathers(Net):
        def on_train_epoch_start(self):
            self.sizes = []

        def training_step(self, batch, index):
            self.sizes.append(len(batch[0]))
            return super().training_step(batch, index)

        def on_train_epoch_end(self):
            self.log("gathered", float(sum(self.sizes)))
            self.layer.weight.data *= 0.9

    class Manual(Net):
        def __init__(self):
            super().__init__(inputs=2)
            self.automatic_optimization = False

        def training_step(self, batch, index):
            self.optimizers().zero_grad()
            self.manual_backward(super().training_step(batch, index))
            self.optimizers().step()

    class Line(pl.LightningDataModule):
        def __init__(self, end=1.0):
            super().__init__()
            self.end = end

        def setup(self, stage):
            x = torch.linspace(-1, self.end, 120).reshape(60, 2)
            self.points = TensorDataset(x, (x[:, 0] > 0).long())

        def train_dataloader(self):
            return DataLoader(self.points, batch_size=8)

    class Untidy(Line):
        def __init__(self, folder=Path("data")):
            super().__init__()
            self.save_hyperparameters()

        def val_dataloader(self):
            return [DataLoader(self.points, 60), DataLoader([self.points[0]])]

    class Whole(Net):
        def __init__(self):
            super().__init__(inputs=2)
            self.layer = torch.nn.Sequential(torch.nn.BatchNorm1d(2), self.layer)
            self.end = 1.0

        setup, train_dataloader = Line.setup, Line.train_dataloader

        def validation_step(self, batch, index, dataloader_idx=0):
            self.log("val/loss", cross_entropy(self(batch[0]), batch[1]))

        def configure_optimizers(self):
            sgd = super().configure_optimizers()
            return [sgd], [lr_scheduler.LambdaLR(sgd, lambda epoch: np.cos(epoch / 9))]

    class Moves(Net):
        def transfer_batch_to_device(self, batch, device, index):
            return [batch[0] * 2, batch[1]]

        def configure_gradient_clipping(self, optimizer, **_):
            self.clip_gradients(optimizer, 0.05, "norm")

    class Shifted(Line):
        def on_after_batch_transfer(self, batch, index):
            return [batch[0] + 1, batch[1]]

    class Buckets(Line):
        def train_dataloader(self):
            return DataLoader(self.points, batch_sampler=[range(20), range(20, 25), range(25, 60)])
"""


@pytest.fixture
def project(workspace):
    workspace.write("conf/model/points.yaml", MODEL)
    workspace.write("plain.py", PLAIN)
    return workspace


def in_lightning(build, epochs, data=None, **settings):
    """The weights that a plain Trainer ends with."""
    seed_everything(0)
    module = build()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=epochs, limit_val_batches=0, **quiet, **settings).fit(module, data)
    return torch.cat([value.flatten().double() for value in module.state_dict().values()])


def scores(path, split):
    """The loss and the accuracy of a checkpoint's weights, with nothing of tsa's."""
    data, net = PointsData(), network().eval()
    data.setup()
    state = torch.load(path, weights_only=True)["state_dict"]
    net.load_state_dict({name.removeprefix("net."): value for name, value in state.items()})
    batch = as_dict(list(data.splits[split]))
    logits = net(batch["points"]).detach()
    right = (logits.argmax(1) == batch["labels"]).float().mean()
    return pytest.approx([float(cross_entropy(logits, batch["labels"])), float(right)], rel=1e-5)


@pytest.mark.parametrize("schedule", ["tsa_auto", "tsa_recipe"])
def test_a_project_of_the_templates_kind_trains_stops_early_and_keeps_its_best(project, schedule):
    run = project.train(*TEMPLATE, f"schedule={schedule}")
    summary, last, best = (
        run.summary,
        *(run.path / f"checkpoints/{n}.ckpt" for n in ("last", "best")),
    )
    assert (summary["status"], summary["stopped_by"]) == ("budget", "EarlyStopping")
    epochs = [row for row in run.rows if row["val/loss"]]
    losses = [float(row["val/loss"]) for row in epochs]
    assert len(epochs) == summary["epochs"] == losses.index(min(losses)) + 1 + 4
    assert all(row["train/loss"] and row["val_accuracy"] == row["val/acc"] for row in epochs)
    assert run.column("step_size")[-1] < 0.02 / 2
    assert [summary["val_loss"], summary["val_accuracy"]] == scores(last, 1)
    assert [summary["test_loss"], summary["metrics"]["test/acc"]] == scores(last, 2)
    assert summary["objective"] == pytest.approx(scores(last, 0).expected[0], rel=1e-5)

    assert summary["best"]["value"] == summary["metrics"]["val/acc_best"]
    assert scores(best, 1) == scores(run.path / "checkpoints/own/top.ckpt", 1).expected
    result = json.loads(project.command("eval", run.path, "--best", "--json").out)
    assert [result["loss"], result["accuracy"]] == scores(best, 2)
    assert (result["step"], result["samples"]) == (summary["best"]["step"], 50)

    rows = run.rows
    assert project.resume(run).summary["val_loss"] == summary["val_loss"]
    assert len(run.rows) == len(rows)


def test_what_a_module_logs_is_in_the_row_of_its_update(project):
    run = project.train("model._target_=plain.Net", "stop.steps=9", "data.val=0.2")
    assert run.column("mine, too") == pytest.approx(run.column("loss"))
    assert set(run.column("logged_accuracy")) == {7}
    assert run.summary["val_loss"] == pytest.approx(run.column("held_out")[-1])


@pytest.mark.parametrize("keeps", [False, True])
def test_a_modules_epoch_hooks_see_only_training_and_resuming_skips_none(project, keeps):
    words = ["model._target_=plain.Gathers", "data.val=0.2", "batch_size=230", "stop.epochs=2"]
    words += ["schedule=constant", f"keep_recipe={keeps}"]
    run = project.resume(project.train(*words), "stop.epochs=3")
    assert [size for size in run.column("gathered") if size] == [1150] * 3
    assert torch.equal(run.weights, project.train(*words, "stop.epochs=3").weights)


@pytest.mark.parametrize("length", ["stop.steps=20", "stop.samples=3000", "stop.epochs=2"])
def test_a_scheduler_sized_by_the_trainer_decays_over_a_run_whose_batch_grows(project, length):
    growing = ["schedule=exponential", "schedule.n0=20", "schedule.m=1.1"]
    run = project.train("model._target_=plain.Cosine", *growing, length)
    clock = [0, *run.column("step" if "steps" in length else "samples")]
    whole = {"stop.steps=20": 20, "stop.samples=3000": 3000, "stop.epochs=2": 2 * 1438}[length]
    cosine = [0.05 * (1 + math.cos(math.pi * done / whole)) for done in clock[:-1]]
    assert run.column("step_size") == pytest.approx(cosine, abs=0.0015)


def test_a_monitored_metric_is_never_taken_from_training_samples(project):
    words = ["model._target_=plain.Plateau", "schedule=fixed/512", "stop.steps=10", "logger=none"]
    refusal = project.refusal(*words)
    assert "held_out which is not" in refusal and "data.val=0.1" in refusal
    assert "val/loss needs a validation set" in project.refusal(*words, "+model.watched=val/loss")
    stopper = "+callbacks.a={_target_:pytorch_lightning.callbacks.EarlyStopping,monitor:val_loss}"
    assert "val_loss needs a validation set" in project.refusal("logger=none", stopper)
    run = project.train(*words, "+model.watched=accuracy")
    assert run.column("step_size") == pytest.approx([0.1] * 6 + [0.01] * 3 + [0.001])


def test_a_stored_run_that_monitors_a_missing_validation_set_still_resumes(project):
    words = ["model._target_=plain.Plateau", "+model.watched=accuracy", "schedule=fixed/512"]
    run = project.train(*words, "stop.steps=2")
    config = run.path / "config.yaml"
    config.write_text(config.read_text().replace("watched: accuracy", "watched: val_loss"))
    assert project.resume(run, "stop.steps=8").column("step_size") == [0.1] * 8


def test_a_packaged_model_is_sized_for_a_datamodule_whose_change_is_noticed(project):
    words = ["data._target_=plain.Line", "model=mlp", "stop.steps=40", "logger=none"]
    outcome, run = project.command("train", *words, "hydra.run.dir=run"), project.folder("run")
    assert "60 samples to train on, 2 classes, no validation split" in outcome.out
    assert run.column("batch_size")[0] == 8
    assert json.loads(project.command("eval", "run", "--json").out)["accuracy"] > 0.9
    config = run.path / "config.yaml"
    config.write_text(config.read_text().replace("plain.Line", "plain.Line\n  end: 2"))
    assert "data has changed" in project.refusal("resume=run", "stop.steps=50")


def test_the_first_of_two_validation_sets_is_judged_and_odd_objects_leave_a_safe_checkpoint(
    project,
):
    run = project.train("model._target_=plain.Whole", "data._target_=plain.Untidy", "stop.epochs=2")
    assert run.summary["val_loss"] == run.column("val/loss/dataloader_idx_0")[-1]
    assert run.summary["val_loss"] == pytest.approx(run.summary["objective"])
    assert project.resume(run, "stop.epochs=3").column("step_size")[-1] == 0.1 * math.cos(2 / 9)


def swa_saves_a_method():
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], 0.1)
    return "anneal_func" in torch.optim.swa_utils.SWALR(optimizer, 0.1).state_dict()


@pytest.mark.skipif(swa_saves_a_method(), reason="this torch cannot open SWA's state safely")
def test_a_modules_own_loader_is_used_on_request_and_averaged_weights_are_the_result(project):
    swa = (
        "+callbacks.a={_target_:lightning.pytorch.callbacks.StochasticWeightAveraging,swa_lrs:0.1}"
    )
    words = ["model._target_=plain.Whole", "data=module", "schedule=constant", "keep_recipe=true"]
    run = project.train(*words, swa, "stop.epochs=10")
    import plain

    expected = in_lightning(plain.Whole, 10, callbacks=[StochasticWeightAveraging(0.1)])
    assert torch.equal(run.weights, expected)
    result = json.loads(project.command("eval", run.path, "--json").out)
    assert result["loss"] == pytest.approx(run.summary["objective"])


def test_a_packaged_model_is_refused_batches_that_it_cannot_read(project):
    assert "are not pairs" in project.refusal(TEMPLATE[-1], "model=mlp")


@pytest.mark.parametrize(
    ("model", "data"), [("Manual", "Line"), ("Net +model.inputs=2", "Buckets")]
)
def test_manual_optimization_and_unusual_loaders_train_as_in_lightning(project, model, data):
    words = f"model._target_=plain.{model} data._target_=plain.{data}".split()
    run = project.train(*words, "schedule=tsa_recipe", "schedule.haste=0", "stop.epochs=2")
    import plain

    build = plain.Manual if model == "Manual" else lambda: plain.Net(inputs=2)
    assert torch.equal(run.weights, in_lightning(build, 2, getattr(plain, data)()))
    assert (run.summary["samples"], run.summary["objective"]) == (120, None)
    assert all(run.column("mine, too"))


@pytest.mark.parametrize(
    ("model", "data"), [("Moves", "Line"), ("Moves", "Shifted"), ("Net", "Shifted")]
)
def test_own_hooks_for_transfer_and_clipping_are_called(project, model, data):
    words = f"model._target_=plain.{model} +model.inputs=2 data._target_=plain.{data}".split()
    run = project.train(*words, "schedule=tsa_recipe", "schedule.haste=0", "stop.epochs=2")
    import plain

    expected = in_lightning(lambda: getattr(plain, model)(inputs=2), 2, getattr(plain, data)())
    assert torch.equal(run.weights, expected)

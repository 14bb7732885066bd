"""`lr_schedule.scale` on a module that has a learning-rate scheduler."""

import pytest
import torch

MODULE = """
    import pytorch_lightning as pl
    import torch
    from torch.optim import lr_scheduler

    SCHEDULERS = {
        "cosine": lambda adam: lr_scheduler.CosineAnnealingLR(adam, 8, eta_min=0.002),
        "cycle": lambda adam: lr_scheduler.OneCycleLR(adam, 0.05, total_steps=20),
        "warm": lambda adam: lr_scheduler.SequentialLR(
            adam,
            [lr_scheduler.LinearLR(adam, 0.1, 1, 3), lr_scheduler.ExponentialLR(adam, 0.9)],
            [3],
        ),
    }

    class Net(pl.LightningModule):
        def __init__(self, scheduler):
            super().__init__()
            self.layer, self.scheduler = torch.nn.Linear(64, 10), scheduler

        def forward(self, images):
            return self.layer(images.flatten(1))

        def training_step(self, batch, index):
            return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

        def configure_optimizers(self):
            adam = torch.optim.Adam(self.parameters(), lr=0.01)
            return [adam], [{"scheduler": SCHEDULERS[self.scheduler](adam), "interval": "step"}]
"""
WORDS = ["model._target_=scheduled.Net", "eval.every=0"]


def unscaled_rates(workspace, name, steps):
    """Return the rates of the scheduler in plain torch."""
    names = {}
    exec((workspace.path / "scheduled.py").read_text(), names)
    adam = torch.optim.Adam([torch.zeros(1)], lr=0.01)
    scheduler, rates = names["SCHEDULERS"][name](adam), []
    for _ in range(steps):
        rates.append(adam.param_groups[0]["lr"])
        adam.step()
        scheduler.step()
    return rates


@pytest.mark.parametrize(
    ("name", "schedule"), [("cosine", "fixed/16"), ("cycle", "plain"), ("warm", "fixed/16")]
)
def test_the_scale_multiplies_each_rate_of_the_modules_scheduler(workspace, name, schedule):
    workspace.write("scheduled.py", MODULE)
    words = [*WORDS, f"+model.scheduler={name}", f"schedule={schedule}", "lr_schedule.scale=3"]
    run = workspace.resume(workspace.train(*words, "stop.steps=5"), "stop.steps=8")
    expected = [3 * rate for rate in unscaled_rates(workspace, name, 8)]
    assert run.column("step_size") == pytest.approx(expected)


def test_a_second_schedule_of_rates_is_refused(workspace):
    workspace.write("scheduled.py", MODULE)
    words = [*WORDS, "+model.scheduler=cosine", "lr_schedule=linear", "logger=none"]
    outcome = workspace.command("train", *words)
    assert outcome.status == 2 and "The module's scheduler sets" in outcome.err

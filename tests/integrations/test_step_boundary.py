"""Random hooks, skipped batches and early ends, in runs that accumulate.

Each sample has a weight of its own, which the plain run raises by 1. So the weights tell how often
each sample counted.
"""

import random

import pytest
import pytorch_lightning as pl
import torch
import transformers as hf
from pytorch_lightning.plugins import MixedPrecision
from tiny_transformers import arguments
from torch.testing import assert_close
from torch.utils.data import DataLoader
from toys import QUIET, Sizes

from tsa import TSABatchCallback, TSAOptimizer
from tsa.integrations.transformers import TSATrainer
from tsa.schedules import Constant, RecipeTSA

N, EACH, BATCHES = 2, 4, 18
ROWS = N * BATCHES
RATE = float(N * EACH)


pytestmark = pytest.mark.usefixtures("tidy")


class Counting(pl.LightningModule):
    def __init__(self, skipped=(), end=None):
        super().__init__()
        self.uses, self.skipped, self.end = torch.nn.Parameter(torch.zeros(ROWS)), skipped, end
        self.trained = torch.zeros(ROWS)

    def forward(self, row):
        self.trained[row] += 1
        return {"loss": -self.uses[row].mean()}

    def on_train_batch_start(self, batch, index):
        return -1 if index == self.end else None

    def training_step(self, batch, index):
        return None if index in self.skipped else self(batch)["loss"]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=RATE)


def fit(module, schedule, *others, **options):
    callback = TSABatchCallback(schedule, keep_recipe=True)
    options = {**QUIET, "max_epochs": 2, "accumulate_grad_batches": EACH, **options}
    pl.Trainer(callbacks=[callback, *others], **options).fit(module, DataLoader(range(ROWS), N))
    return callback


def trainer_for(folder, schedule, *callbacks, kind=TSATrainer, **settings):
    settings |= {"per_device_train_batch_size": N, "gradient_accumulation_steps": EACH}
    settings |= {"optim": "sgd", "learning_rate": RATE, "lr_scheduler_type": "constant"}
    args = arguments(folder, max_grad_norm=0, num_train_epochs=1, **settings)
    rows = [{"row": row} for row in range(4 * N * EACH)]
    return kind(Counting(), args, train_dataset=rows, callbacks=[*callbacks], schedule=schedule)


def random_sizes(draw, most):
    return Sizes(*(N * draw.randint(1, most) for _ in range(40)))


@pytest.mark.parametrize("seed", range(16))
def test_in_lightning_each_sample_counts_once(seed):
    draw = random.Random(seed)
    # Lightning itself drops a whole step that an epoch's end or a loss scaler cuts short.
    end, is_scaled = draw.choice([None, draw.randrange(1, BATCHES)]), draw.random() < 0.4
    schedule = random_sizes(draw, EACH - 1 if end or is_scaled else 3 * EACH)
    scaler = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 64.0))
    module = Counting(draw.sample(range(BATCHES), 4), end)
    fit(module, schedule, plugins=[scaler] * is_scaled)
    assert module.trained.any()
    assert_close(module.uses.detach(), module.trained)


@pytest.mark.parametrize("seed", range(8))
def test_in_the_trainer_each_sample_counts_once(tmp_path, seed):
    draw = random.Random(seed)
    end = draw.choice([None, draw.randrange(1, 12)])

    class Ending(hf.TrainerCallback):
        def on_substep_end(self, args, state, control, model, **_):
            control.should_epoch_stop = end is not None and model.trained.sum() >= N * end

    trainer = trainer_for(tmp_path, random_sizes(draw, EACH - 1 if end else 3 * EACH), Ending())
    trainer.train()
    assert_close(trainer.model.uses.detach(), trainer.model.trained)


@pytest.mark.parametrize("holds_epoch", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_after_a_break_each_sample_has_counted_once(seed, holds_epoch):
    draw, module = random.Random(seed), Counting()
    options = {"accumulate": EACH, "verbose": False}
    optimizer = TSAOptimizer(module.configure_optimizers(), random_sizes(draw, 3 * EACH), **options)
    held = [optimizer.batches(DataLoader(range(ROWS), N))]
    end = draw.randrange(BATCHES)
    for index, batch in enumerate(held[0] if holds_epoch else held.pop()):
        optimizer.zero_grad()
        module(batch)["loss"].backward()
        optimizer.step()
        if index == end:
            break
    assert_close(module.uses.detach(), module.trained)


@pytest.mark.parametrize("updates", [1, 3, 5])
def test_a_step_that_the_trainer_makes_again_after_a_checkpoint_counts_once(tmp_path, updates):
    class Preempted(hf.TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, **_):
            if first.updates == updates:
                first._save_checkpoint(first.model, None)
                control.should_training_stop = True

    (first := trainer_for(tmp_path, Constant(N), Preempted())).train()
    (second := trainer_for(tmp_path, Constant(N))).train(resume_from_checkpoint=True)
    assert_close(second.model.uses[: 4 * N * EACH].detach(), torch.ones(4 * N * EACH))


@pytest.mark.parametrize(
    "hook",
    ["on_after_backward", "on_before_optimizer_step", "on_before_zero_grad", "on_train_batch_end"],
)
def test_a_lightning_hook_at_the_boundary_keeps_whole_steps_and_is_named(hook):
    user = type("Mine", (pl.Callback,), {hook: lambda *_: None})()
    summary = fit(Counting(), RecipeTSA(1e-3), user).summary
    assert summary.updates == summary.steps == 10
    assert f"Mine.{hook}" in str(summary) and "min_batch=1" in str(summary)


@pytest.mark.parametrize("place", ["step", "gradient"])
def test_a_hook_on_the_optimizer_or_a_weight_keeps_whole_steps(place):
    class Hooked(Counting):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            register = optimizer.register_step_post_hook, self.uses.register_hook
            register[place == "gradient"](lambda *_: None)
            return optimizer

    summary = fit(Hooked(), RecipeTSA(1e-3)).summary
    assert summary.updates == 10 and "the hook" in str(summary)
    assert fit(Counting(), RecipeTSA(1e-3)).updates == 2 * BATCHES


@pytest.mark.parametrize("hook", ["on_step_begin", "on_pre_optimizer_step", "on_step_end"])
def test_a_trainer_callback_at_the_boundary_keeps_whole_steps_and_is_named(tmp_path, hook):
    user = type("Mine", (hf.TrainerCallback,), {hook: lambda *_, **__: None})()
    (trainer := trainer_for(tmp_path, RecipeTSA(1e-3), user)).train()
    assert trainer.updates == 4 and f"Mine.{hook}" in str(trainer.summary)


@pytest.mark.parametrize(("min_batch", "updates"), [(None, 4), (1, 16)])
def test_a_training_step_that_does_not_call_its_parents_can_opt_in(tmp_path, min_batch, updates):
    class Mine(TSATrainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            self.accelerator.backward(loss := model(**inputs)["loss"] / EACH)
            return loss.detach()

    (trainer := trainer_for(tmp_path, RecipeTSA(1e-3, min_batch=min_batch), kind=Mine)).train()
    assert trainer.updates == updates
    assert ("Mine.training_step" in str(trainer.summary)) == (min_batch is None)
    assert_close(trainer.model.uses.detach(), trainer.model.trained)


def test_the_trainers_batch_size_follows_a_change_of_the_accumulation(tmp_path):
    class Halving(hf.TrainerCallback):
        def on_log(self, args, *_, **__):
            args.gradient_accumulation_steps = EACH // 2

    (trainer := trainer_for(tmp_path, RecipeTSA(0), Halving(), logging_steps=1)).train()
    assert trainer.summary.user_batch_size == trainer.summary.min_batch_size == N * EACH // 2

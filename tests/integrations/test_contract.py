"""Random training loops under the three trainers, against a naive reference."""

import math
import random
import subprocess
import sys
from dataclasses import dataclass

import pytest
import pytorch_lightning as pl
import torch
import transformers as hf
from commands import REPO
from loop_processes import LOOPS, skips_by_the_norm
from loops import OPTIMIZERS, GivenSteps, N, Naive, Shaped, published_step
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import MixedPrecision
from tiny_transformers import arguments
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.optim import SGD, AdamW
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR
from torch.testing import assert_close
from torch.utils.data import DataLoader
from toys import QUIET, Net, Points, Sizes

from tsa import TSABatchCallback, TSAOptimizer
from tsa.integrations.transformers import TSATrainer
from tsa.schedules.recipe import MOST_RATE

EPOCHS, EPOCH_STEPS = 2, 11
DATA = DataLoader(Points(N * EPOCH_STEPS), N)


pytestmark = pytest.mark.usefixtures("tidy")


@dataclass
class Loop:
    """A user's training code, in parts that each trainer puts together."""

    seed: int
    is_default: bool
    may_scale: bool

    def __post_init__(self):
        draw = random.Random(self.seed)
        self.kind, self.settings = OPTIMIZERS[self.seed % len(OPTIMIZERS)]
        self.decays, self.has_penalty, self.is_scaled = (draw.random() < 0.6 for _ in range(3))
        self.is_scaled &= self.may_scale
        self.clip = draw.choice([None, 0.3])
        self.overflows = draw.sample(range(EPOCHS * EPOCH_STEPS), 2) if self.is_scaled else []
        self.ks = [draw.randint(1, 5) for _ in range(8)]
        self.stop = draw.randrange(1, EPOCHS * EPOCH_STEPS)
        self.ks[0] = 1 if self.is_default else self.ks[0]

    def schedule(self):
        if self.is_default:
            return GivenSteps(*self.ks[1:])
        return Sizes(*(N * k for k in self.ks))

    def scheduler(self, optimizer):
        if self.decays:
            return CosineAnnealingLR(optimizer, EPOCHS * EPOCH_STEPS)
        return LambdaLR(optimizer, lambda step: 1.0)

    def scaler(self):
        return torch.amp.GradScaler("cpu", 64.0, growth_interval=4, enabled=self.is_scaled)

    def loss(self, model, batch, step):
        with torch.autocast("cpu", enabled=False):
            return Net.loss(model, batch) * (math.inf if step in self.overflows else 1.0)

    def before_step(self, model, optimizer):
        """Edits and clips the gradient, and gives what the user's code saw."""
        weight, group = model.net[0].weight, optimizer.param_groups[0]
        seen = [weight.grad.norm().item(), group["lr"], group["weight_decay"]]
        if self.has_penalty:
            weight.grad.add_(weight.detach().sign(), alpha=0.02)
        if self.clip:
            torch.nn.utils.clip_grad_norm_(model.parameters(), self.clip)
        return [x if math.isfinite(x) else -1.0 for x in seen]


class DefaultUpdate:
    """The law of docs/rule.md on one flat vector, with no optimizer."""

    def __init__(self):
        self.mean = self.squares = self.steps = 0

    def __call__(self, optimizer, rate, k):
        group, is_sgd = optimizer.param_groups[0], isinstance(optimizer, SGD)
        x = parameters_to_vector(group["params"]).detach().double()
        g = math.sqrt(k) * parameters_to_vector(p.grad for p in group["params"]).double()
        self.steps, decay = self.steps + k, group["weight_decay"]
        factor = 1 if is_sgd else min(math.sqrt(k), MOST_RATE)
        if is_sgd:
            factor /= math.sqrt(k)
            direction = self.sgd(g + decay * k / factor * x, k, group["momentum"])
        elif isinstance(optimizer, AdamW):
            x *= 1 - k * rate * decay
            direction = self.adam(g, k, group)
        else:
            direction = self.adam(g + math.sqrt(k) * decay * x, k, group)
        vector_to_parameters((x - rate * factor * direction).float(), group["params"])

    def sgd(self, g, k, momentum):
        self.mean = momentum * self.mean + g
        return self.mean if k == 1 else momentum * self.mean + g

    def adam(self, g, k, group):
        first, second, updates = group["betas"][0], group["betas"][1] ** k, self.steps / k
        self.mean = first * self.mean + (1 - first) * g
        self.squares = second * self.squares + (1 - second) * g**2
        spread = (self.squares / (1 - second**updates)).sqrt() + group["eps"]
        if k == 1:
            return self.mean / (1 - first**updates) / spread
        return (first * self.mean + (1 - first) * g) / (1 - first ** (2 * updates)) / spread


def naive(loop):
    model, seen = Net(), []
    inner = loop.kind(model.parameters(), **loop.settings)
    optimizer = Naive(inner, loop.ks, DefaultUpdate() if loop.is_default else published_step)
    scheduler = loop.scheduler(inner)
    for step, batch in enumerate([*DATA] * EPOCHS):
        model.zero_grad()
        loop.loss(model, batch, step).backward()
        seen.append(loop.before_step(model, inner))
        if step not in loop.overflows:
            optimizer.step()
        if (step + 1) % EPOCH_STEPS == 0:
            optimizer.flush()
        scheduler.step()
    return model.weights(), seen, optimizer.updates


def own_loop(loop, folder, is_resumed):
    model, scaler, seen = Net(), loop.scaler(), []
    optimizer = loop.kind(model.parameters(), **loop.settings)
    optimizer = TSAOptimizer(optimizer, loop.schedule(), model=model, verbose=False)
    scheduler = loop.scheduler(optimizer)
    parts = (model, optimizer, scheduler, scaler)
    if is_resumed:
        for part, state in zip(parts, torch.load(folder / "loop", weights_only=True), strict=True):
            part.load_state_dict(state)
    first = loop.stop * is_resumed
    for epoch in range(first // EPOCH_STEPS, EPOCHS):
        for step, batch in enumerate(optimizer.batches(DATA), epoch * EPOCH_STEPS):
            if step < first:
                continue
            optimizer.zero_grad()
            scaler.scale(loop.loss(model, batch, step)).backward()
            scaler.unscale_(optimizer)
            seen.append(loop.before_step(model, optimizer))
            scaler.step(optimizer)
            scaler.update()
            scheduler.step()
            if step + 1 == loop.stop:
                torch.save([part.state_dict() for part in parts], folder / "loop")
    return model.weights(), seen, optimizer.updates


def lightning(loop, folder, is_resumed):
    seen, scaler = [], loop.scaler()

    class Module(Net):
        def training_step(self, batch, batch_idx):
            return loop.loss(self, batch, self.global_step)

        def on_before_optimizer_step(self, optimizer):
            # Lightning leaves the gradients of a fused optimizer scaled.
            if loop.settings.get("fused"):
                scaler.unscale_(optimizer)
            seen.append(loop.before_step(self, optimizer))

        def configure_optimizers(self):
            optimizer = loop.kind(self.parameters(), **loop.settings)
            return [optimizer], [{"scheduler": loop.scheduler(optimizer), "interval": "step"}]

    callback, module = TSABatchCallback(loop.schedule(), keep_recipe=True), Module()
    saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, every_n_train_steps=loop.stop)
    plugins = [MixedPrecision("16-mixed", "cpu", scaler)] if loop.is_scaled else []
    options = {**QUIET, "enable_checkpointing": True, "max_epochs": EPOCHS, "limit_val_batches": 0}
    trainer = pl.Trainer(callbacks=[callback, saver], plugins=plugins, **options)
    trainer.fit(module, DATA, ckpt_path=folder / f"step={loop.stop}.ckpt" if is_resumed else None)
    return module.weights(), seen, callback.updates


def hugging_face(loop, folder, is_resumed):
    seen = []

    class Module(Net):
        def forward(self, x, y, id):
            return {"loss": loop.loss(self, {"x": x, "y": y}, trainer.state.global_step)}

    class Editor(hf.TrainerCallback):
        def on_pre_optimizer_step(self, *_, model, optimizer, **__):
            seen.append(loop.before_step(model, optimizer))

    model = Module()
    optimizer = loop.kind(model.parameters(), **loop.settings)
    settings = {"num_train_epochs": EPOCHS, "train_sampling_strategy": "sequential"}
    settings |= {"max_grad_norm": 0, "save_strategy": "steps", "save_steps": loop.stop}
    trainer = TSATrainer(
        model,
        arguments(folder, **settings),
        train_dataset=DATA.dataset,
        optimizers=(optimizer, loop.scheduler(optimizer)),
        callbacks=[Editor()],
        schedule=loop.schedule(),
    )
    trainer.train(str(folder / f"checkpoint-{loop.stop}") if is_resumed else None)
    return model.weights(), seen, trainer.updates


@pytest.mark.filterwarnings("ignore:Detected call of")
@pytest.mark.parametrize("trainer", [own_loop, lightning, hugging_face])
@pytest.mark.parametrize(
    ("seed", "is_default"),
    # RMSprop, which each sixth seed has, takes no Nesterov step.
    [(seed, seed >= 18) for seed in range(30) if seed < 18 or seed % 6 < 5],
)
def test_each_step_is_the_users_own_and_each_update_the_naive_one(
    tmp_path, trainer, seed, is_default
):
    # Accelerate makes a scaler only on a GPU.
    loop = Loop(seed, is_default, may_scale=trainer is not hugging_face)
    expected, expected_seen, expected_updates = naive(loop)
    weights, seen, updates = trainer(loop, tmp_path, is_resumed=False)
    assert updates == expected_updates
    assert_close(torch.tensor(seen), torch.tensor(expected_seen), atol=1e-4, rtol=1e-4)
    assert_close(weights, expected, atol=2e-5, rtol=0)
    resumed, seen_later, updates = trainer(loop, tmp_path, is_resumed=True)
    assert torch.equal(resumed, weights)
    assert (seen_later, updates) == (seen[loop.stop :], expected_updates)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    "habits",
    [
        *("accumulates", "accelerate", "prefetches", "errors", "skips", "breaks"),
        *("accumulates prefetches", "accumulates errors breaks", "accelerate errors breaks"),
        *("prefetches errors breaks", "skips errors breaks", "accumulates skips"),
    ],
)
def test_a_loop_of_any_shape_makes_the_naive_updates_and_gives_the_optimizer_back(habits, seed):
    (ours, updates), (expected, expected_updates) = map(Shaped(habits, seed).run, (False, True))
    assert updates == expected_updates
    assert_close(ours, expected, atol=2e-5, rtol=0)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loops")
    words = [sys.executable, REPO / "tests/loop_processes.py", folder]
    processes = [subprocess.Popen([*words, str(rank)]) for rank in range(2)]
    try:
        for process in processes:
            process.wait(timeout=300)
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.xdist_group("loops on two processes")
@pytest.mark.parametrize("loop", LOOPS)
def test_two_processes_stay_together_and_make_the_naive_updates(ranks, loop):
    (first, expected), (second, _) = (each[loop.__name__] for each in ranks)
    assert torch.equal(first, second)
    # The first spike is seen by one process alone, so the other one's step is kept.
    assert_close(first, expected, atol=0.05 if loop is skips_by_the_norm else 2e-5, rtol=0)

"""Random training loops under the callback and under TSAOptimizer, against a naive reference."""

import math
import random
from dataclasses import dataclass

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import MixedPrecision
from torch.optim import SGD, Adam, AdamW, RMSprop
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR
from torch.testing import assert_close
from torch.utils.data import DataLoader
from toys import QUIET, Net, Points, Sizes

from tsa import TSABatchCallback, TSAOptimizer

N, EPOCHS, EPOCH_STEPS = 4, 2, 11
DATA = DataLoader(Points(N * EPOCH_STEPS), N)
OPTIMIZERS = [
    (SGD, {"lr": 0.1}),
    (SGD, {"lr": 0.02, "momentum": 0.9, "weight_decay": 0.01}),
    (Adam, {"lr": 0.01, "weight_decay": 0.01}),
    (AdamW, {"lr": 0.01, "weight_decay": 0.1}),
    (AdamW, {"lr": 0.01, "fused": True}),
    (RMSprop, {"lr": 0.003}),
]


@dataclass
class Loop:
    """A user's training code, in parts that each trainer puts together."""

    seed: int

    def __post_init__(self):
        draw = random.Random(self.seed)
        self.kind, self.settings = OPTIMIZERS[self.seed % len(OPTIMIZERS)]
        self.decays, self.has_penalty, self.is_scaled = (draw.random() < 0.6 for _ in range(3))
        self.clip = draw.choice([None, 0.3])
        self.overflows = draw.sample(range(EPOCHS * EPOCH_STEPS), 2) if self.is_scaled else []
        self.ks = [draw.randint(1, 5) for _ in range(8)]
        self.stop = draw.randrange(1, EPOCHS * EPOCH_STEPS)

    def schedule(self):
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


def published_settings(optimizer, rate, k):
    group, root = optimizer.param_groups[0], math.sqrt(k)
    if isinstance(optimizer, SGD):
        return {"lr": rate * k}
    settings = {"lr": rate * root, "eps": group["eps"] / root}
    if isinstance(optimizer, RMSprop):
        return settings | {"alpha": group["alpha"] ** k}
    decay = group["weight_decay"] * (root if isinstance(optimizer, AdamW) else 1)
    return settings | {"betas": [beta**k for beta in group["betas"]], "weight_decay": decay}


def naive(loop):
    model, kept, seen, updates = Net(), [], [], 0
    optimizer = loop.kind(model.parameters(), **loop.settings)
    scheduler, group = loop.scheduler(optimizer), optimizer.param_groups[0]
    for step, batch in enumerate([*DATA] * EPOCHS):
        model.zero_grad()
        loop.loss(model, batch, step).backward()
        seen.append(loop.before_step(model, optimizer))
        if step not in loop.overflows:
            kept.append((group["lr"], [p.grad for p in model.parameters()]))
        k = loop.ks[min(updates, len(loop.ks) - 1)]
        is_last = (step + 1) % EPOCH_STEPS == 0
        if len(kept) == k or (kept and is_last):
            rates, gradients = zip(*kept, strict=True)
            for parameter, *each in zip(model.parameters(), *gradients, strict=True):
                parameter.grad = torch.stack(each).mean(0)
            own = dict(group)
            group.update(published_settings(optimizer, sum(rates) / len(kept), len(kept)))
            optimizer.step()
            group.update(own)
            kept, updates = [], updates + 1
        scheduler.step()
    return model.weights(), seen, updates


def own_loop(loop, folder, is_resumed):
    model, scaler, seen = Net(), loop.scaler(), []
    optimizer = loop.kind(model.parameters(), **loop.settings)
    optimizer = TSAOptimizer(optimizer, loop.schedule(), verbose=False)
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


@pytest.mark.filterwarnings("ignore:Detected call of")
@pytest.mark.parametrize("trainer", [own_loop, lightning])
@pytest.mark.parametrize("seed", range(30))
def test_each_step_is_the_users_own_and_each_update_the_naive_one(tmp_path, trainer, seed):
    loop = Loop(seed)
    expected, expected_seen, expected_updates = naive(loop)
    weights, seen, updates = trainer(loop, tmp_path, is_resumed=False)
    assert updates == expected_updates
    assert_close(torch.tensor(seen), torch.tensor(expected_seen), atol=1e-4, rtol=1e-4)
    assert_close(weights, expected, atol=2e-5, rtol=0)
    resumed, seen_later, updates = trainer(loop, tmp_path, is_resumed=True)
    assert torch.equal(resumed, weights)
    assert (seen_later, updates) == (seen[loop.stop :], expected_updates)

"""Users' own loops of many shapes, and a naive optimizer to run them with."""

import math
import random
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import nn
from torch.optim import SGD, Adam, AdamW, RMSprop
from toys import Sizes

from tsa import TSAOptimizer
from tsa.schedules import RecipeTSA

N = 4
OPTIMIZERS = [
    (SGD, {"lr": 0.1}),
    (SGD, {"lr": 0.02, "momentum": 0.9, "weight_decay": 0.01}),
    (Adam, {"lr": 0.01, "weight_decay": 0.01}),
    (AdamW, {"lr": 0.01, "weight_decay": 0.1}),
    (AdamW, {"lr": 0.01, "fused": True}),
    (RMSprop, {"lr": 0.003}),
]


class GivenSteps(RecipeTSA):
    """The default rule's update. After one at k = 1, the given k in turn, and then the last one."""

    def __init__(self, *ks):
        super().__init__()
        self.ks = [1, *ks]

    def follow(self, recipe):
        self.n = recipe.batch_size

    def update(self, step):
        self.reads_split = False
        self.take(self.ks[min(step.number, len(self.ks) - 1)])


def published_step(optimizer, rate, k):
    group, root = optimizer.param_groups[0], math.sqrt(k)
    own = dict(group)
    if isinstance(optimizer, SGD):
        group.update(lr=rate * k)
    elif isinstance(optimizer, RMSprop):
        group.update(lr=rate * root, eps=own["eps"] / root, alpha=own["alpha"] ** k)
    else:
        group.update(lr=rate * root, eps=own["eps"] / root, betas=[b**k for b in own["betas"]])
        group["weight_decay"] *= root if isinstance(optimizer, AdamW) else 1
    optimizer.step()
    group.update(own)


class Naive:
    """What a loop uses of TSAOptimizer. It keeps every gradient, and guesses nothing."""

    def __init__(self, optimizer, ks, update=published_step):
        self.optimizer, self.ks, self.update = optimizer, ks, update
        self.group, self.kept, self.updates = optimizer.param_groups[0], [], 0
        self.zero_grad = optimizer.zero_grad

    def batches(self, loader):
        return iter(loader)

    def step(self):
        self.kept.append((self.group["lr"], [p.grad.clone() for p in self.group["params"]]))
        if len(self.kept) == self.ks[min(self.updates, len(self.ks) - 1)]:
            self.flush()

    def flush(self):
        if self.kept:
            rates, gradients = zip(*self.kept, strict=True)
            for parameter, *each in zip(self.group["params"], *gradients, strict=True):
                parameter.grad = torch.stack(each).mean(0)
            self.update(self.optimizer, sum(rates) / len(rates), len(rates))
            self.optimizer.zero_grad()
            self.kept, self.updates = [], self.updates + 1


class Regression(nn.Sequential):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, x):
        return (super().forward(x)[:, 0] - x.sum(1).sin()).square().mean()


def weights(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def some_batches(count, seed=0):
    return list(torch.randn(count, N, 4, generator=torch.Generator().manual_seed(seed)))


class Unsized:
    """Reading a batch that is None fails, and the next one can be read all the same."""

    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return map(self.read, self.batches)

    def read(self, batch):
        if batch is None:
            raise OSError("A file is damaged.")
        return batch


class Sized(Unsized):
    def __len__(self):
        return len(self.batches)


def despite_errors(batches):
    while True:
        try:
            yield next(batches)
        except OSError:
            continue
        except StopIteration:
            return


def prefetched(batches):
    coming = next(batches, None)
    while coming is not None:
        batch, coming = coming, next(batches, None)
        yield batch


@dataclass
class Shaped:
    """Three epochs with these habits, and then one with the plain optimizer."""

    habits: str
    seed: int

    def __post_init__(self):
        draw, has = random.Random(f"{self.habits} {self.seed}"), self.has
        self.kind, self.settings = draw.choice(OPTIMIZERS)
        self.each = draw.randint(2, 3) if has("accumulates") or has("accelerate") else 1
        self.ks = [draw.randint(1, 5) for _ in range(8)]
        # Until its second step, a loop that fetches ahead looks like one that accumulates.
        self.ks[0] = 1 if has("prefetches") else self.ks[0]
        steps = draw.randint(7, 13)
        # Each second step left out would look like accumulation.
        self.skipped = draw.sample(range(2, 3 * steps, 3), 4) if has("skips") else []
        self.stop = draw.randrange(2, 2 * steps) if has("breaks") else None
        batches = some_batches(steps * self.each)
        for _ in range(2 * has("errors")):
            batches.insert(draw.randint(0, len(batches)), None)
        self.loader = (Unsized if self.seed % 2 else Sized)(batches)

    def has(self, habit):
        return habit in self.habits.split()

    def run(self, is_naive):
        model, step = Regression(), 0
        plain = inner = self.kind(model.parameters(), **self.settings)
        accelerator = None
        if self.has("accelerate") and not is_naive:
            from accelerate import Accelerator

            accelerator = Accelerator(cpu=True, gradient_accumulation_steps=self.each)
            inner = accelerator.prepare(plain)
        schedule = Sizes(*(N * self.each * k for k in self.ks))
        optimizer = TSAOptimizer(inner, schedule, model=model, verbose=False)
        optimizer = Naive(plain, self.ks) if is_naive else optimizer
        for _ in range(3):
            batches = despite_errors(optimizer.batches(self.loader))
            for count, batch in enumerate(
                prefetched(batches) if self.has("prefetches") else batches, 1
            ):
                ends_step = count % self.each == 0
                with accelerator.accumulate(model) if accelerator else nullcontext():
                    (model(batch) / self.each).backward()
                    if ends_step or accelerator:
                        if step not in self.skipped:
                            optimizer.step()
                        optimizer.zero_grad()
                step += ends_step
                if ends_step and step == self.stop:
                    optimizer.flush()
                    break
            if is_naive:
                optimizer.flush()
        updates = optimizer.updates
        for batch in some_batches(3):
            plain.zero_grad()
            model(batch).backward()
            plain.step()
        return weights(model), updates

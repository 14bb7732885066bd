"""A practitioner's recipes, and what plain Lightning does with them."""

from functools import partial

import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional
from torch.optim.lr_scheduler import OneCycleLR
from toys import QUIET, Net, Points, Sizes, loader

from tsa import TSABatchCallback

N = 4
GROWTH = (4, 4, 8, 12, 12, 20)
CLOSE = {"atol": 2e-6, "rtol": 0}


def keeping(*sizes, **options):
    return TSABatchCallback(Sizes(*sizes or GROWTH), keep_recipe=True, **options)


def sgd(rate=0.1, **options):
    return partial(torch.optim.SGD, lr=rate, **options)


def one_cycle(parameters, steps=80):
    """It moves Adam's first beta too."""
    optimizer = torch.optim.AdamW(parameters, weight_decay=0.1)
    return [optimizer], [{"scheduler": OneCycleLR(optimizer, 0.05, steps), "interval": "step"}]


def batches(dataset=None, **options):
    return loader(Points() if dataset is None else dataset, N, **options)


def train(callback, module=None, data=batches, val=None, others=(), ckpt_path=None, **options):
    """`data` makes the loader, after seeding, as a script would. None for `callback` is plain."""
    module = Net() if module is None else module
    pl.seed_everything(1, verbose=False)
    callbacks = [*others, *([callback] if callback else [])]
    trainer = pl.Trainer(**{**QUIET, **options}, callbacks=callbacks)
    trainer.fit(module, data and data(), val, ckpt_path=ckpt_path)
    return module


def sums_of(local):
    """The gradient sums in a rank's state of format 3 or of today, and the steps in each."""
    old = [(each["gradients"], each["k"]) for each in local.get("accumulations", ())]
    return old or [(each["gradients"], each["summed"]) for each in local["sums"]]


def samples(module):
    return [index for batch in module.batches() for index in batch]


def pass_sizes(module):
    return [len(chunk) for chunks in module.seen.values() for chunk in chunks]


class Diary(pl.Callback):
    """What a user's callback can see of the run, but for the weights."""

    def __init__(self):
        self.entries = []

    def note(self, hook, trainer, *_):
        group = trainer.optimizers[0].param_groups[0]
        clocks = (trainer.global_step, trainer.current_epoch, trainer.fit_loop.batch_idx)
        self.entries.append((hook, *clocks, group["lr"], group.get("betas")))

    def on_train_batch_start(self, trainer, *_):
        self.note("batch start", trainer)

    def on_before_zero_grad(self, trainer, *_):
        self.note("zero_grad", trainer)

    def on_after_backward(self, trainer, *_):
        self.note("backward", trainer)

    def on_train_batch_end(self, trainer, *_):
        self.note("batch end", trainer)

    def on_validation_end(self, trainer, *_):
        self.note("validation", trainer)

    def on_train_epoch_end(self, trainer, *_):
        self.note("epoch end", trainer)


class GAN(pl.LightningModule):
    """The generator's loss leaves gradients on the critic, which its next zero_grad clears."""

    def __init__(self, rate=0.05):
        super().__init__()
        self.automatic_optimization = False
        self.rate = rate
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.generator, self.critic = nn.Linear(4, 4), nn.Linear(4, 1)

    def critic_loss(self, x):
        fake = self.generator(x.flip(1)).detach()
        return (
            functional.softplus(-self.critic(x)) + functional.softplus(self.critic(fake))
        ).mean()

    def generator_loss(self, x):
        return functional.softplus(-self.critic(self.generator(x.flip(1)))).mean()

    def training_step(self, batch, batch_idx):
        losses = (self.critic_loss, self.generator_loss)
        for optimizer, loss in zip(self.optimizers(), losses, strict=True):
            optimizer.zero_grad()
            self.manual_backward(loss(batch["x"]))
            optimizer.step()
            # Else Lightning 2.5 gives the generator's loss the critic's halved weights of before.
            torch.clear_autocast_cache()

    def configure_optimizers(self):
        return [sgd(self.rate)(part.parameters()) for part in (self.critic, self.generator)]

    def weights(self):
        return nn.utils.parameters_to_vector(self.parameters()).detach().double()


def cramped(room, stage):
    """A module that runs out of memory, in that stage of a pass, with more samples than `room`."""

    def check(rows):
        if rows > room:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    class Cramped(Net):
        def training_step(self, batch, batch_idx):
            if stage == "forward":
                check(len(batch["y"]))
            # By then the later layers have their gradients.
            inputs = batch["x"] + 0 * self.net[0].bias.sum()
            inputs.register_hook(lambda gradient: check(len(gradient)))
            return super().training_step({**batch, "x": inputs}, batch_idx)

    return Cramped


class Summed(Net):
    def loss(self, batch):
        return functional.cross_entropy(self.net(batch["x"]), batch["y"], reduction="sum")


class Masked(Net):
    def loss(self, batch):
        losses = functional.cross_entropy(self.net(batch["x"]), batch["y"], reduction="none")
        return (losses * (batch["id"] + 1)).sum() / (batch["id"] + 1).sum()


class Contrastive(Net):
    def loss(self, batch):
        views = self.net(batch["x"])
        return functional.cross_entropy(views @ views.T, torch.arange(len(views)))

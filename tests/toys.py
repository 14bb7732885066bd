"""Modules and data that know nothing of tsa, as a practitioner's would."""

import random

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

from tsa import TSABatchCallback
from tsa.schedules import Schedule

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


class Sizes(Schedule):
    """The given sizes in turn, and then the last one."""

    def __init__(self, *sizes):
        super().__init__(n0=sizes[0])
        self.sizes = list(sizes)

    def update(self, step):
        self.resize(self.sizes[min(step.number, len(self.sizes) - 1)])


class Points(Dataset):
    def __init__(self, size=50, jitter=0.0, seed=0):
        generator = torch.Generator().manual_seed(seed)
        self.x = torch.randn(size, 4, generator=generator)
        self.y = (self.x.sum(1) + torch.randn(size, generator=generator) > 0).long()
        self.jitter = jitter

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        x = self.x[index]
        if self.jitter:
            x = x + self.jitter * (torch.randn(4) + np.random.randn() + random.random())
        return {"x": x, "y": self.y[index], "id": index}


class Stream(IterableDataset):
    """Shuffled anew in each pass, and split among workers."""

    def __init__(self, size=50):
        self.points = Points(size)

    def __iter__(self):
        worker = get_worker_info()
        ids = list(range(len(self.points)))
        ids = ids[worker.id :: worker.num_workers] if worker else ids
        random.shuffle(ids)
        return (self.points[index] for index in ids)


class Once(IterableDataset):
    """It can be read only once, and dropping its iterator closes it."""

    def __init__(self):
        self.source = (sample for sample in Points())

    def __iter__(self):
        yield from self.source


class NetParts:
    def __init__(self, dropout=0.0, optimizer=None, norm=False):
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            middle = nn.BatchNorm1d(8) if norm else nn.Identity()
            self.net = nn.Sequential(
                nn.Linear(4, 8), middle, nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, 2)
            )
        self.make_optimizer = optimizer
        self.seen = {}
        self.validated_at = []

    def loss(self, batch):
        return functional.cross_entropy(self.net(batch["x"]), batch["y"])

    def training_step(self, batch, batch_idx):
        self.seen.setdefault(self.global_step, []).append(batch["id"].tolist())
        loss = self.loss(batch)
        self.log("train_loss", loss, on_epoch=True, batch_size=len(batch["y"]))
        return loss

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch), batch_size=len(batch["y"]))
        if batch_idx == 0:
            self.validated_at.append(self.global_step)

    def configure_optimizers(self):
        if self.make_optimizer:
            return self.make_optimizer(self.parameters())
        return torch.optim.SGD(self.parameters(), lr=0.1)

    def batches(self):
        return [[i for chunk in chunks for i in chunk] for chunks in self.seen.values()]

    def weights(self):
        return torch.cat([value.flatten().double() for value in self.state_dict().values()])


class Net(NetParts, pl.LightningModule):
    pass


def loader(dataset=None, batch_size=8, **options):
    dataset = Points() if dataset is None else dataset
    if not isinstance(dataset, IterableDataset) and "sampler" not in options:
        options.setdefault("shuffle", True)
    return DataLoader(dataset, batch_size, **options)


def fit(callback, module=None, train=None, val=None, ckpt_path=None, others=(), **options):
    module = Net() if module is None else module
    torch.manual_seed(1)
    trainer = pl.Trainer(**{**QUIET, **options}, callbacks=[*others, callback])
    trainer.fit(module, loader() if train is None else train, val, ckpt_path=ckpt_path)
    return module


class LastRow(pl.loggers.logger.DummyLogger):
    def __init__(self):
        super().__init__()
        self.row = {}

    def log_metrics(self, metrics, step=None):
        self.row |= metrics


def measure(module, needs, given=None, dataset=None, estimate="first_weights", micro_batch=7):
    """Return the constants of a run whose schedule needs these, and the samples they cost."""
    schedule, logger = Schedule(n0=2, step_size=1e-30), LastRow()
    schedule.needs, schedule.estimate = needs, estimate
    callback = TSABatchCallback(schedule, given, micro_batch, set_step_size=True, seed=0)
    fit(callback, module, loader(dataset), max_steps=1, logger=logger)
    return callback.constants, logger.row["probe_samples"]


def replay(batches, module=None, dataset=None, clip=None):
    """The weights after a plain torch loop over whole batches."""
    module, dataset = module or Net(), dataset or Points()
    optimizer = module.configure_optimizers()
    for ids in batches:

        def closure(ids=ids):
            optimizer.zero_grad()
            loss = module.loss({"x": dataset.x[ids], "y": dataset.y[ids]})
            loss.backward()
            if clip:
                nn.utils.clip_grad_norm_(module.parameters(), clip)
            return loss

        optimizer.step(closure)
    return module.weights()

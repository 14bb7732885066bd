"""A module and a DataModule of the kind that lightning-hydra-template's users write."""

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, random_split
from torchmetrics import MaxMetric, MeanMetric
from torchmetrics.classification import Accuracy


def noisy_points(count):
    """A third of the labels are random, so that a network soon overfits."""
    generator = torch.Generator().manual_seed(0)
    points = torch.randn(count, 12, generator=generator)
    chance = torch.randint(3, (count,), generator=generator)
    is_random = torch.rand(count, generator=generator) < 1 / 3
    labels = torch.where(is_random, chance, points[:, :3].argmax(1))
    return list(zip(points, labels.tolist(), strict=True))


def as_dict(samples):
    points, labels = zip(*samples, strict=True)
    return {"points": torch.stack(points), "labels": torch.tensor(labels)}


class PointsData(lightning.LightningDataModule):
    def __init__(self, batch_size=16):
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.splits = None

    @property
    def num_classes(self):
        return 3

    def setup(self, stage=None):
        self.each = self.hparams.batch_size // (self.trainer.world_size if self.trainer else 1)
        if self.splits is None:
            generator = torch.Generator().manual_seed(1)
            self.splits = random_split(noisy_points(300), [160, 90, 50], generator)

    def train_dataloader(self):
        return DataLoader(self.splits[0], self.each, shuffle=True, collate_fn=as_dict)

    def val_dataloader(self):
        return DataLoader(self.splits[1], 64, collate_fn=as_dict)

    def test_dataloader(self):
        return DataLoader(self.splits[2], 64, collate_fn=as_dict)


def network():
    return nn.Sequential(nn.Linear(12, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 3))


class PointsModule(lightning.LightningModule):
    def __init__(self, net, optimizer, scheduler, patience=4):
        super().__init__()
        self.save_hyperparameters(logger=False, ignore="net")
        self.net = net
        stages = ("train_", "val", "test")
        self.losses = nn.ModuleDict({stage: MeanMetric() for stage in stages})
        self.accuracies = nn.ModuleDict(
            {stage: Accuracy("multiclass", num_classes=3) for stage in stages}
        )
        self.best_accuracy = MaxMetric()

    def step(self, stage, batch):
        logits, labels = self.net(batch["points"]), batch["labels"]
        loss = nn.functional.cross_entropy(logits, labels)
        self.losses[stage](loss, len(labels))
        self.accuracies[stage](logits, labels)
        name = stage.rstrip("_")
        self.log(f"{name}/loss", self.losses[stage], on_step=False, on_epoch=True)
        self.log(f"{name}/acc", self.accuracies[stage], on_step=False, on_epoch=True)
        return loss

    def training_step(self, batch, batch_idx):
        return self.step("train_", batch)

    def validation_step(self, batch, batch_idx):
        self.step("val", batch)

    def test_step(self, batch, batch_idx):
        self.step("test", batch)

    def on_validation_epoch_end(self):
        self.best_accuracy(self.accuracies["val"].compute())
        self.log("val/acc_best", self.best_accuracy.compute(), sync_dist=True)

    def configure_optimizers(self):
        optimizer = self.hparams.optimizer(params=self.trainer.model.parameters())
        scheduler = {"scheduler": self.hparams.scheduler(optimizer), "monitor": "val/loss"}
        return {"optimizer": optimizer, "lr_scheduler": {**scheduler, "interval": "epoch"}}

    def configure_callbacks(self):
        return [
            EarlyStopping("val/loss", patience=self.hparams.patience),
            ModelCheckpoint(monitor="val/acc", mode="max", save_last=True, filename="top"),
        ]

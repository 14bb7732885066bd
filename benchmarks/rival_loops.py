"""The two loops that benchmarks/speed.py times tsa-train against. Each gives seconds a step."""

import tempfile
import time
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, Subset
from torchmetrics import Accuracy
from torchvision.datasets import MNIST
from torchvision.transforms import ToTensor

from tsa.data.downloaded import default_root
from tsa.training.run import quiet_frameworks


def mnist(model: str) -> tuple[MNIST, Tensor]:
    """The data set, and the indices of the model's samples: for the logistic one, 0 and 8."""
    data = MNIST(default_root(), transform=ToTensor(), download=True)
    if model == "cnn":
        return data, torch.arange(len(data))
    kept = ((data.targets == 0) | (data.targets == 8)).nonzero().flatten()
    data.targets = data.targets // 8
    return data, kept


def network(model: str, pools_first: bool = False) -> nn.Module:
    if model == "logistic":
        return nn.Sequential(nn.Flatten(), nn.Linear(784, 1, bias=False), nn.Flatten(0))
    layers: list[nn.Module] = []
    for convolution in (nn.Conv2d(1, 25, 3), nn.Conv2d(25, 50, 3)):
        pair = [nn.ReLU(), nn.MaxPool2d(2)]
        layers += [convolution, *(reversed(pair) if pools_first else pair)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(1250, 10))


def loss_of(scores: Tensor, labels: Tensor) -> Tensor:
    if scores.dim() == 1:
        return functional.binary_cross_entropy_with_logits(scores, labels.float())
    return functional.cross_entropy(scores, labels)


def sgd(model: str, net: nn.Module) -> torch.optim.SGD:
    return torch.optim.SGD(net.parameters(), 0.05, weight_decay=0.01 if model == "logistic" else 0)


def seconds_a_step(ends: list[float]) -> float:
    warm = ends[len(ends) // 10 :]
    return (warm[-1] - warm[0]) / (len(warm) - 1)


class Everyday(pl.LightningModule):
    def __init__(self, model: str) -> None:
        super().__init__()
        self.model = model
        self.net = network(model)
        self.accuracy = (
            Accuracy("multiclass", num_classes=10) if model == "cnn" else Accuracy("binary")
        )
        self.ends: list[float] = []

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        images, labels = batch
        scores = self.net(images)
        loss = loss_of(scores, labels)
        self.log("loss", loss)
        self.log("accuracy", self.accuracy(scores, labels))
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        self.ends.append(time.perf_counter())

    def configure_optimizers(self) -> torch.optim.SGD:
        return sgd(self.model, self.net)


def everyday_lightning(model: str, batch_size: int, steps: int) -> float:
    data, kept = mnist(model)
    module = Everyday(model)
    with tempfile.TemporaryDirectory() as folder, quiet_frameworks():
        # Its progress bar and checkpoints would only slow it further.
        pl.Trainer(
            accelerator="cpu",
            max_steps=steps,
            logger=pl.loggers.CSVLogger(folder),
            enable_progress_bar=False,
            enable_checkpointing=False,
            enable_model_summary=False,
        ).fit(module, DataLoader(Subset(data, kept.tolist()), batch_size, shuffle=True))
    return seconds_a_step(module.ends)


def bare_loop(model: str, batch_size: int, steps: int) -> float:
    data, kept = mnist(model)
    images, labels = data.data[kept, None] / 255, data.targets[kept]
    net = network(model, pools_first=True).to(memory_format=torch.channels_last)
    optimizer, ends = sgd(model, net), []
    for indices in torch.randint(len(labels), (steps, batch_size)):
        optimizer.zero_grad()
        loss_of(net(images[indices]), labels[indices]).backward()
        optimizer.step()
        ends.append(time.perf_counter())
    return seconds_a_step(ends)

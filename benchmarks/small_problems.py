"""The data and the models of recipes that take seconds. The data is read from TSA_DATA_DIR."""

import functools
import os
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import make_friedman1
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset
from torchvision import datasets

SYMBOLS = 64
Splits = tuple[TensorDataset, TensorDataset]
"""For training and for validation."""


def split(inputs: Tensor, targets: Tensor, held: Tensor) -> Splits:
    return TensorDataset(inputs[~held], targets[~held]), TensorDataset(inputs[held], targets[held])


@functools.cache
def images(name: str) -> Splits:
    """Return MNIST or FashionMNIST, standardised and halved to 14×14."""
    splits = []
    for train in (True, False):
        found = getattr(datasets, name)(os.environ["TSA_DATA_DIR"], train)
        pixels = functional.avg_pool2d(found.data[:, None].float(), 2)
        splits.append(TensorDataset((pixels - pixels.mean()) / pixels.std(), found.targets))
    return splits[0], splits[1]


@functools.cache
def text(name: str, context: int) -> Splits:
    """Return windows of bytes, the rare ones merged. Every sixteenth stretch is held out."""
    content = np.fromfile(Path(os.environ["TSA_DATA_DIR"], "text", f"{name}.txt"), np.uint8)
    ranks = np.argsort(np.argsort(-np.bincount(content, minlength=256)))
    windows = torch.from_numpy(ranks.clip(max=SYMBOLS - 1)[content]).unfold(0, context + 1, context)
    held = torch.arange(len(windows)) // 100 % 16 == 0
    return split(windows[:, :-1], windows[:, 1:], held)


@functools.cache
def friedman(noise: float) -> Splits:
    """Return Friedman's first regression problem, standardised."""
    columns = make_friedman1(8000, noise=noise, random_state=0)
    inputs, targets = (torch.from_numpy((x - x.mean(0)) / x.std(0)).float() for x in columns)
    return split(inputs, targets, torch.arange(8000) < 2000)


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.attend = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.mix = nn.Linear(width, width)
        self.think = nn.Sequential(nn.LayerNorm(width), *mlp(width, 4 * width, width)[1:])

    def forward(self, stream: Tensor) -> Tensor:
        heads = self.attend(stream).unflatten(2, (3, 2, -1)).permute(2, 0, 3, 1, 4)
        mixed = functional.scaled_dot_product_attention(*heads, is_causal=True)
        stream = stream + self.mix(mixed.transpose(1, 2).flatten(2))
        return stream + self.think(stream)


class Transformer(nn.Module):
    def __init__(self, layers: int, width: int = 32, small_weights: bool = False) -> None:
        super().__init__()
        self.symbols = nn.Embedding(SYMBOLS, width)
        self.places = nn.Parameter(torch.randn(16, width) * (0.02 if small_weights else 0.3))
        blocks = [Block(width) for _ in range(layers)]
        self.body = nn.Sequential(*blocks, nn.LayerNorm(width), nn.Linear(width, SYMBOLS))
        for weights in self.parameters():
            if small_weights and weights.dim() == 2:
                nn.init.normal_(weights, std=0.02)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.body(self.symbols(inputs) + self.places[: inputs.shape[1]])


class Recurrent(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.symbols = nn.Embedding(SYMBOLS, width)
        self.cell = nn.GRU(width, width, batch_first=True)
        self.head = nn.Linear(width, SYMBOLS)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(self.cell(self.symbols(inputs))[0])


def mlp(*widths: int) -> nn.Sequential:
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(nn.Flatten(), *layers[:-1])


def cnn(*filters: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for before, after in pairwise((1, *filters)):
        layers += [nn.Conv2d(before, after, 3, 2, 1, bias=False), nn.BatchNorm2d(after), nn.ReLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(16 * filters[-1], 10))

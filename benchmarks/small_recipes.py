"""Recipes of a few seconds each. Each has the best learning rate on a grid of doublings.

RecipeTSA's constants were chosen on FITTED, and are checked on UNSEEN. The texts and the images
are read from TSA_DATA_DIR.
"""

import functools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision import datasets

SYMBOLS = 64
Pair = tuple[Tensor, Tensor]


@functools.cache
def images(name: str) -> tuple[Pair, Pair]:
    """For training and validation, halved to 14×14."""
    splits = []
    for train in (True, False):
        found = getattr(datasets, name)(os.environ["TSA_DATA_DIR"], train)
        pixels = functional.avg_pool2d(found.data[:, None].float(), 2)
        splits.append(((pixels - pixels.mean()) / pixels.std(), found.targets))
    return splits[0], splits[1]


@functools.cache
def text(name: str, context: int) -> tuple[Pair, Pair]:
    """Windows of bytes, the rare ones merged. Every sixteenth stretch is held out."""
    content = np.fromfile(Path(os.environ["TSA_DATA_DIR"], "text", f"{name}.txt"), np.uint8)
    ranks = np.argsort(np.argsort(-np.bincount(content, minlength=256)))
    windows = torch.from_numpy(ranks.clip(max=SYMBOLS - 1)[content]).unfold(0, context + 1, context)
    held = torch.arange(len(windows)) // 100 % 16 == 0
    return (windows[~held, :-1], windows[~held, 1:]), (windows[held, :-1], windows[held, 1:])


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


def loss_of(model: nn.Module, inputs: Tensor, targets: Tensor) -> Tensor:
    if hasattr(model, "loss"):
        return model.loss(inputs, targets)
    if targets.is_floating_point():
        return functional.mse_loss(model(inputs).flatten(), targets)
    return functional.cross_entropy(model(inputs).flatten(0, -2), targets.flatten())


@torch.no_grad()
def validation_loss(model: nn.Module, held_out: Pair) -> float:
    model.eval()
    batches = zip(*(column.split(500) for column in held_out), strict=True)
    loss = sum(float(loss_of(model, *b)) * len(b[0]) for b in batches) / len(held_out[0])
    return loss if math.isfinite(loss) else math.inf


DECAYS: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "linear": lambda done: 1 - done,
    "wsd": lambda done: min(1.0, 5 * (1 - done)),
    "exponential": lambda done: 0.1**done,
    "step": lambda done: 0.1 ** ((done >= 0.5) + (done >= 0.75)),
}


@dataclass(frozen=True)
class SmallRecipe:
    data: Callable[[], tuple[Pair, Pair]]
    model: Callable[[], nn.Module]
    batch_size: int
    steps: int
    optimizer: Callable[..., torch.optim.Optimizer]
    rate: float
    decay: str = "cosine"
    warmup: float = 0.05
    clip: float | None = field(default=None, kw_only=True)
    set_size: int | None = field(default=None, kw_only=True)
    # The shares of a step's time that are paid once an update, and for padding.
    savings: tuple[float, float] = field(default=(0.65, 0.0), kw_only=True)
    by_best_epoch: bool = field(default=False, kw_only=True)

    def training_set(self) -> Pair:
        inputs, targets = self.data()[0]
        return inputs[: self.set_size], targets[: self.set_size]

    def rate_factor(self, step: int) -> float:
        rise = int(self.warmup * self.steps)
        if step < rise:
            return (step + 1) / rise
        return DECAYS[self.decay]((step - rise) / (self.steps - rise))


def adamw(second_beta: float = 0.999, decay: float = 0.01) -> partial:
    return partial(torch.optim.AdamW, betas=(0.9, second_beta), weight_decay=decay)


def sgd(momentum: float = 0.9, decay: float = 0.0) -> partial:
    return partial(torch.optim.SGD, momentum=momentum, weight_decay=decay)


fashion, mnist = partial(images, "FashionMNIST"), partial(images, "MNIST")
plays, long_plays = (partial(text, "tinyshakespeare", context) for context in (8, 16))
wiki, long_wiki = (partial(text, "wikitext2-test", context) for context in (8, 16))
gpt1, gpt2 = partial(Transformer, 1), partial(Transformer, 2)
calm_gpt1, calm_gpt2 = (partial(Transformer, layers, small_weights=True) for layers in (1, 2))
mlp1, mlp2 = partial(mlp, 196, 128, 10), partial(mlp, 196, 128, 128, 10)
deep_mlp = partial(mlp, 196, 64, 64, 64, 64, 10)
narrow_cnn, wide_cnn = partial(cnn, 8, 16), partial(cnn, 16, 32)
R = SmallRecipe

FITTED = {
    "gpt_cosine": R(long_plays, gpt2, 16, 1500, adamw(0.99, 0.1), 0.014, clip=1),
    "gpt_wsd": R(wiki, calm_gpt1, 32, 2000, adamw(0.95, 0.1), 0.0025, "wsd", clip=1),
    "gpt_large_batch": R(plays, gpt1, 192, 350, adamw(), 0.04),
    "mlp_adamw": R(fashion, mlp2, 32, 2500, adamw(), 0.003, set_size=40_000),
    "mlp_momentum": R(mnist, mlp1, 32, 1875, sgd(0.9, 1e-4), 0.05, "linear", 0, set_size=20_000),
    "mlp_large_batch": R(fashion, mlp1, 512, 585, sgd(0.9, 1e-4), 0.2),
    "cnn_momentum": R(fashion, wide_cnn, 32, 1500, sgd(0.9, 5e-4), 0.05),
    "cnn_step": R(mnist, narrow_cnn, 64, 1400, sgd(0.9, 5e-4), 0.1, "step", 0, set_size=12_800),
    "gpt_nadam": R(plays, gpt1, 16, 2000, torch.optim.NAdam, 0.016),
    "cnn_rmsprop": R(mnist, narrow_cnn, 32, 1500, torch.optim.RMSprop, 0.016),
    "mlp_no_momentum": R(mnist, mlp2, 32, 2500, sgd(0), 0.4, "linear"),
    "mlp_low_momentum": R(fashion, mlp2, 32, 2500, sgd(0.5), 0.2),
}
UNSEEN = {
    "gpt_long": R(plays, gpt1, 16, 8000, adamw(), 0.008, warmup=0.02),
    "gpt_short": R(long_wiki, calm_gpt2, 16, 600, adamw(), 0.012, "linear", 0.1),
    "gpt_momentum": R(wiki, gpt1, 16, 2000, sgd(), 0.25, clip=1),
    "mlp_constant": R(fashion, mlp1, 64, 1800, adamw(), 0.002, "constant", 0),
    "cnn_adamw": R(fashion, narrow_cnn, 32, 1000, adamw(), 0.01, "linear", 0.3),
    "gpt_wide": R(long_plays, partial(gpt2, 48), 32, 2000, adamw(0.95), 0.008, "wsd"),
    "gru_adam": R(wiki, Recurrent, 32, 1500, torch.optim.Adam, 0.016, clip=1),
    "mlp_deep": R(mnist, deep_mlp, 32, 3000, sgd(0.9, 1e-4), 0.025),
    "mlp_rmsprop": R(fashion, mlp1, 32, 2000, torch.optim.RMSprop, 0.004, "linear"),
    "mlp_plain_sgd": R(fashion, mlp1, 16, 3000, sgd(0), 0.2),
    "cnn_wsd": R(fashion, wide_cnn, 64, 1800, sgd(0.9, 5e-4), 0.025, "wsd"),
}
RECIPES = FITTED | UNSEEN

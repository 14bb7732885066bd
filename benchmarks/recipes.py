"""Training runs as users have them. RecipeTSA's constants were chosen on FITTING alone, at those
learning rates and at lower and higher ones.

Most small recipes have their best learning rate on a grid of doublings. Those with a constant rate
or a rate in their name, `mlp_muon`, and the fitting recipes of other optimizers were not tuned.
The pretrained ones have the settings of a public recipe, and far fewer steps.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any

import pretrained_problems as pretrained
import torch
from small_problems import Recurrent, Splits, Transformer, cnn, friedman, images, mlp, text
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Adam, Optimizer, RMSprop
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import DataLoader, Dataset, Subset

DECAYS: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "linear": lambda done: 1 - done,
    "late": lambda done: min(1.0, (1 - done) / 0.3),
    "step": lambda done: 0.1 ** ((done >= 0.5) + (done >= 0.75)),
}


@dataclass(frozen=True)
class Recipe:
    """Everything that a user has chosen for a run.

    Attributes:
        batch_size: the samples of a step, with all its micro-batches.
        warmup: the fraction of the steps over which the learning rate rises.
        set_size: the training samples that are kept. None keeps all.
        tuned_beta1: the best β1 or momentum and its learning rate, from a search on another seed.
    """

    data: Callable[[], Splits]
    model: Callable[[], nn.Module]
    batch_size: int
    steps: int
    optimizer: Callable[..., Optimizer]
    rate: float
    decay: str = "cosine"
    warmup: float = 0.05
    _: KW_ONLY
    micro_batches: int = 1
    clip: float | None = None
    set_size: int | None = None
    trainer: str = "lightning"
    tuned_beta1: tuple[float, float] | None = None

    def training_set(self) -> Dataset:
        samples = self.data()[0]
        return Subset(samples, range(self.set_size)) if self.set_size else samples

    def loader(self) -> DataLoader:
        size = self.batch_size // self.micro_batches
        return DataLoader(self.training_set(), size, shuffle=True, drop_last=True)

    def optimizers(self, model: nn.Module) -> tuple[Optimizer, LambdaLR]:
        """Return the optimizer and its scheduler."""
        optimizer = self.optimizer([p for p in model.parameters() if p.requires_grad], lr=self.rate)
        return optimizer, LambdaLR(optimizer, self.rate_factor)

    def rate_factor(self, step: int) -> float:
        rise = int(self.warmup * self.steps)
        if step < rise:
            return (step + 1) / rise
        return DECAYS[self.decay]((step - rise) / (self.steps - rise))


def loss_of(model: nn.Module, batch: Iterable[Tensor]) -> Tensor:
    inputs, targets = batch
    if targets.is_floating_point():
        return functional.mse_loss(model(inputs).flatten(), targets)
    return functional.cross_entropy(model(inputs).flatten(0, -2), targets.flatten())


def adamw(beta2: float = 0.999, decay: float = 0.01, **settings: Any) -> partial:
    return partial(torch.optim.AdamW, betas=(0.9, beta2), weight_decay=decay, **settings)


def sgd(momentum: float = 0.9, decay: float = 0.0) -> partial:
    return partial(torch.optim.SGD, momentum=momentum, weight_decay=decay)


def library(module: str, name: str, **settings: Any) -> Callable[..., Optimizer]:
    """Return an optimizer that is imported only if its recipe runs."""
    return lambda weights, lr: getattr(import_module(module), name)(weights, lr=lr, **settings)


def public(
    data: Any, model: Any, shape: str, steps: int, rate: float, warmup: float = 0, beta1: float = 0
) -> Recipe:
    """Return a recipe for the Hugging Face Trainer, with its defaults.

    Args:
        shape: the micro-batch and the accumulation, such as "2×4".
        beta1: the best of 0, 0.5, 0.75 and 0.9 at the recipe's rate, on another seed.
    """
    size, count = map(int, shape.split("×"))
    optimizer = adamw(decay=0, fused=True)
    recipe = Recipe(data, model, size * count, steps, optimizer, rate, "linear", warmup, clip=1)
    return replace(recipe, micro_batches=count, trainer="transformers", tuned_beta1=(beta1, rate))


R, LINEAR, CONSTANT = Recipe, ("linear", 0.1), ("constant", 0)
fashion, mnist = partial(images, "FashionMNIST"), partial(images, "MNIST")
plays, long_plays = (partial(text, "tinyshakespeare", context) for context in (8, 16))
wiki, long_wiki = (partial(text, "wikitext2-test", context) for context in (8, 16))
gpt1 = partial(Transformer, 1)
calm_gpt1, calm_gpt2 = (partial(Transformer, layers, small_weights=True) for layers in (1, 2))
mlp1, mlp2 = partial(mlp, 196, 128, 10), partial(mlp, 196, 128, 128, 10)
narrow_mlp, deep_mlp = partial(mlp, 196, 64, 64, 10), partial(mlp, 196, 64, 64, 64, 64, 10)
narrow_cnn, wide_cnn = partial(cnn, 8, 16), partial(cnn, 16, 32)
regressor = partial(mlp, 10, 96, 96, 96, 1)
four = partial(R, micro_batches=4)

FITTING = {
    "fit_gpt_4x": four(plays, calm_gpt1, 64, 120, adamw(), 0.024, *LINEAR, clip=1),
    "fit_cnn_8x": R(fashion, narrow_cnn, 128, 60, adamw(), 0.04, *LINEAR, micro_batches=8),
    "fit_mlp_4x": four(fashion, narrow_mlp, 64, 300, adamw(), 0.016, "linear"),
    "fit_sgd_4x": four(mnist, narrow_mlp, 128, 150, sgd(0.9, 1e-4), 0.15),
    "fit_gpt": R(plays, calm_gpt1, 16, 1000, adamw(), 0.006, clip=1),
    "fit_mlp": R(fashion, narrow_mlp, 32, 2000, adamw(), 0.008),
    "fit_sgd": R(mnist, narrow_mlp, 32, 1800, sgd(0.9, 1e-4), 0.05, "linear", 0),
    "fit_cnn": R(mnist, narrow_cnn, 32, 700, sgd(0.9, 5e-4), 0.06, "step", 0),
    "fit_large_batch": R(fashion, narrow_mlp, 256, 300, adamw(), 0.024),
    "fit_large_batch_sgd": R(mnist, narrow_mlp, 256, 300, sgd(0.9, 1e-4), 0.2),
    "fit_high_rate": R(plays, calm_gpt1, 16, 800, adamw(), 0.025, "linear", 0),
    "fit_overfit": R(fashion, narrow_mlp, 32, 1500, adamw(), 0.002, set_size=3000),
    "fit_overfit_4x": four(fashion, narrow_mlp, 128, 480, adamw(), 0.006, "linear", set_size=3072),
    "fit_overfit_cnn_4x": four(fashion, wide_cnn, 128, 192, adamw(), 0.01, set_size=2048),
    "fit_epochs_4x": four(mnist, narrow_cnn, 256, 192, adamw(), 0.003, set_size=6144),
    "fit_plain_sgd": R(mnist, narrow_mlp, 32, 2000, sgd(0), 0.35, "linear"),
    "fit_rmsprop": R(fashion, narrow_mlp, 32, 1500, RMSprop, 0.006, "linear"),
    "fit_constant_mlp": R(fashion, narrow_mlp, 32, 1200, adamw(), 0.002, *CONSTANT),
    "fit_constant_gpt": R(plays, calm_gpt1, 16, 800, adamw(), 0.003, *CONSTANT, clip=1),
    "fit_constant_sgd": R(mnist, narrow_mlp, 32, 1200, sgd(), 0.02, *CONSTANT),
    "fit_constant_cnn": R(mnist, narrow_cnn, 32, 500, adamw(), 0.004, *CONSTANT),
}
clothes28, clothes32 = (partial(pretrained.clothes, side) for side in (28, 32))
PRETRAINED = {
    "distilgpt2_lora": public(
        pretrained.verses, pretrained.distilgpt2_with_lora, "2×4", 60, 2e-4, 5 / 60
    ),
    "vit": public(clothes28, pretrained.vit, "16×4", 60, 5e-5, 0.1, beta1=0.5),
    "minilm_8x": public(pretrained.passages, pretrained.minilm, "2×8", 60, 2e-5),
    "minilm_2x": public(pretrained.passages, pretrained.minilm, "8×2", 120, 5e-5),
    "resnet18": public(clothes32, pretrained.resnet18, "32×4", 88, 1e-3),
}
ACCUMULATING = {
    "gpt": four(long_wiki, gpt1, 64, 450, adamw(0.99, 0.1), 0.04, clip=1, tuned_beta1=(0.6, 0.04)),
    "gru": four(long_wiki, Recurrent, 128, 90, Adam, 0.04, clip=1, tuned_beta1=(0.6, 0.08)),
    "cnn_sgd": four(mnist, wide_cnn, 256, 120, sgd(0.9, 5e-4), 0.2, tuned_beta1=(0.8, 0.4)),
    "mlp_15_epochs": four(
        fashion, mlp2, 256, 240, adamw(), 0.008, set_size=4096, tuned_beta1=(0.6, 0.008)
    ),
}
CONSTANT_RATE = {
    "constant_mlp": R(fashion, mlp1, 64, 1200, Adam, 0.002, *CONSTANT),
    "constant_gpt": R(wiki, gpt1, 32, 800, adamw(), 0.008, *CONSTANT, clip=1),
    "constant_gru": R(plays, Recurrent, 32, 700, Adam, 0.008, *CONSTANT),
    "constant_cnn_sgd": R(fashion, wide_cnn, 32, 900, sgd(0.9, 5e-4), 0.0125, *CONSTANT),
    "constant_low_rate": R(fashion, mlp1, 64, 600, Adam, 0.0002, *CONSTANT),
    "constant_gru_low_rate": R(wiki, Recurrent, 32, 700, Adam, 0.0005, *CONSTANT),
}
DECAYING = {
    "gpt_short": R(long_wiki, calm_gpt2, 16, 600, adamw(), 0.012, *LINEAR),
    "gru_adam": R(wiki, Recurrent, 32, 1500, Adam, 0.016, clip=1),
    "mlp_deep_sgd": R(mnist, deep_mlp, 32, 3000, sgd(0.9, 1e-4), 0.025),
    "cnn_adamw": R(fashion, narrow_cnn, 32, 1000, adamw(), 0.01, "linear", 0.3),
}
DELICATE = {
    "no_warmup": R(wiki, gpt1, 16, 1000, adamw(), 0.012, warmup=0),
    "high_rate": R(wiki, gpt1, 16, 1000, adamw(), 0.072),
    "regression": R(partial(friedman, 0.2), regressor, 32, 1000, adamw(), 0.02),
    "mlp_large_batch": R(fashion, mlp1, 256, 300, sgd(0.9, 1e-4), 0.2),
    "gru_large_batch": R(wiki, Recurrent, 256, 190, Adam, 0.03, clip=1),
    "cnn_overfit": R(fashion, narrow_cnn, 32, 1500, adamw(), 0.002, set_size=2400),
    "gru_4x_overfit": four(long_plays, Recurrent, 64, 400, Adam, 0.02, clip=1, set_size=1280),
    "gpt_4x_high_rate": four(long_wiki, gpt1, 64, 450, adamw(0.99, 0.1), 0.12, warmup=0),
}
# Each with its learning rate on the MLP and on the transformer.
OTHER_OPTIMIZERS = {
    "muon": (library("timm.optim", "Muon"), 0.004, 0.064),
    "lion": (library("timm.optim", "Lion", weight_decay=0.1), 0.001, 0.032),
    "lamb": (library("timm.optim", "Lamb"), 0.016, 0.064),
    "adafactor": (library("torch.optim", "Adafactor"), 0.16, 0.16),
    "rmsprop": (RMSprop, 0.004, 0.016),
}
OPTIMIZERS = {"mlp_plain_sgd": R(fashion, mlp1, 16, 3000, sgd(0), 0.2)}
for name, (optimizer, mlp_rate, gpt_rate) in OTHER_OPTIMIZERS.items():
    steps = 200 if name == "muon" else 1000
    OPTIMIZERS[f"mlp_{name}"] = R(fashion, mlp2, 32, steps, optimizer, mlp_rate)
    OPTIMIZERS[f"gpt_4x_{name}"] = four(
        long_plays, gpt1, 128, 90, optimizer, gpt_rate, *LINEAR, clip=1
    )
    FITTING[f"fit_mlp_{name}"] = R(fashion, narrow_mlp, 24, 700, optimizer, mlp_rate, "linear")
    FITTING[f"fit_4x_{name}"] = replace(
        FITTING["fit_mlp_4x"], optimizer=optimizer, rate=2 * mlp_rate, steps=150
    )

"""Runs as a user would have them. RecipeTSA's constants were chosen on FITTED alone."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any

import padded_problems as padded
import torch
from small_problems import (
    Adapted,
    MessagePassing,
    Recurrent,
    Transformer,
    cnn,
    friedman,
    images,
    mlp,
    molecules,
    text,
)
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Adam, RMSprop
from torch.utils.data import DataLoader, Subset

from tsa.models.gpt import GPT

DECAYS: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "linear": lambda done: 1 - done,
    "wsd": lambda done: min(1.0, 5 * (1 - done)),
    "exponential": lambda done: 0.1**done,
    "step": lambda done: 0.1 ** ((done >= 0.5) + (done >= 0.75)),
}


@dataclass(frozen=True)
class Recipe:
    """
    Attributes:
        batch_size: of a step, with all its micro-batches.
        rate: where the search for the best one starts.
        detuning: the factor by which the user has missed that best rate.
        overfits: whether it is judged by its best validation, and not by its last.
        case: for `tsa-train`, which takes the data, the model and the optimizer from there.
    """

    data: Any
    model: Any
    batch_size: int
    steps: int
    optimizer: Any
    rate: float
    decay: str = "cosine"
    warmup: float = 0.05
    _: KW_ONLY
    micro_batches: int = 1
    clip: float | None = None
    set_size: int | None = None
    collate: Any = None
    detuning: float = 1.0
    overfits: bool = False
    validations: int = 6
    case: str = ""

    def loader(self) -> DataLoader:
        samples = self.data()[0]
        samples = Subset(samples, range(self.set_size)) if self.set_size else samples
        size = self.batch_size // self.micro_batches
        return DataLoader(samples, size, shuffle=True, collate_fn=self.collate)

    def optimizers(self, model: nn.Module) -> tuple[torch.optim.Optimizer, Any]:
        """With its scheduler."""
        optimizer = self.optimizer([p for p in model.parameters() if p.requires_grad], lr=self.rate)
        return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, self.rate_factor)

    def rate_factor(self, step: int) -> float:
        rise = int(self.warmup * self.steps)
        if step < rise:
            return (step + 1) / rise
        return DECAYS[self.decay]((step - rise) / (self.steps - rise))


def loss_of(model: nn.Module, batch: Any) -> Tensor:
    if isinstance(batch, dict):
        return model(**batch).loss
    inputs, targets = batch
    if targets.is_floating_point():
        return functional.mse_loss(model(inputs).flatten(), targets)
    return functional.cross_entropy(model(inputs).flatten(0, -2), targets.flatten())


def adamw(second_beta: float = 0.999, decay: float = 0.01) -> partial:
    return partial(torch.optim.AdamW, betas=(0.9, second_beta), weight_decay=decay)


def sgd(momentum: float = 0.9, decay: float = 0.0) -> partial:
    return partial(torch.optim.SGD, momentum=momentum, weight_decay=decay)


def library(module: str, name: str, **settings: Any) -> Callable[..., torch.optim.Optimizer]:
    """An optimizer that is imported only if its recipe runs."""
    return lambda weights, lr: getattr(import_module(module), name)(weights, lr=lr, **settings)


@functools.cache
def pretrained_weights() -> dict[str, Tensor]:
    """Of the small transformer, after 600 steps on Wikipedia."""
    recipe = Recipe(long_wiki, calm_gpt2, 64, 600, adamw(), 0.01, "linear")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        optimizer, rates = recipe.optimizers(model := recipe.model())
        for _, batch in zip(range(recipe.steps), recipe.loader(), strict=False):
            optimizer.zero_grad()
            loss_of(model, batch).backward()
            optimizer.step()
            rates.step()
    return model.state_dict()


def pretrained(has_lora: bool = False) -> nn.Module:
    model = calm_gpt2()
    model.load_state_dict(pretrained_weights())
    for parent in [*model.requires_grad_(False).modules()] if has_lora else ():
        for name, child in [*parent.named_children()]:
            if isinstance(child, nn.Linear):
                setattr(parent, name, Adapted(child))
    return model


def on_padded(model: Any, size: int, steps: int, rate: float, *data: Any, **more: Any) -> Recipe:
    settings = {"clip": 1, "collate": padded.collate} | more
    return R(partial(padded.split, *data), model, size, steps, adamw(), rate, *LINEAR, **settings)


R, LINEAR = Recipe, ("linear", 0.1)
fashion, mnist = partial(images, "FashionMNIST"), partial(images, "MNIST")
plays, long_plays = (partial(text, "tinyshakespeare", context) for context in (8, 16))
wiki, long_wiki = (partial(text, "wikitext2-test", context) for context in (8, 16))
gpt1, gpt2 = partial(Transformer, 1), partial(Transformer, 2)
calm_gpt1, calm_gpt2 = (partial(Transformer, layers, small_weights=True) for layers in (1, 2))
narrow_gpt, wide_gpt = (partial(GPT, (16,), 64, width, 2, 2) for width in (32, 96))
mlp1, mlp2 = partial(mlp, 196, 128, 10), partial(mlp, 196, 128, 128, 10)
deep_mlp = partial(mlp, 196, 64, 64, 64, 64, 10)
narrow_cnn, wide_cnn = partial(cnn, 8, 16), partial(cnn, 16, 32)
regressor, deep_regressor = partial(mlp, 10, 64, 64, 1), partial(mlp, 10, 96, 96, 96, 1)
four, overfit = partial(R, micro_batches=4), partial(R, overfits=True, validations=20)
for_minilm = (padded.sentences_by_article, 256, padded.MINILM)

FITTED = {
    "gpt_8x": R(long_plays, calm_gpt1, 256, 120, adamw(), 0.01, *LINEAR, clip=1, micro_batches=8),
    "cnn_4x": four(fashion, narrow_cnn, 256, 120, adamw(), 0.02, *LINEAR),
    "gpt_cosine": R(long_plays, gpt2, 16, 1500, adamw(0.99, 0.1), 0.014, clip=1),
    "gpt_wsd": R(wiki, calm_gpt1, 32, 2000, adamw(0.95, 0.1), 0.0025, "wsd", clip=1),
    "gpt_unclipped": R(long_wiki, narrow_gpt, 16, 700, adamw(), 0.005, "linear"),
    "mlp_adamw": R(fashion, mlp2, 32, 2500, adamw(), 0.003, set_size=40_000),
    "mlp_momentum": R(mnist, mlp1, 32, 1875, sgd(0.9, 1e-4), 0.05, "linear", 0, set_size=20_000),
    "mlp_no_momentum": R(mnist, mlp2, 32, 2500, sgd(0), 0.4, "linear"),
    "mlp_overfit": overfit(fashion, mlp1, 32, 2500, adamw(), 0.002, "constant", 0, set_size=4000),
    "cnn_step": R(mnist, narrow_cnn, 64, 1400, sgd(0.9, 5e-4), 0.1, "step", 0, set_size=12_800),
    "cnn_rmsprop": R(mnist, narrow_cnn, 32, 1500, RMSprop, 0.016),
    "exact_molecules": R(partial(molecules, 0.1), MessagePassing, 50, 800, Adam, 0.005),
    "noisy_friedman": R(partial(friedman, 0.5), regressor, 32, 800, Adam, 0.01, "exponential"),
}
ACCUMULATING = {
    "gpt_450": four(long_wiki, gpt1, 64, 450, adamw(0.99, 0.1), 0.02, clip=1),
    "gru": four(long_wiki, Recurrent, 128, 90, Adam, 0.04, clip=1),
    "fine_tune": four(long_plays, pretrained, 128, 60, adamw(), 0.004, *LINEAR, clip=1),
    "lora": four(long_plays, partial(pretrained, True), 128, 60, adamw(), 0.016, *LINEAR, clip=1),
    "cnn_sgd": four(mnist, wide_cnn, 256, 120, sgd(0.9, 5e-4), 0.2),
    "mlp_15_epochs": four(fashion, mlp2, 256, 240, adamw(), 0.004, set_size=4096),
    "low_rate_4x": four(plays, gpt1, 128, 150, adamw(), 0.02, clip=1, detuning=0.125),
}
LONG = {"gpt_2000": four(plays, gpt1, 32, 2000, adamw(), 0.008, clip=1)}
HEAVY = {
    "wide_gpt": R(long_plays, wide_gpt, 256, 90, adamw(), 0.008, *LINEAR, clip=1, micro_batches=8),
    "wide_cnn": four(fashion, partial(cnn, 64, 128), 512, 75, adamw(), 0.008, *LINEAR),
}
MERGED = {
    "gpt_long": R(plays, gpt1, 16, 8000, adamw(), 0.008, warmup=0.02),
    "gpt_short": R(long_wiki, calm_gpt2, 16, 600, adamw(), 0.012, *LINEAR),
    "gpt_momentum": R(wiki, gpt1, 16, 2000, sgd(), 0.25, clip=1),
    "gru_adam": R(wiki, Recurrent, 32, 1500, Adam, 0.016, clip=1),
    "mlp_constant": R(fashion, mlp1, 64, 1800, adamw(), 0.002, "constant", 0),
    "mlp_deep": R(mnist, deep_mlp, 32, 3000, sgd(0.9, 1e-4), 0.025),
    "mlp_rmsprop": R(fashion, mlp1, 32, 2000, RMSprop, 0.004, "linear"),
    "mlp_plain_sgd": R(fashion, mlp1, 16, 3000, sgd(0), 0.2),
    "cnn_adamw": R(fashion, narrow_cnn, 32, 1000, adamw(), 0.01, "linear", 0.3),
    "cnn_wsd": R(fashion, wide_cnn, 64, 1800, sgd(0.9, 5e-4), 0.025, "wsd"),
}
unclipped = R(wiki, gpt1, 16, 1000, adamw(), 0.012)
DELICATE = {
    "no_warmup": replace(unclipped, warmup=0),
    "high_rate": replace(unclipped, detuning=3),
    "molecules": R(partial(molecules, 0.3), MessagePassing, 32, 800, Adam, 0.003, "exponential"),
    "friedman": R(partial(friedman, 0.2), deep_regressor, 32, 1000, adamw(), 0.005),
    "mlp_large_batch": R(fashion, mlp1, 256, 300, sgd(0.9, 1e-4), 0.2),
    "gru_large_batch": R(wiki, Recurrent, 256, 190, Adam, 0.03, clip=1),
    "cnn_overfit": overfit(fashion, narrow_cnn, 32, 1500, adamw(), 0.004, set_size=2400),
}
FIXED_RATE = {"relative_step": False, "scale_parameter": False}
OPTIMIZERS = {
    "muon": (library("timm.optim", "Muon"), 0.016),
    "lion": (library("timm.optim", "Lion", weight_decay=0.1), 0.002),
    "lamb": (library("timm.optim", "Lamb"), 0.016),
    "adafactor": (library("torch.optim", "Adafactor"), 0.04),
    "hf_adafactor": (library("transformers", "Adafactor", **FIXED_RATE), 0.016),
    "adamw_8bit": (library("bitsandbytes.optim", "AdamW8bit"), 0.016),
    **{name.lower(): (getattr(torch.optim, name), 0.016) for name in ("NAdam", "RAdam", "Adamax")},
    "rmsprop": (RMSprop, 0.008),
}
SMALLER_BY_OPTIMIZER = {
    f"gpt_4x_{name}": four(long_plays, gpt1, 128, 90, *pair, *LINEAR, clip=1)
    for name, pair in OPTIMIZERS.items()
}
LARGER_BY_OPTIMIZER = {
    f"mlp_{name}": R(fashion, mlp2, 32, 1000, optimizer, rate / 2)
    for name, (optimizer, rate) in OPTIMIZERS.items()
}
PADDED = {
    "bert_classifier": on_padded(padded.classifier, 32, 500, 2e-3, for_minilm[0], 1200),
    "gpt2": on_padded(padded.language_model, 16, 500, 2e-3, padded.speeches_to_continue, 400),
    "bert_tagger": on_padded(padded.tagger, 8, 500, 2e-3, padded.paragraphs_to_capitalise, 250),
    "bart": on_padded(padded.translator, 16, 500, 2e-3, padded.speeches_from_keywords, 400),
}
PRETRAINED = {
    "minilm": on_padded(padded.minilm, 16, 30, 2e-4, *for_minilm, validations=1),
    "distilgpt2_lora": on_padded(
        padded.distilgpt2_with_lora, 8, 30, 2e-3, padded.speeches_for_distilgpt2, 32, validations=1
    ),
}
CASES = {
    name: R(None, None, 32, steps, None, rate, case=f"recipe/{name}")
    for name, steps, rate in [
        ("shakespeare_cosine", 1350, 0.004),
        ("wikitext_wsd", 1500, 0.004),
        ("fashion_mlp", 1200, 0.008),
        ("fashion_mlp_long", 12000, 0.004),
        ("mnist_cnn", 1200, 0.08),
    ]
}
DDP = {"mlp_512": R(fashion, partial(mlp, 196, 512, 512, 10), 16, 1000, adamw(), 0.002)}

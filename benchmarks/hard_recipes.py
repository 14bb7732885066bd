"""Recipes on which a larger batch can do harm. The rule was chosen on FITTED, and not on UNSEEN."""

from dataclasses import replace
from functools import partial
from importlib import import_module

import torch
from hard_models import (
    MessagePassing,
    PretrainedClassifier,
    SentenceClassifier,
    SentenceModel,
    clauses,
    friedman,
    molecules,
    sentences,
)
from small_recipes import (
    SYMBOLS,
    R,
    Recurrent,
    adamw,
    deep_mlp,
    fashion,
    gpt1,
    long_wiki,
    mlp,
    mlp1,
    mlp2,
    mnist,
    narrow_cnn,
    plays,
    sgd,
    text,
    wiki,
)

from tsa.models.gpt import GPT

# What `StepCost` gives for a large model on padded text, and for a small one that is not merged.
padded, small = partial(R, savings=(0.06, 0.55)), partial(R, savings=(0.25, 0.0))
overfit = partial(R, by_best_epoch=True)
letters, words = partial(clauses, "tinyshakespeare"), partial(sentences, 1000, 4)
other_wiki = partial(text, "wikitext2-valid", 16)
speller, writer = partial(SentenceModel, SYMBOLS, 1), partial(SentenceModel, 1000, 1)
bert, tuned = partial(SentenceClassifier, 1000, 4), partial(PretrainedClassifier, 1000, 4)
narrow_gpt = partial(GPT, (16,), SYMBOLS, 32, 2, 2)
regressor, deep_regressor = partial(mlp, 10, 64, 64, 1), partial(mlp, 10, 96, 96, 96, 1)
exact, noisy = partial(molecules, 0.1), partial(molecules, 0.3)
Adam = torch.optim.Adam


def library(module: str, name: str, **settings):
    """An optimizer that is imported only if its recipe runs."""
    return lambda weights, lr: getattr(import_module(module), name)(weights, lr=lr, **settings)


def muon_and_adamw(weights, lr):
    """Muon for the matrices between the first layer and the last."""
    hidden = [p for p in weights[2:-2] if p.dim() == 2 and len(p) >= 32 and len(p) != SYMBOLS]
    others = [p for p in weights if not any(p is each for each in hidden)]
    muon = torch.optim.Muon(hidden, lr, weight_decay=0.01, adjust_lr_fn="match_rms_adamw")
    return [muon, torch.optim.AdamW(others, lr)]


FIXED_RATE = {"relative_step": False, "scale_parameter": False}
# Each with its rates for the MLP and for the transformer below.
OPTIMIZERS = {
    "muon": (library("timm.optim", "Muon"), 0.008, 0.016),
    "muon_and_adamw": (muon_and_adamw, 0.004, 0.016),
    "lion": (library("timm.optim", "Lion", weight_decay=0.1), 0.001, 0.002),
    "lamb": (library("timm.optim", "Lamb"), 0.016, 0.016),
    "adafactor": (library("torch.optim", "Adafactor"), 0.08, 0.04),
    "hf_adafactor": (library("transformers", "Adafactor", **FIXED_RATE), 0.004, 0.016),
    "timm_adamw": (library("timm.optim", "AdamWLegacy"), 0.004, 0.016),
    "bnb_adamw_8bit": (library("bitsandbytes.optim", "AdamW8bit"), 0.004, 0.016),
}

FITTED = {
    "words": padded(words, writer, 16, 600, adamw(), 0.005, "linear", 0.1, clip=1),
    "bert": padded(words, bert, 16, 800, adamw(), 0.001, "linear", 0.1, clip=1),
    "tuned": padded(words, tuned, 16, 300, adamw(), 0.01, "linear", 0, clip=1),
    "gpt_unclipped": R(long_wiki, narrow_gpt, 16, 700, adamw(), 0.005, "linear"),
    "molecules": small(exact, MessagePassing, 50, 800, Adam, 0.005, "exponential"),
    "friedman": small(partial(friedman, 0.5), regressor, 32, 800, Adam, 0.01, "exponential"),
    "gpt_8x": R(plays, gpt1, 128, 250, adamw(), 0.03),
    "overfit": overfit(fashion, mlp1, 32, 2500, adamw(), 0.002, "constant", 0, set_size=4000),
    "mnist_overfit": overfit(mnist, mlp2, 32, 1875, adamw(), 0.002, set_size=3000),
    "sgd_overfit": overfit(fashion, mlp1, 32, 2500, sgd(0.9, 1e-4), 0.025, set_size=4000),
} | {
    f"mlp_{name}": small(fashion, mlp2, 32, 1000, optimizer, rate)
    for name, (optimizer, rate, _) in OPTIMIZERS.items()
}

tidy = R(wiki, gpt1, 16, 1000, adamw(), 0.012, clip=1)
UNSEEN = {
    "letters": padded(letters, speller, 16, 600, adamw(), 0.008, "linear", 0.1, clip=1),
    "unclipped": R(other_wiki, narrow_gpt, 8, 1500, adamw(), 0.005),
    "merged_molecules": R(noisy, MessagePassing, 32, 800, Adam, 0.003, "exponential"),
    "merged_friedman": R(partial(friedman, 0.2), deep_regressor, 32, 1000, adamw(), 0.005),
    "mlp_8x": R(fashion, mlp1, 256, 300, sgd(0.9, 1e-4), 0.2),
    "cnn_8x": R(fashion, narrow_cnn, 256, 125, adamw(), 0.02, "linear", 0.1),
    "gru_8x": R(wiki, Recurrent, 256, 190, Adam, 0.03, clip=1),
    "cnn_overfit": overfit(fashion, narrow_cnn, 32, 1500, adamw(), 0.004, set_size=2400),
    "deep_overfit": overfit(mnist, deep_mlp, 16, 3000, sgd(0.9, 1e-4), 0.02, set_size=2400),
    "no_warmup": replace(tidy, warmup=0, clip=None),
    "high_rate": replace(tidy, rate=3 * tidy.rate, clip=None),
    "low_rate": replace(tidy, rate=tidy.rate / 3, clip=None),
} | {
    f"gpt_{name}": small(plays, gpt1, 16, 1000, optimizer, rate)
    for name, (optimizer, _, rate) in OPTIMIZERS.items()
}

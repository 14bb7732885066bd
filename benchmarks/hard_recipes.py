"""Recipes on which a larger batch can do harm. The rule was chosen on FITTED, and not on UNSEEN."""

from functools import partial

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
from small_recipes import SYMBOLS, R, adamw, fashion, gpt1, mlp, mlp1, plays, sgd, text

from tsa.models.gpt import GPT

# What `StepCost` gives for a large model on padded text, and for a small one that is not merged.
padded, small = partial(R, savings=(0.06, 0.55)), partial(R, savings=(0.25, 0.0))
letters, words = partial(clauses, "tinyshakespeare"), partial(sentences, 1000, 4)
speller, writer = partial(SentenceModel, SYMBOLS, 2), partial(SentenceModel, 1000, 1)
bert, tuned = partial(SentenceClassifier, 1000, 4), partial(PretrainedClassifier, 1000, 4)
narrow_gpt = partial(GPT, (16,), SYMBOLS, 32, 2, 2)
regressor = partial(mlp, 10, 64, 64, 1)
Adam = torch.optim.Adam

FITTED = {
    "letters": padded(letters, speller, 16, 700, adamw(), 0.006, "linear", 0.1, clip=1),
    "letters_raw": padded(letters, speller, 16, 700, adamw(), 0.004, "linear", 0.05),
    "words": padded(words, writer, 16, 600, adamw(), 0.008, "linear", 0.1, clip=1),
    "bert": padded(words, bert, 16, 800, adamw(), 0.003, "linear", 0.1, clip=1),
    "tuned": padded(words, tuned, 16, 300, adamw(), 0.004, "linear", 0, clip=1),
    "unclipped": small(partial(text, "wikitext2-test", 16), narrow_gpt, 8, 2000, adamw(), 0.005),
    "molecules": small(partial(molecules, 0.1), MessagePassing, 50, 800, Adam, 0.005, "exponential"),
    "friedman": small(partial(friedman, 0.5), regressor, 32, 800, Adam, 0.01, "exponential"),
    "gpt_8x": R(plays, gpt1, 128, 250, adamw(), 0.03),
    "mlp_8x": R(fashion, mlp1, 256, 300, sgd(0.9, 1e-4), 0.2),
    "overfit": R(fashion, mlp1, 32, 2500, adamw(), 0.002, "constant", 0, set_size=4000, by_best_epoch=True),
}
UNSEEN = {}

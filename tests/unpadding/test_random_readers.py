"""With the defaults, whatever reads a model's outputs sees the values of the plain run."""

import random

import pytest
import torch
from architectures import HIDDEN, built, checkpointed, compared, text, with_lora
from torch import nn
from torch.utils.dlpack import from_dlpack, to_dlpack


class Layers(nn.Module):
    def __init__(self):
        super().__init__()
        inner = (
            nn.Linear(HIDDEN, 4 * HIDDEN),
            nn.GELU(),
            nn.Dropout(),
            nn.Linear(4 * HIDDEN, HIDDEN),
        )
        self.layers = nn.Sequential(nn.Embedding(96, HIDDEN), *inner)

    def forward(self, input_ids, attention_mask):
        return [self.layers(input_ids)]


MODELS = [
    Layers,
    lambda: built("bert", None),
    lambda: built("bert", "SequenceClassification"),
    lambda: built("distilbert", "MaskedLM"),
    lambda: built("gpt2"),
    lambda: with_lora(checkpointed(built("llama"))),
]


def binarized(values, mask):
    values = values.clone()
    values.data = values.data.sign()
    return values * mask


def perturbed(values, mask):
    loss = (values * mask).square().sum()
    (gradient,) = torch.autograd.grad(loss, values, retain_graph=True)
    return (values + gradient / gradient.norm()) * mask


READERS = [
    lambda values, mask: values * mask,
    lambda values, mask: values.max(1).values,
    lambda values, mask: values.flatten(0, 1).topk(3, 0).values,
    lambda values, mask: values[:, -1],
    lambda values, mask: values.softmax(1) * mask,
    lambda values, mask: (values - values.detach().mean(1, keepdim=True)) * mask,
    lambda values, mask: values * mask * from_dlpack(to_dlpack(values.detach())).std(),
    lambda values, mask: torch.vmap(lambda scale: scale * values)(torch.ones(2)) * mask,
    lambda values, mask: values.roll(1, 1) * mask,
    lambda values, mask: 0 * values,
    binarized,
    perturbed,
]


@pytest.mark.parametrize("seed", range(24))
def test_random_readers_see_the_values_and_gradients_of_the_plain_run(seed):
    def step(model):
        draw, loss, seen = random.Random(seed), 0, []
        if draw.random() < 0.3:
            layer = draw.choice(
                [each for each in model.modules() if isinstance(each, nn.LayerNorm | nn.Linear)]
            )
            layer.register_forward_hook(lambda *call: seen.append(call[2].detach()))
        for _ in range(2):
            batch = text(None, draw.randrange(100), is_left=draw.random() < 0.3)
            values, mask = model(**batch)[0], batch["attention_mask"][..., None]
            values, mask = (values, mask) if values.dim() == 3 else (values[..., None], 1)
            for reader in draw.sample(READERS, draw.randint(1, 2)):
                seen.append(found := reader(values, mask))
                loss = loss + (found - 1).square().mean()
            seen.append(values)
        return loss, [*seen]

    compared(MODELS[seed % len(MODELS)](), step, tolerance=1e-4)

"""Pretrained models from the Hugging Face Hub, with inputs that are small enough for a CPU.

Every sample of a data set has the same length, so there is no padding to skip.
"""

import functools
import os
import re
from pathlib import Path

import torch
import transformers
from small_problems import Splits, split
from torch import Tensor, nn
from torch.nn import functional
from torchvision.datasets import FashionMNIST

MINILM, DISTILGPT2 = "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"
TOKENS, ARTICLES, VALIDATION = 16, 8, 512


def _read(name: str) -> str:
    return Path(os.environ["TSA_DATA_DIR"], "text", f"{name}.txt").read_text(encoding="utf-8")


def _tokens(model: str, text: str) -> Tensor:
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    return torch.tensor(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])


def _hold_out(inputs: Tensor, targets: Tensor, count: int = VALIDATION) -> Splits:
    order = torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))
    return split(inputs, targets, order < count)


@functools.cache
def passages() -> Splits:
    """Return passages of WikiText-2's longest articles, each labelled with its article."""
    articles = sorted(re.split(r"\n = [^=]+ = \n", _read("wikitext2-valid")), key=len)[-ARTICLES:]
    rows = [_tokens(MINILM, article).unfold(0, TOKENS - 1, TOKENS - 1) for article in articles]
    labels = torch.cat([torch.full([len(each)], label) for label, each in enumerate(rows)])
    first = transformers.AutoTokenizer.from_pretrained(MINILM).cls_token_id
    return _hold_out(functional.pad(torch.cat(rows), (1, 0), value=first), labels)


@functools.cache
def verses() -> Splits:
    """Return windows of Tiny Shakespeare, with each position's next token."""
    windows = _tokens(DISTILGPT2, _read("tinyshakespeare")).unfold(0, TOKENS + 1, TOKENS)
    return _hold_out(windows[:, :-1], windows[:, 1:], VALIDATION // 4)


@functools.cache
def clothes(side: int) -> Splits:
    """Return 6,144 images of FashionMNIST, resized and in three channels."""
    found = FashionMNIST(os.environ["TSA_DATA_DIR"])
    pixels = functional.interpolate(found.data[:6144, None].float(), side, mode="bilinear")
    pixels = (pixels - pixels.mean()) / pixels.std()
    return _hold_out(pixels.expand(-1, 3, -1, -1), found.targets[:6144])


class Logits(nn.Module):
    """Makes a transformers model return its logits alone."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model.train()

    def forward(self, inputs: Tensor) -> Tensor:
        return self.model(inputs).logits


def minilm() -> nn.Module:
    kind = transformers.AutoModelForSequenceClassification
    return Logits(kind.from_pretrained(MINILM, num_labels=ARTICLES))


def distilgpt2_with_lora() -> nn.Module:
    """Return adapters of rank 16 on every linear layer."""
    import peft

    kind = transformers.AutoModelForCausalLM
    model = kind.from_pretrained(DISTILGPT2, use_cache=False)
    lora = peft.LoraConfig(r=16, lora_alpha=16, target_modules="all-linear", fan_in_fan_out=True)
    return Logits(peft.get_peft_model(model, lora))


def vit() -> nn.Module:
    kind = transformers.AutoModelForImageClassification
    model = kind.from_pretrained("facebook/dinov2-small", num_labels=10)
    # At 28×28 there are four patches. Their positions are resized once, and not in each pass.
    embeddings = model.dinov2.embeddings
    positions = embeddings.interpolate_pos_encoding(torch.empty(1, 5, 384), 28, 28)
    embeddings.position_embeddings = nn.Parameter(positions.detach())
    return Logits(model)


def resnet18() -> nn.Module:
    import timm

    return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10)

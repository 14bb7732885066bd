"""Small models of many kinds, with dropout, and padded batches for them."""

import copy
import warnings
from functools import cache
from typing import NamedTuple

import torch
import transformers as hf
from torch import nn
from torch.nn import functional

import tsa

ROWS, LENGTH, VOCABULARY, HIDDEN = 12, 48, 96, 128


def mask_of(seed, length=LENGTH, is_left=False):
    draw = torch.Generator().manual_seed(seed)
    lengths = (4 + (length - 4) * torch.rand(ROWS, generator=draw) ** 3).long()
    lengths[0] = length
    mask = torch.arange(length) < lengths[:, None]
    return mask.flip(1) if is_left else mask


def text(labels="tokens", seed=0, is_left=False):
    mask = mask_of(seed, is_left=is_left)
    ids = torch.randint(3, VOCABULARY, mask.shape, generator=torch.Generator().manual_seed(seed))
    ids *= mask
    targets = {
        "tokens": ids.where(mask, -100),
        "masked": ids.where(mask & (ids % 4 == 0), -100),
        "tags": (ids % 2).where(mask, -100),
        "class": ids.sum(1) % 2,
    }
    found = {"input_ids": ids, "attention_mask": mask.long()}
    return found | ({"labels": targets[labels]} if labels else {})


_SIZES = {"vocab_size": VOCABULARY, "hidden_size": HIDDEN, "intermediate_size": 4 * HIDDEN}
_SIZES |= {"num_hidden_layers": 2, "num_attention_heads": 4, "max_position_embeddings": 64}
_SIZES |= {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
_GROUPED = {"num_key_value_heads": 2, "head_dim": 32, "attention_dropout": 0.1}
_OPTIONS = dict.fromkeys(["llama", "mistral", "qwen2", "qwen3", "gemma", "smollm3"], _GROUPED)
_OPTIONS |= dict.fromkeys(["gemma2", "gemma3_text"], _GROUPED | {"sliding_window": 8})
_OPTIONS |= {
    "distilbert": {"hidden_dim": 4 * HIDDEN},
    "bart": {"encoder_layers": 2, "decoder_layers": 1, "decoder_attention_heads": 4}
    | {"encoder_ffn_dim": 4 * HIDDEN, "decoder_ffn_dim": 4 * HIDDEN, "activation_dropout": 0.1},
    "t5": {"d_ff": 4 * HIDDEN, "d_kv": 32, "decoder_start_token_id": 0},
    "mixtral": _GROUPED | {"num_local_experts": 2, "output_router_logits": True},
}


def built(name, head="CausalLM", **options):
    return copy.deepcopy(_built(name, head, **options))


@cache
def _built(name, head, **options):
    config = hf.AutoConfig.for_model(name, **_SIZES | _OPTIONS.get(name, {}) | options)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return getattr(hf, f"AutoModelFor{head}" if head else "AutoModel").from_config(config)


def with_lora(model, **options):
    import peft

    options = {"target_modules": "all-linear", "lora_dropout": 0.1, **options}
    options["fan_in_fan_out"] = model.config.model_type == "gpt2"
    return peft.get_peft_model(model, peft.LoraConfig(init_lora_weights=False, **options))


def checkpointed(model, is_reentrant=False):
    with warnings.catch_warnings():
        # Its newer name is not in every version.
        warnings.simplefilter("ignore", FutureWarning)
        model.gradient_checkpointing_enable({"use_reentrant": is_reentrant})
    model.enable_input_require_grads()
    return model


class Encoder(nn.Module):
    """torch's own layers. The mask is made inside, from the padding token."""

    def __init__(self, batch_first=True, width=2 * HIDDEN):
        super().__init__()
        layer = nn.TransformerEncoderLayer(width, 4, width, batch_first=batch_first)
        self.embedding, self.head = nn.Embedding(VOCABULARY, width), nn.Linear(width, 2)
        self.encoder = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
        self.batch_first = batch_first

    def forward(self, input_ids, labels, attention_mask=None):
        is_padding = input_ids == 0
        vectors = self.embedding(input_ids if self.batch_first else input_ids.T)
        states = self.encoder(vectors, src_key_padding_mask=is_padding)
        states = (states if self.batch_first else states.transpose(0, 1)) * ~is_padding[..., None]
        return functional.cross_entropy(self.head(states.mean(1)), labels)


def loss_of(**batch):
    """Return a step that takes the model's own loss on `batch`."""

    def step(model):
        output = model(**batch)
        return getattr(output, "loss", output), []

    return step


class Outcome(NamedTuple):
    seen: list
    products: int


def outcome(model, step):
    """Run `step`, which returns a loss and other values, and the backward pass."""
    torch.manual_seed(1)
    with torch.autograd.profiler.profile(with_flops=True) as profile:
        loss, seen = step(model)
        loss.backward()
    events = profile.kineto_results.events()
    products = sum(each.flops() for each in events if each.name() in ("aten::mm", "aten::addmm"))
    gradients = [p.grad.flatten() for p in model.parameters() if p.grad is not None]
    # The next random number shows that dropout has drawn as many.
    return Outcome([loss, *seen, torch.cat(gradients), torch.rand(1)], products)


def assert_same(ours, theirs, tolerance=1e-5):
    for found, expected in zip(ours, theirs, strict=True):
        assert type(found) is torch.Tensor and found.shape == expected.shape
        assert (found - expected).norm() <= tolerance * expected.norm()


def compared(model, step, skip_forward=None, tolerance=1e-5):
    """Check `step` against a plain copy. Return the summary and the fraction of products made."""
    theirs = outcome(copy.deepcopy(model), step)
    unpadding = tsa.unpad(model, skip_forward)
    ours = outcome(model, step)
    assert_same(ours.seen, theirs.seen, tolerance)
    return unpadding.summary, ours.products / theirs.products

"""Tiny models of many kinds, each with a way to draw a padded batch and to compute its loss."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
import transformers as hf
from torch import nn
from torch.nn import functional
from torch.utils.flop_counter import FlopCounterMode

ROWS, WIDTH, VOCABULARY, HIDDEN = 12, 48, 96, 128


def mask_of(seed, width=WIDTH, is_left=False):
    draw = torch.Generator().manual_seed(seed)
    lengths = (4 + (width - 4) * torch.rand(ROWS, generator=draw) ** 3).long()
    lengths[0] = width
    mask = torch.arange(width) < lengths[:, None]
    return mask.flip(1) if is_left else mask


def tokens_of(mask, seed):
    draw = torch.Generator().manual_seed(seed)
    return torch.randint(3, VOCABULARY, mask.shape, generator=draw) * mask


def text(labels="tokens", is_left=False):
    def batch(seed):
        mask = mask_of(seed, is_left=is_left)
        ids = tokens_of(mask, seed)
        found = {"input_ids": ids, "attention_mask": mask.long()}
        if labels == "spans":
            return found | dict.fromkeys(("start_positions", "end_positions"), ids[:, 0] % 3)
        targets = {
            "tokens": ids.where(mask & (mask.roll(1, 1) | (not is_left)), -100),
            "behind the padding": ids.where(mask, -100),
            "masked": ids.where(mask & (ids % 4 == 0), -100),
            "tags": (ids % 2).where(mask, -100),
            "class": ids.sum(1) % 2,
        }
        return found | {"labels": targets[labels]}

    return batch


def translation(width):
    def batch(seed):
        target = mask_of(seed + 100, width)
        return text()(seed) | {"labels": tokens_of(target, seed + 1).where(target, -100)}

    return batch


def speech(seed):
    mask = mask_of(seed, 40 * WIDTH) | (torch.arange(40 * WIDTH) < 400)
    sound = torch.randn(mask.shape, generator=torch.Generator().manual_seed(seed)) * mask
    return {
        "input_values": sound,
        "attention_mask": mask.long(),
        "labels": torch.ones(ROWS, 2).long(),
    }


def built(kind, name, **options):
    """A model of transformers', without dropout. Configs take the sizes under these names."""

    def build():
        sizes = {
            "vocab_size": VOCABULARY,
            "hidden_size": HIDDEN,
            "intermediate_size": 4 * HIDDEN,
            "num_hidden_layers": 2,
            "num_attention_heads": 4,
            "pad_token_id": 0,
            "bos_token_id": 1,
            "eos_token_id": 2,
        }
        config = hf.AutoConfig.for_model(name, **sizes | options)
        for key, value in config.to_dict().items():
            if "drop" in key and isinstance(value, float):
                setattr(config, key, 0.0)
        return getattr(hf, f"AutoModelFor{kind}").from_config(config)

    return build


def with_lora(build, **options):
    def adapted():
        import peft

        return peft.get_peft_model(build(), peft.LoraConfig(task_type="CAUSAL_LM", **options))

    return adapted


def checkpointed(build, is_reentrant=False):
    def model():
        found = build()
        with warnings.catch_warnings():
            # Its newer name is not in every version.
            warnings.simplefilter("ignore", FutureWarning)
            found.gradient_checkpointing_enable({"use_reentrant": is_reentrant})
        found.enable_input_require_grads()
        return found

    return model


class Encoder(nn.Module):
    """torch's own layers. The mask is made inside, from the padding token."""

    def __init__(self, batch_first=True, dropout=0.0, pools_padding=False, norm_first=False):
        super().__init__()
        layer = nn.TransformerEncoderLayer(
            HIDDEN, 4, 2 * HIDDEN, dropout, batch_first=batch_first, norm_first=norm_first
        )
        self.embedding, self.head = nn.Embedding(VOCABULARY, HIDDEN), nn.Linear(HIDDEN, 2)
        self.encoder = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
        self.batch_first, self.pools_padding = batch_first, pools_padding

    def forward(self, input_ids, labels):
        is_padding = input_ids == 0
        vectors = self.embedding(input_ids if self.batch_first else input_ids.T)
        states = self.encoder(vectors, src_key_padding_mask=is_padding)
        states = states if self.batch_first else states.transpose(0, 1)
        states = states if self.pools_padding else states * ~is_padding[..., None]
        return functional.cross_entropy(self.head(states.mean(1)), labels)


class Translator(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.head = nn.Embedding(VOCABULARY, HIDDEN), nn.Linear(HIDDEN, VOCABULARY)
        self.body = nn.Transformer(HIDDEN, 4, 1, 1, 2 * HIDDEN, 0.0, batch_first=True)

    def forward(self, source, target):
        states = self.body(
            self.embedding(source),
            self.embedding(target.roll(1, 1).index_fill(1, torch.tensor(0), 1)),
            tgt_mask=nn.Transformer.generate_square_subsequent_mask(target.shape[1]),
            src_key_padding_mask=source == 0,
            memory_key_padding_mask=source == 0,
        )
        return functional.cross_entropy(self.head(states).mT, target, ignore_index=0)


class Frames(nn.Module):
    """Features that are padded with zeros, and a mask that is made from lengths."""

    def __init__(self):
        super().__init__()
        layers = [nn.Linear(8, 4 * HIDDEN), nn.ReLU(inplace=True), nn.Linear(4 * HIDDEN, HIDDEN)]
        self.layers, self.head = nn.Sequential(*layers), nn.Linear(HIDDEN, 1)

    def forward(self, frames, lengths):
        states = self.layers(frames)
        states = states / states.norm(dim=2, keepdim=True)
        states = states.masked_fill(torch.arange(WIDTH)[:, None] >= lengths[:, None, None], -9.0)
        return self.head(states.amax(1)).square().mean()


def frames(seed):
    mask = mask_of(seed)
    noise = torch.randn(ROWS, WIDTH, 8, generator=torch.Generator().manual_seed(seed))
    return {"frames": noise * mask[..., None], "lengths": mask.sum(1)}


def without_mask(batch):
    return lambda seed: {k: v for k, v in batch(seed).items() if k != "attention_mask"}


def pair(seed):
    return {"source": tokens_of(mask_of(seed), seed), "target": tokens_of(mask_of(seed + 50), seed)}


def own_loss(model, batch):
    output = model(**batch)
    return getattr(output, "loss", output)


def two_sides(seed):
    return [text()(seed), text()(seed + 50)]


def in_batch_negatives(model, sides):
    vectors = []
    for side in sides:
        mask = side["attention_mask"]
        states = model(side["input_ids"], attention_mask=mask).last_hidden_state
        vectors.append(functional.normalize((states * mask[..., None]).sum(1)))
    return functional.cross_entropy(20 * vectors[0] @ vectors[1].T, torch.arange(ROWS))


def preference(model, sides):
    scores = []
    for side in sides:
        logits = model(side["input_ids"], attention_mask=side["attention_mask"]).logits[:, :-1]
        chosen = logits.log_softmax(2).gather(2, side["input_ids"][:, 1:, None])[..., 0]
        scores.append((chosen * side["attention_mask"][:, 1:]).sum(1))
    return -functional.logsigmoid(0.01 * (scores[0] - scores[1])).mean()


@dataclass
class Case:
    model: Callable
    batch: Callable
    loss: Callable = own_loss

    def build(self):
        torch.manual_seed(0)
        return self.model().train()

    def gradient(self, model, seed):
        """Of one batch, and the linear layers' products that it took."""
        model.zero_grad()
        with FlopCounterMode(display=False) as counter:
            self.loss(model, self.batch(seed)).backward()
        counts = counter.get_flop_counts()["Global"]
        products = sum(counts.get(each, 0) for each in (torch.ops.aten.mm, torch.ops.aten.addmm))
        return torch.cat(
            [p.grad.flatten() for p in model.parameters() if p.grad is not None]
        ), products


def real_share(batch):
    if isinstance(batch, list):
        return max(map(real_share, batch))
    tables = [x for x in batch.values() if x.dim() > 1 and x.shape[1] > 2]
    tables = [x.abs().sum(2) if x.dim() == 3 else x for x in tables]
    return max(float((x.abs() > 0).logical_and(x != -100).float().mean()) for x in tables)


BERT = built("SequenceClassification", "bert")
LLAMA = built("CausalLM", "llama", num_key_value_heads=2)
GPT2 = built("CausalLM", "gpt2")
_BART = {"encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 512, "decoder_ffn_dim": 512}
BART = built("Seq2SeqLM", "bart", decoder_attention_heads=4, **_BART)
T5 = built("Seq2SeqLM", "t5", d_ff=512, d_kv=32, decoder_start_token_id=0)
_WAVE = {"conv_dim": [16, 16], "conv_stride": [8, 5], "conv_kernel": [8, 5], "mask_time_prob": 0.0}
_EXPERTS = {"num_local_experts": 2, "num_key_value_heads": 2, "intermediate_size": 32}


def encoder():
    return BERT().bert


# By their rows in docs/unpadding.md.
UNPADDED = {
    "BERT": Case(BERT, text("class")),
    "BERT, masked tokens": Case(built("MaskedLM", "bert"), text("masked")),
    "RoBERTa": Case(built("TokenClassification", "roberta"), text("tags")),
    "DistilBERT": Case(
        built("SequenceClassification", "distilbert", hidden_dim=512), text("class")
    ),
    "DeBERTa": Case(
        built("SequenceClassification", "deberta-v2", pooler_hidden_size=HIDDEN), text("class")
    ),
    "MPNet": Case(built("SequenceClassification", "mpnet"), text("class")),
    "ALBERT": Case(built("SequenceClassification", "albert"), text("class")),
    "ModernBERT": Case(
        built("MaskedLM", "modernbert", cls_token_id=1, sep_token_id=2), text("masked")
    ),
    "GPT-2": Case(GPT2, text()),
    "GPT-2, labels alone": Case(GPT2, without_mask(text())),
    "Llama": Case(LLAMA, text()),
    "Llama, left": Case(LLAMA, text(is_left=True)),
    "Llama, a label behind the padding": Case(LLAMA, text("behind the padding", is_left=True)),
    "Qwen3": Case(built("CausalLM", "qwen3", num_key_value_heads=2, head_dim=32), text()),
    "Gemma 2": Case(built("CausalLM", "gemma2", num_key_value_heads=2, head_dim=32), text()),
    "OPT": Case(built("CausalLM", "opt", ffn_dim=512), text()),
    "BLOOM": Case(built("CausalLM", "bloom"), text()),
    "Mixtral": Case(built("CausalLM", "mixtral", output_router_logits=True, **_EXPERTS), text()),
    "BART": Case(BART, translation(32)),
    "BART, one width": Case(BART, translation(WIDTH)),
    "T5": Case(T5, translation(32)),
    "T5, checkpointing": Case(checkpointed(T5), translation(WIDTH)),
    "wav2vec 2.0": Case(built("CTC", "wav2vec2", **_WAVE), speech),
    "LoRA": Case(with_lora(LLAMA, target_modules="all-linear"), text()),
    "LoRA, GPT-2": Case(with_lora(GPT2, fan_in_fan_out=True), text()),
    "LoRA, checkpointing": Case(with_lora(checkpointed(LLAMA)), text()),
    "reentrant checkpointing": Case(checkpointed(LLAMA, is_reentrant=True), text()),
    "in-batch negatives": Case(checkpointed(encoder), two_sides, in_batch_negatives),
    "in-batch negatives, reentrant": Case(
        checkpointed(encoder, True), two_sides, in_batch_negatives
    ),
    "DPO": Case(checkpointed(LLAMA), two_sides, preference),
    "nn.TransformerEncoder": Case(Encoder, without_mask(text("class"))),
    "nn.TransformerEncoder, time first": Case(
        lambda: Encoder(batch_first=False, norm_first=True), without_mask(text("class"))
    ),
    "nn.Transformer": Case(Translator, pair),
    "features": Case(Frames, frames),
}
READ = {
    "extractive question answering": Case(built("QuestionAnswering", "bert"), text("spans")),
    "pooling over the padding": Case(
        lambda: Encoder(pools_padding=True), without_mask(text("class"))
    ),
    "no mask": Case(BERT, without_mask(text("class"))),
}

"""The data and the models of the recipes on padded text. They know nothing of tsa.

The texts are read from TSA_DATA_DIR. For the small models a token is a word or a mark, and the
rare ones share one id. The pretrained models are downloaded from Hugging Face.
"""

import functools
import os
import random
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import nn
from torch.nn.utils.rnn import pad_sequence

PAD, UNKNOWN, START, IGNORED = 0, 1, 2, -100
ARTICLES = 32
MINILM, DISTILGPT2 = "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"
Sample = dict[str, torch.Tensor]


def read(name: str) -> str:
    return Path(os.environ["TSA_DATA_DIR"], "text", f"{name}.txt").read_text("utf-8")


def words(text: str) -> list[str]:
    return re.findall(r"<unk>|\w+|[^\w\s]", text)


def speeches() -> list[list[str]]:
    return [words(speech.lower()) for speech in read("tinyshakespeare").split("\n\n")]


def articles() -> list[list[str]]:
    """The lines of each: paragraphs and headings."""
    text = read("wikitext2-valid") + read("wikitext2-test")
    found = re.split(r"\n \n = [^=\n]+ = \n \n", text)
    return [[line for line in article.splitlines() if line.strip()] for article in found]


def numbered(texts: list[list[str]], vocabulary: int, longest: int) -> list[torch.Tensor]:
    common = Counter(word for text in texts for word in text).most_common(vocabulary - START - 1)
    ids = {word: index for index, (word, _) in enumerate(common, START + 1)}
    return [torch.tensor([START, *(ids.get(w, UNKNOWN) for w in t)][:longest]) for t in texts]


def tokenized(texts: list[str], model: str) -> list[torch.Tensor]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    return [*map(torch.tensor, tokenizer(texts, truncation=True, max_length=128).input_ids)]


def sentences_by_article(model: str | None = None) -> list[Sample]:
    """Those of the longest articles."""
    longest = sorted(articles(), key=lambda lines: -sum(map(len, lines)))[:ARTICLES]
    labelled = [
        (sentence.lower(), number)
        for number, lines in enumerate(longest)
        for line in lines
        for sentence in line.split(" . ")
        if sentence.strip() and not line.startswith(" =")
    ]
    texts, labels = zip(*labelled, strict=True)
    rows = tokenized([*texts], model) if model else numbered([*map(words, texts)], 4000, 128)
    pairs = zip(rows, labels, strict=True)
    return [{"input_ids": ids, "labels": torch.tensor(label)} for ids, label in pairs]


def speeches_to_continue() -> list[Sample]:
    return [{"input_ids": ids, "labels": ids} for ids in numbered(speeches(), 512, 128)]


def speeches_for_distilgpt2() -> list[Sample]:
    rows = tokenized([each for each in read("tinyshakespeare").split("\n\n") if each], DISTILGPT2)
    return [{"input_ids": ids, "labels": ids} for ids in rows]


def paragraphs_to_capitalise() -> list[Sample]:
    texts = [words(line) for lines in articles() for line in lines]
    lowered = numbered([[word.lower() for word in text] for text in texts], 4000, 256)
    tags = [[IGNORED, *(int(word[0].isupper()) for word in text)][:256] for text in texts]
    return [
        {"input_ids": ids, "labels": torch.tensor(each)}
        for ids, each in zip(lowered, tags, strict=True)
    ]


def speeches_from_keywords() -> list[Sample]:
    """The source is the target without the twenty most common tokens."""
    return [
        {"input_ids": ids[(ids <= START) | (ids > START + 20)], "labels": ids[1:]}
        for ids in numbered(speeches(), 512, 96)
        if len(ids) > 1
    ]


def collate(samples: list[Sample]) -> Sample:
    """Pads to the batch's longest sample."""
    ids = pad_sequence([sample["input_ids"] for sample in samples], batch_first=True)
    labels = [sample["labels"] for sample in samples]
    padded = pad_sequence(labels, True, IGNORED) if labels[0].dim() else torch.stack(labels)
    mask = pad_sequence([torch.ones_like(sample["input_ids"]) for sample in samples], True)
    return {"input_ids": ids, "attention_mask": mask, "labels": padded}


def bert(kind: Any, width: int, labels: int) -> nn.Module:
    sizes = {"hidden_size": width, "intermediate_size": 4 * width, "num_attention_heads": 2}
    config = transformers.BertConfig(
        vocab_size=4000, num_hidden_layers=2, attention_probs_dropout_prob=0.0, **sizes
    )
    config.num_labels = labels
    return kind(config)


def classifier() -> nn.Module:
    return bert(transformers.BertForSequenceClassification, 64, labels=ARTICLES)


def tagger() -> nn.Module:
    return bert(transformers.BertForTokenClassification, 64, labels=2)


def language_model() -> nn.Module:
    sizes = {"n_positions": 128, "n_embd": 64, "n_layer": 2, "n_head": 2}
    dropout = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    ends = {"bos_token_id": START, "eos_token_id": START}
    config = transformers.GPT2Config(vocab_size=512, use_cache=False, **sizes, **dropout, **ends)
    return transformers.GPT2LMHeadModel(config)


def translator() -> nn.Module:
    half = {"layers": 1, "attention_heads": 2, "ffn_dim": 384}
    sizes = {f"{side}_{name}": half[name] for side in ("encoder", "decoder") for name in half}
    config = transformers.BartConfig(
        vocab_size=512, d_model=96, pad_token_id=PAD, dropout=0.0, use_cache=False, **sizes
    )
    return transformers.BartForConditionalGeneration(config)


def minilm() -> nn.Module:
    kind = transformers.AutoModelForSequenceClassification
    return kind.from_pretrained(MINILM, num_labels=ARTICLES).train()


def distilgpt2_with_lora() -> nn.Module:
    import peft

    model = transformers.AutoModelForCausalLM.from_pretrained(DISTILGPT2, use_cache=False)
    return peft.get_peft_model(model, peft.LoraConfig(task_type="CAUSAL_LM")).train()


@functools.cache
def split(samples: Callable[..., list[Sample]], held_out: int, *args: str) -> tuple[Any, Any]:
    """For training and for validation."""
    found = samples(*args)
    random.Random(0).shuffle(found)
    return found[held_out:], sorted(found[:held_out], key=lambda each: len(each["input_ids"]))

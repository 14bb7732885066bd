"""Padded batches in the forms that users give them, each with a loss that ignores the padding."""

from collections import namedtuple
from dataclasses import dataclass

import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils.data import DataLoader

N, LONGEST = 8, 40
Pair = namedtuple("Pair", "tokens labels")


def sentences(count=128, seed=0):
    """Most are short. Token 0 is left for the padding."""
    draw = torch.Generator().manual_seed(seed)
    lengths = (3 + (LONGEST - 3) * torch.rand(count, generator=draw) ** 3).long()
    return [torch.randint(1, 20, (int(length),), generator=draw) for length in lengths]


def pad(rows, fill=0, width=None, multiple=1, is_left=False):
    width = width or -(-max(map(len, rows)) // multiple) * multiple
    padded = rows[0].new_full((len(rows), width, *rows[0].shape[1:]), fill)
    for target, row in zip(padded, rows, strict=True):
        target[slice(width - len(row), None) if is_left else slice(len(row))] = row
    return padded


def labels_of(rows):
    return torch.stack([row[0] % 2 for row in rows])


class Reader(nn.Module):
    """`shapes` has the rows and the width of each forward pass."""

    def __init__(self, dropout=0.0):
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.embedding, self.head = nn.Embedding(20, 6), nn.Linear(6, 20)
            self.rnn = nn.GRU(6, 6, batch_first=True)
        self.dropout, self.shapes = nn.Dropout(dropout), []

    def forward(self, inputs):
        self.shapes.append(tuple(inputs.shape[:2]))
        vectors = inputs if inputs.is_floating_point() else self.embedding(inputs)
        return self.head(self.dropout(vectors)).tanh()

    def classify(self, inputs, mask, labels):
        pooled = (self(inputs) * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)
        return functional.cross_entropy(pooled, labels)

    def weights(self):
        return nn.utils.parameters_to_vector(self.parameters()).detach()


def as_dict(rows, **options):
    tokens = pad(rows, **options)
    return {"input_ids": tokens, "attention_mask": (tokens > 0).long(), "labels": labels_of(rows)}


def dict_loss(model, batch):
    return model.classify(batch["input_ids"], batch["attention_mask"], batch["labels"])


def as_encoding(rows):
    from transformers import BatchEncoding

    return BatchEncoding(as_dict(rows))


@dataclass
class Record:
    names: list
    tokens: torch.Tensor
    labels: torch.Tensor


def with_lengths(rows):
    rows = sorted(rows, key=len, reverse=True)
    return (pad(rows), torch.tensor([len(row) for row in rows])), labels_of(rows)


def packed_loss(model, batch):
    (tokens, lengths), labels = batch
    packed = pack_padded_sequence(model(tokens)[..., :6], lengths, batch_first=True)
    return functional.cross_entropy(model.rnn(packed)[1][0], labels)


def causal_loss(model, batch):
    logits = model(batch["input_ids"])[:, :-1]
    return functional.cross_entropy(logits.transpose(1, 2), batch["labels"][:, 1:])


def some_labelled(rows):
    labels = [row.where((row % 3 == 0) | (torch.arange(len(row)) == 0), -100) for row in rows]
    return pad(rows), pad(labels, -100)


def translation(rows):
    targets = [row[: 2 + int(row[0]) % len(row)].flip(0) for row in rows]
    return {"source": pad(rows), "target": pad(targets)}


def translation_loss(model, batch):
    mask = (batch["source"] > 0)[..., None]
    context = (model(batch["source"]) * mask).sum(1, keepdim=True) / mask.sum(1, keepdim=True)
    logits = context + model.head(model.embedding(batch["target"]))
    return functional.cross_entropy(logits.transpose(1, 2), batch["target"], ignore_index=0)


def series(rows):
    signals = [torch.sin(row[:, None] * torch.arange(1.0, 7.0)) for row in rows]
    return pad(signals), pad(rows) > 0, labels_of(rows)


def channels_first(rows):
    signals, mask, labels = series(rows)
    return signals.transpose(1, 2), ~mask, labels


# For each form, its collate function and its loss.
FORMS = {
    "dict": (as_dict, dict_loss),
    "BatchEncoding": (as_encoding, lambda m, b: dict_loss(m, b) + 0 * b.input_ids.sum()),
    "fixed length": (lambda rows: as_dict(rows, width=48), dict_loss),
    "multiple of 8": (lambda rows: as_dict(rows, multiple=8), dict_loss),
    "left": (lambda rows: as_dict(rows, is_left=True), dict_loss),
    "named tuple": (
        lambda rows: Pair(pad(rows, fill=0), labels_of(rows)),
        lambda m, b: m.classify(b.tokens, b.tokens > 0, b.labels),
    ),
    "dataclass with text": (
        lambda rows: Record([str(row) for row in rows], pad(rows), labels_of(rows)),
        lambda m, b: m.classify(b.tokens, b.tokens > 0, b.labels),
    ),
    "tokens and lengths": (with_lengths, packed_loss),
    "causal": (lambda rows: {"input_ids": pad(rows), "labels": pad(rows, -100)}, causal_loss),
    "tokens alone": (
        pad,
        lambda m, b: functional.cross_entropy(m(b[:, :-1]).mT, b[:, 1:], ignore_index=0),
    ),
    "some tokens labelled": (
        some_labelled,
        lambda m, b: functional.cross_entropy(m(b[0]).mT, b[1]),
    ),
    "source and target": (translation, translation_loss),
    "time series": (series, lambda m, b: m.classify(*b)),
    "audio, channels first": (channels_first, lambda m, b: m.classify(b[0].mT, ~b[1], b[2])),
}


def loader_of(form, rows=None, batch_size=N, **options):
    rows = sentences() if rows is None else rows
    return DataLoader(rows, batch_size, collate_fn=FORMS[form][0], **options)


def large_batches(form, k, rows=None, rate=0.1, size=N):
    """The weights after an epoch of plain SGD, at k times the batch and the rate."""
    model = Reader()
    optimizer = torch.optim.SGD(model.parameters(), rate * k)
    for batch in loader_of(form, rows, k * size):
        optimizer.zero_grad()
        FORMS[form][1](model, batch).backward()
        optimizer.step()
    return model.weights()


def positions(shapes):
    return sum(rows * width for rows, width in shapes)


class ReaderModule(pl.LightningModule):
    def __init__(self, form, dropout=0.0):
        super().__init__()
        self.reader, self.form = Reader(dropout), form

    def training_step(self, batch, batch_idx):
        return FORMS[self.form][1](self.reader, batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

    def weights(self):
        return self.reader.weights()

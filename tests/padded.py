"""Padded batches for a model that is too small to unpad, and for one that is not."""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

N, LONGEST = 8, 40


def sentences(count=128, seed=0):
    """Most are short. Token 0 is left for the padding."""
    draw = torch.Generator().manual_seed(seed)
    lengths = (3 + (LONGEST - 3) * torch.rand(count, generator=draw) ** 3).long()
    return [torch.randint(1, 20, (int(length),), generator=draw) for length in lengths]


def as_dict(rows):
    tokens, labels = pad_sequence(rows, True), torch.stack([row[0] % 2 for row in rows])
    return {"input_ids": tokens, "attention_mask": (tokens > 0).long(), "labels": labels}


class Reader(nn.Module):
    def __init__(self, dropout=0.0, width=6, layers=0):
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.embedding, self.head = nn.Embedding(20, width), nn.Linear(width, 20)
            self.layers = nn.Sequential(*(_layer(width, dropout) for _ in range(layers)))

    def forward(self, input_ids, attention_mask, labels):
        mask = attention_mask[..., None]
        scores = self.head(self.layers(self.embedding(input_ids))).tanh()
        return functional.cross_entropy((scores * mask).sum(1) / mask.sum(1), labels)

    def weights(self):
        return nn.utils.parameters_to_vector(self.parameters()).detach()


def _layer(width, dropout):
    inner = nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
    return nn.Sequential(*inner, nn.Dropout(dropout))


def wide_reader(dropout=0.0):
    return Reader(dropout, width=128, layers=2)


def dict_loss(model, batch):
    return model(**batch)


def loader_of(rows=None, batch_size=N, **options):
    rows = sentences() if rows is None else rows
    return DataLoader(rows, batch_size, collate_fn=as_dict, **options)


def large_batches(k, rate=0.1, size=N):
    """The weights after an epoch of plain SGD, at k times the batch and the rate."""
    model = Reader()
    optimizer = torch.optim.SGD(model.parameters(), rate * k)
    for batch in loader_of(batch_size=k * size):
        optimizer.zero_grad()
        model(**batch).backward()
        optimizer.step()
    return model.weights()


class ReaderModule(pl.LightningModule):
    def __init__(self, reader=None, optimizer=torch.optim.SGD, rate=0.1):
        super().__init__()
        self.reader, self.optimizer, self.rate = reader or Reader(), optimizer, rate

    def training_step(self, batch, batch_idx):
        return self.reader(**batch)

    def configure_optimizers(self):
        return self.optimizer(self.parameters(), self.rate)

    def weights(self):
        return self.reader.weights()

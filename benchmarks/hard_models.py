"""The data and the models of hard_recipes.py."""

import functools
import os
import re
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from sklearn import datasets
from small_recipes import SYMBOLS, Block, Pair
from torch import Tensor, nn
from torch.nn import functional

LONGEST = 48


@functools.cache
def sentences(words: int, topics: int) -> tuple[Pair, Pair]:
    """WikiText's sentences, padded with 0. The label is the article's number, modulo `topics`."""
    folder = Path(os.environ["TSA_DATA_DIR"], "text")
    content = "".join(
        (folder / f"wikitext2-{part}.txt").read_text().lower() for part in ("valid", "test")
    )
    common = Counter(content.split()).most_common(words - 2)
    numbers = {word: number for number, (word, _) in enumerate(common, start=2)}
    rows, labels = [], []
    for place, article in enumerate(re.split(r"\n = [^=\n]+ = \n", content)):
        for sentence in article.split(" . "):
            tokens = [numbers.get(word, 1) for word in sentence.split()[:LONGEST]]
            if len(tokens) >= 6:
                rows.append(tokens + [0] * (LONGEST - len(tokens)))
                labels.append(place % topics)
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    inputs, targets = torch.tensor(rows)[order], torch.tensor(labels)[order]
    return (inputs[2000:], targets[2000:]), (inputs[:2000], targets[:2000])


@functools.cache
def clauses(name: str) -> tuple[Pair, Pair]:
    """A text's bytes from one punctuation mark to the next, padded with 0. There is no label."""
    content = Path(os.environ["TSA_DATA_DIR"], "text", f"{name}.txt").read_bytes()
    common = Counter(content).most_common(SYMBOLS - 2)
    numbers = {byte: number for number, (byte, _) in enumerate(common, start=2)}
    parts = (part[:LONGEST] for part in re.split(rb"(?<=[.,:;?!])\s+", content) if len(part) >= 6)
    rows = torch.tensor([[numbers.get(b, 1) for b in p] + [0] * (LONGEST - len(p)) for p in parts])
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    labels = torch.zeros(len(rows), dtype=torch.long)
    return (rows[2000:], labels[2000:]), (rows[:2000], labels[:2000])


class SentenceModel(nn.Module):
    """GPT-2's layout, with one table for input and output. The loss is a mean over tokens."""

    def __init__(self, words: int, layers: int, width: int = 32) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(words, width), nn.Embedding(LONGEST, width)
        self.body = nn.Sequential(*(Block(width) for _ in range(layers)), nn.LayerNorm(width))
        start_small(self)

    def loss(self, tokens: Tensor, _: Tensor) -> Tensor:
        stream = self.words(tokens[:, :-1]) + self.places.weight[: tokens.shape[1] - 1]
        is_word = tokens[:, 1:] > 0
        logits = functional.linear(self.body(stream)[is_word], self.words.weight)
        return functional.cross_entropy(logits, tokens[:, 1:][is_word])


class SentenceClassifier(nn.Module):
    """One of BERT's layers, read at the first position, which is all that is computed of it."""

    def __init__(self, words: int, topics: int, width: int = 32) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(words, width), nn.Embedding(LONGEST, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(3))
        self.query, self.mix = nn.Linear(width, width), nn.Linear(width, width)
        self.keys_and_values = nn.Linear(width, 2 * width)
        self.think = nn.Sequential(
            nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )
        self.head = nn.Sequential(nn.Linear(width, width), nn.Tanh(), nn.Linear(width, topics))
        start_small(self)

    def forward(self, inputs: Tensor) -> Tensor:
        tokens = functional.pad(inputs[:, : LONGEST - 1], (1, 0), value=1)
        stream = self.norms[0](self.words(tokens) + self.places.weight[: tokens.shape[1]])
        pairs = self.keys_and_values(stream).unflatten(2, (2, 2, -1)).permute(2, 0, 3, 1, 4)
        query = self.query(stream[:, 0]).unflatten(1, (2, 1, -1))
        mixed = functional.scaled_dot_product_attention(query, *pairs, tokens[:, None, None] > 0)
        first = self.norms[1](stream[:, 0] + self.mix(mixed.flatten(1)))
        return self.head(self.norms[2](first + self.think(first)))


@functools.cache
def _pretrained_weights(words: int) -> dict[str, Tensor]:
    path = Path("outputs", f"sentence_model_{words}.pt")
    if not path.exists():
        with torch.random.fork_rng():
            torch.manual_seed(0)
            model, (tokens, labels) = SentenceModel(words, 1), sentences(words, 8)[0]
            optimizer = torch.optim.AdamW(model.parameters(), 0.005)
            for rows in torch.randint(len(tokens), (1500, 16)):
                optimizer.zero_grad()
                model.loss(tokens[rows], labels[rows]).backward()
                optimizer.step()
        path.parent.mkdir(exist_ok=True)
        torch.save(model.state_dict(), path)
    return torch.load(path)


class PretrainedClassifier(nn.Module):
    """A new head on the mean state of a SentenceModel that has been trained on the sentences."""

    def __init__(self, words: int, topics: int) -> None:
        super().__init__()
        self.base, self.head = SentenceModel(words, 1), nn.Linear(32, topics)
        self.base.load_state_dict(_pretrained_weights(words))

    def forward(self, tokens: Tensor) -> Tensor:
        base, is_word = self.base, (tokens > 0)[..., None]
        states = base.body(base.words(tokens) + base.places.weight[: tokens.shape[1]])
        return self.head((states * is_word).sum(1) / is_word.sum(1))


def start_small(model: nn.Module) -> None:
    for name, weights in model.named_parameters():
        if weights.dim() == 2:
            nn.init.normal_(weights, std=0.02)
        elif name.endswith("bias"):
            nn.init.zeros_(weights)


@functools.cache
def friedman(noise: float) -> tuple[Pair, Pair]:
    """Friedman's first regression problem, standardised."""
    columns = datasets.make_friedman1(8000, noise=noise, random_state=0)
    inputs, targets = (torch.from_numpy((x - x.mean(0)) / x.std(0)).float() for x in columns)
    return (inputs[2000:], targets[2000:]), (inputs[:2000], targets[:2000])


@functools.cache
def molecules(noise: float) -> tuple[Pair, Pair]:
    """Made-up chains of up to 12 atoms, whose property is a sum over atoms and over bonds."""
    random = np.random.default_rng(0)
    atoms = random.choice(8, (4000, 12), p=np.array([16, 6, 4, 2, 1, 1, 1, 1]) / 32) + 1
    atoms[np.arange(12) >= random.integers(3, 13, (4000, 1))] = 0
    of_atom, of_bond = random.normal(size=9), random.normal(size=(9, 9))
    of_atom[0] = of_bond[0] = of_bond[:, 0] = 0
    values = of_atom[atoms].sum(1) + (of_bond + of_bond.T)[atoms[:, 1:], atoms[:, :-1]].sum(1) / 3
    values = (values - values.mean()) / values.std() + noise * random.normal(size=len(values))
    inputs, targets = torch.from_numpy(atoms), torch.from_numpy(values).float()
    return (inputs[1000:], targets[1000:]), (inputs[:1000], targets[:1000])


class MessagePassing(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.atoms = nn.Embedding(9, width, padding_idx=0)
        self.message = nn.Linear(width, width, bias=False)
        self.head = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))
        self.register_buffer("bonds", torch.ones(11).diag(1) + torch.ones(11).diag(-1))

    def forward(self, inputs: Tensor) -> Tensor:
        atoms = self.atoms(inputs)
        states = (atoms + self.message(self.bonds @ atoms.relu())).relu()
        return self.head((states * (inputs > 0)[..., None]).mean(1))

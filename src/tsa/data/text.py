"""A user's text, cut into samples in which each token's target is the next token."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from tsa import value_types
from tsa.data.holding_out import held_out_stretches
from tsa.data.sets import GatheredSet
from tsa.data.source import Source, data_paths
from tsa.data.tokens import Encoder, load_tokenizer, read_tokens
from tsa.errors import InputError
from tsa.limits import MAX_FEATURES

# torch's cross-entropy leaves this target out.
IGNORED = -100


@dataclass(eq=False)
class TokenSpans(GatheredSet):
    """Spans of tokens, padded on the right to the longest in their batch.

    Attributes:
        tokens: of the narrowest type, and shared by the splits of one text.
        spans: a row of the first token's position and the number of targets for each sample. Or,
            for windows of `context` tokens, each window's number.
    """

    tokens: np.ndarray
    spans: np.ndarray
    context: int

    def __len__(self) -> int:
        return len(self.spans)

    def gather(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        spans = self.spans[indices.numpy(), None]
        is_window = self.spans.ndim == 1
        starts, lengths = (
            (spans * self.context, self.context) if is_window else spans.transpose(2, 0, 1)
        )
        places = np.arange(np.max(lengths) + 1)
        rows = torch.from_numpy(self.tokens.take(starts + places, mode="clip").astype(np.int64))
        padding = torch.from_numpy(places[:-1] >= lengths)
        return rows[:, :-1].masked_fill(padding, 0), rows[:, 1:].masked_fill(padding, IGNORED)

    def part(self, indices: np.ndarray) -> "TokenSpans":
        return replace(self, spans=self.spans[indices])

    def content(self) -> Iterator[np.ndarray]:
        yield from (self.tokens, self.spans)


@dataclass(eq=False, repr=False)
class Text(Source):
    """`path` is a text file, or a folder of them. conf/data/text.yaml explains the arguments."""

    path: value_types.Text | None = None
    test_path: value_types.Text | None = None
    context: Annotated[int, Field(ge=1, le=MAX_FEATURES)] = 64
    tokenizer: value_types.Text | None = None
    encoding: value_types.Text | None = None
    val_tokens: value_types.Count = 2**20
    sample: Literal["window", "line", "paragraph"] = "window"

    may_be_vast = True

    def load(self) -> None:
        paths = data_paths(self.path, self.test_path)
        size, encode = load_tokenizer(self.tokenizer)
        self.input_shape = self.target_shape = (self.context,)
        self.num_classes, kind = size, f"in {self.tokenizer}" if self.tokenizer else "bytes"
        self.notes.append(f"Target: the next token, one of {size:,} {kind}.")
        samples, *test = (self._samples(path, size, encode) for path in paths)
        held = held_out_stretches(len(samples), self.val)
        read = np.flatnonzero(held)
        length = self.context if self.sample == "window" else samples.spans[:, 1].mean()
        if len(read) > (most := max(1, int(self.val_tokens // length))):
            self.notes.append(f"Validation reads {most:,} of {len(read):,} (data.val_tokens).")
            read = read[np.arange(most) * len(read) // most]
        self.train_set, self.val_set = (
            samples.part(np.flatnonzero(~held)),
            samples.part(read) or None,
        )
        self.test_set = next(iter(test), None)

    def _samples(self, path: Path, size: int, encode: Encoder) -> TokenSpans:
        tokens, lengths = read_tokens(path, size, encode, self.encoding, self.sample, self.notes)
        if self.sample == "window":
            if len(tokens) <= self.context:
                raise InputError(
                    f"{path} has {len(tokens):,} tokens, and a sample takes {self.context + 1:,}. "
                    "Use a longer text, or lower data.context."
                )
            return TokenSpans(tokens, np.arange((len(tokens) - 1) // self.context), self.context)
        if not (lengths > 1).any():
            raise InputError(f"{path} has no {self.sample} of two tokens or more.")
        if too_long := int((lengths > self.context + 1).sum()):
            self.notes.append(
                f"{too_long:,} of the {len(lengths):,} {self.sample}s in {path.name} are cut off "
                f"at {self.context:,} tokens (data.context)."
            )
        spans = np.stack(
            [lengths.cumsum() - lengths, np.minimum(lengths - 1, self.context)], axis=1
        )
        return TokenSpans(tokens, spans[lengths > 1], self.context)

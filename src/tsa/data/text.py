"""A user's text, cut into samples in which each token is to be told from those before it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tsa.data.holding_out import held_out_stretches
from tsa.data.sets import GatheredSet, SampleSet
from tsa.data.source import Source, data_paths
from tsa.data.tokens import Vocabulary, read_tokens, vocabulary_named
from tsa.errors import InputError

# The target that torch's cross-entropy leaves out.
IGNORED = -100


class TokenWindows(GatheredSet):
    """`context` tokens, and as their targets the same tokens one place on.

    Window number i starts at token i · `context`. The tokens keep their narrow type until a batch
    is gathered, and the parts of one text share them.
    """

    def __init__(self, tokens: np.ndarray, context: int, windows: np.ndarray | None = None) -> None:
        self.tokens, self.context = tokens, context
        self.windows = np.arange((len(tokens) - 1) // context) if windows is None else windows

    def __len__(self) -> int:
        return len(self.windows)

    def gather(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        starts = self.windows[indices.numpy(), None] * self.context
        rows = torch.from_numpy(self.tokens[starts + np.arange(self.context + 1)].astype(np.int64))
        return rows[:, :-1].contiguous(), rows[:, 1:].contiguous()

    def part(self, indices: np.ndarray) -> "TokenWindows":
        return TokenWindows(self.tokens, self.context, self.windows[indices])

    def content(self) -> Iterator[np.ndarray]:
        yield self.tokens
        yield self.windows


class PaddedSpans(GatheredSet):
    """Lines or paragraphs, padded on the right to their batch's longest.

    `spans` has a row for each: its first token's place, and the number of its targets.
    """

    def __init__(self, tokens: np.ndarray, spans: np.ndarray) -> None:
        self.tokens, self.spans = tokens, spans

    def __len__(self) -> int:
        return len(self.spans)

    def gather(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        starts, lengths = np.hsplit(self.spans[indices.numpy()], 2)
        places = np.arange(lengths.max() + 1)
        rows = torch.from_numpy(self.tokens.take(starts + places, mode="clip").astype(np.int64))
        padding = torch.from_numpy(places[:-1] >= lengths)
        return rows[:, :-1].masked_fill(padding, 0), rows[:, 1:].masked_fill(padding, IGNORED)

    def part(self, indices: np.ndarray) -> "PaddedSpans":
        return PaddedSpans(self.tokens, self.spans[indices])

    def content(self) -> Iterator[np.ndarray]:
        yield self.tokens
        yield self.spans


class Text(Source):
    """`path` is a text file, or a folder of them. `num_classes` is the size of the vocabulary.

    Args:
        context: the tokens in a window, and the most in a line or a paragraph.
        tokenizer: a Hugging Face model's name, or a tokenizer.json. None takes the bytes of UTF-8.
        encoding: of the files. None finds it.
        val_tokens: of more that are held out, validation reads so many, evenly spread.
        sample: "window", "line" or "paragraph".
    """

    may_be_vast = True

    def __init__(
        self,
        path: str | None = None,
        test_path: str | None = None,
        context: int = 64,
        tokenizer: str | None = None,
        encoding: str | None = None,
        val: float = 0.0,
        val_tokens: int = 2**20,
        workers: int = 0,
        sample: str = "window",
    ) -> None:
        super().__init__(None, workers, val)
        need = "data=text needs a file or a folder"
        self.path, self.test_path = data_paths(need, path, test_path)
        self.context, self.tokenizer, self.encoding = context, tokenizer, encoding
        self.val_tokens, self.sample = val_tokens, sample

    def load(self) -> None:
        vocabulary = vocabulary_named(self.tokenizer)
        self.input_shape = self.target_shape = (self.context,)
        self.num_classes = vocabulary.size
        self.notes.append(f"Target: the next token, one of {vocabulary.size:,} {vocabulary.title}.")
        self.train_set = self._samples(self.path, vocabulary)
        if self.test_path is not None:
            self.test_set = self._samples(self.test_path, vocabulary)

    def hold_out(self, samples: SampleSet) -> tuple[SampleSet, SampleSet]:
        held = held_out_stretches(len(samples), self.val)  # type: ignore[arg-type]
        read = np.flatnonzero(held)
        length = samples.spans[:, 1].mean() if isinstance(samples, PaddedSpans) else self.context
        if len(read) > (most := max(1, int(self.val_tokens // length))):
            self.notes.append(
                f"Validation reads {most:,} of the {len(read):,} held out (data.val_tokens)."
            )
            read = read[np.arange(most) * len(read) // most]
        return samples.part(np.flatnonzero(~held)), samples.part(read)

    def _samples(self, path: Path, vocabulary: Vocabulary) -> SampleSet:
        tokens, bounds = read_tokens(path, vocabulary, self.encoding, self.notes, self.sample)
        if self.sample != "window":
            return PaddedSpans(tokens, self._spans(path, bounds))
        if len(tokens) <= self.context:
            raise InputError(
                f"{path} has {len(tokens):,} tokens, and one sample takes {self.context + 1:,}. "
                "Use a longer text, or lower data.context."
            )
        return TokenWindows(tokens, self.context)

    def _spans(self, path: Path, bounds: np.ndarray) -> np.ndarray:
        lengths = np.diff(bounds) - 1
        if not (lengths > 0).any():
            raise InputError(f"{path} has no {self.sample} of two tokens or more.")
        if too_long := int((lengths > self.context).sum()):
            self.notes.append(
                f"{too_long:,} of the {len(lengths):,} {self.sample}s in {path.name} are cut off "
                f"at {self.context:,} tokens (data.context)."
            )
        return np.stack([bounds[:-1], np.minimum(lengths, self.context)], axis=1)[lengths > 0]

"""Forward passes that are the loader's own batches, one or several at a time."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

from torch import nn

from tsa.batching.batch_feed import BatchFeed, Item
from tsa.batching.joining import Joiner
from tsa.batching.layout import Chunk
from tsa.measure.footprint import fitting_micro_batch, free_memory, saved_bytes
from tsa.measure.split_trial import dependence_on_split, rehearsal
from tsa.measure.subject import Subject


class JoinedPasses:
    """Decides how many of the loader's batches go into the next pass, alike on all processes.

    Attributes:
        most: the most batches in a pass; None until a trial has told.
    """

    def __init__(
        self,
        subject: Subject,
        feed: BatchFeed,
        micro_batch: int | Literal["auto"] | None,
        loader_size: int,
    ) -> None:
        self.subject = subject
        self.feed = feed
        self.micro_batch = micro_batch
        self.loader_size = loader_size
        self.most: int | None = None
        if micro_batch is None or (micro_batch != "auto" and micro_batch < 2 * loader_size):
            self.most = 1
        if isinstance(micro_batch, int) and micro_batch < loader_size:
            warnings.warn(
                f"micro_batch={micro_batch} has no effect: under keep_recipe a forward pass holds "
                f"at least one of the loader's batches, which have {loader_size} samples.",
                stacklevel=2,
            )
        self._is_compiled = subject.is_compiled()
        self._norms: list[Any] = [
            module
            for module in subject.module.modules()
            if isinstance(module, nn.modules.batchnorm._BatchNorm) and module.momentum is not None
        ]

    def take(self, allowed: int, joiner: Joiner) -> list[Item]:
        """Up to `allowed` batches. That number must be the same on all processes."""
        ranks = self.subject.ranks
        if allowed > 1 and self.most is None and ranks.least(len(self.feed.peek(2))) == 2:
            self.most = ranks.least(self._try([item.batch for item in self.feed.peek(2)], joiner))
        count = 1
        if allowed > 1:
            items = self.feed.peek(min(allowed, self.most or 1))
            count = ranks.least(joiner.joinable([item.batch for item in items]) if items else 1)
            if self._is_compiled:
                count = 1 << (count.bit_length() - 1)
        items = self.feed.peek(count)
        self.feed.take(len(items))
        return items

    def stop_joining(self, reason: str) -> int:
        """Say so where the user asked for a size. "auto" has promised nothing."""
        if self.most != 1 and self.micro_batch != "auto":
            warnings.warn(f"micro_batch={self.micro_batch} has no effect: {reason}.", stacklevel=2)
        self.most = 1
        return 1

    def ran_out_of_memory(self, batches: int) -> None:
        self.most = max(1, batches // 2)
        free_memory()
        warnings.warn(
            f"A forward pass of {batches * self.loader_size} samples ran out of memory. Passes now "
            f"have at most {self.most * self.loader_size}, and nothing is lost.",
            stacklevel=2,
        )

    @contextmanager
    def norms_kept_in_step(self, batches: int) -> Iterator[None]:
        """BatchNorm's running statistics forget as much in one pass as they would in `batches`."""
        momenta = [norm.momentum for norm in self._norms]
        # A compiled graph would be compiled again for each value.
        for norm in () if self._is_compiled else self._norms:
            norm.momentum = 1 - (1 - norm.momentum) ** batches
        try:
            yield
        finally:
            for norm, momentum in zip(self._norms, momenta, strict=True):
                norm.momentum = momentum

    def _try(self, pair: Sequence[Any], joiner: Joiner) -> int:
        if joiner.joinable(pair) < 2:
            return self.stop_joining("the loader's batches differ in shape, or are not tensors")
        subject, sample_bytes = self.subject, 1
        try:
            with rehearsal(subject):
                parts = [Chunk(joiner.batch([copy.deepcopy(item)]), 1) for item in pair]
                whole = joiner.batch(copy.deepcopy(pair))
                if self.micro_batch == "auto":
                    one, two = (
                        saved_bytes(subject, copy.deepcopy(b)) for b in (parts[0].batch, whole)
                    )
                    sample_bytes = max(1, (two - one) // self.loader_size)
            kind = dependence_on_split(subject, whole, parts)
        except Exception as error:
            return self.stop_joining(f"a trial on two joined batches failed with {error!r}")
        if kind and (self.micro_batch == "auto" or not joiner.is_exact):
            return self.stop_joining(f"the loss is {kind}")
        if kind:
            warnings.warn(
                f"The loss of {type(subject.module).__name__}.training_step is {kind}, so passes "
                f"of micro_batch={self.micro_batch} change what it meant in the recipe. Leave "
                'micro_batch out, or set it to "auto".',
                stacklevel=2,
            )
        if isinstance(self.micro_batch, int):
            return self.micro_batch // self.loader_size
        return max(1, fitting_micro_batch(subject, sample_bytes, agreed=False) // self.loader_size)

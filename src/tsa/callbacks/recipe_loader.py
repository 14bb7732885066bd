"""Under `keep_recipe`: the user's loader as Lightning iterates it, also after a resume."""

from collections.abc import Sequence
from typing import Any

import torch

from tsa.batching.batch_feed import BatchFeed
from tsa.batching.joining import Joiner
from tsa.callbacks.loader_access import LoaderAccess, Unread


class RecipeLoader:
    """Lightning begins each pass when it always does, as that draws random numbers.

    Attributes:
        given: what the user gave the Trainer.
        is_closed: true from the loading of a checkpoint until the loader is back where it was. No
            pass is begun meanwhile, since that would take batches from a stream.
    """

    def __init__(
        self, access: LoaderAccess, device: torch.device, micro_batch: int | str | None
    ) -> None:
        self.access = access
        self.feed = BatchFeed(access, device)
        self.given: Any = None
        self.joiner = Joiner(None, None)
        self.is_closed = False
        self._micro_batch = micro_batch
        self._saved: dict[str, Any] = {}
        access.tap_iteration(self._loaders_to_read, restores_states=lambda: self.is_closed)

    def collated(self, *items: Any) -> Any:
        return self.joiner.batch(items)

    def go_back_to(self, saved: dict[str, Any], pass_is_over: bool) -> None:
        """In the midst of a pass, `reopen` must follow once the epoch's hooks have run."""
        self._saved = saved
        self.feed.restore_randomness(saved)
        if pass_is_over:
            self.reopen(pass_is_over)

    def reopen(self, pass_is_over: bool = False) -> None:
        self.is_closed = False
        if self._saved:
            self.feed.reopen(self._saved, pass_is_over)
        else:
            self.access.restart()

    def _loaders_to_read(self) -> Sequence[Any]:
        loaders = self.access.loaders
        # A list, a dict or a CombinedLoader gives the batches of its loaders in its own form.
        is_combined = isinstance(self.given, list | tuple | dict) or hasattr(
            self.given, "flattened"
        )
        only = None if is_combined else loaders[0]
        if not self.joiner.is_for(only):
            self.joiner = Joiner(only, self._micro_batch)
        if self.is_closed:
            return [Unread(loader) for loader in loaders]
        read = loaders if self.joiner.rebuilt is None else [self.joiner.rebuilt]
        self.feed.pass_begins(read)
        return read

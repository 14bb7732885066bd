"""Read the user's loader in its order, from where a checkpoint left off."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset

from tsa.errors import InputError
from tsa.integrations.lightning.internals import LoaderAccess
from tsa.integrations.lightning.lookahead import Item, Lookahead, gives_fresh_batches
from tsa.seeds import random_state, set_random_state


class BatchFeed:
    """Record the random state from which each epoch starts, so that it can be read again.

    Attributes:
        upcoming: the batches of this epoch that have not yet had their step.
        taken: those that have.
    """

    def __init__(self, reader: LoaderAccess, device: torch.device) -> None:
        self.reader = reader
        self.device = device
        self.upcoming = Lookahead(self._read)
        self.taken = 0
        self._beginning: list[dict[str, Any]] = []
        self._loader_states: list[Any] | None = None
        self._is_stateful = self._had_workers = self._is_for_now = False

    def epoch_begins(self) -> None:
        """Begin an epoch. Call it just before the loaders are iterated."""
        loaders = self.reader.loaders
        self.upcoming = Lookahead(self._read, all(map(gives_fresh_batches, loaders)))
        self.taken = 0
        self._beginning = [self._randomness()]
        self._had_workers = any(getattr(each, "_iterator", None) is not None for each in loaders)
        self._is_stateful = _are_stateful(loaders)

    def peek_for_now(self) -> list[Item]:
        """Return the next batch, if any, for a step that begins at once.

        Such a batch does not wait, so it needs no copy of the random state, which is slow to make.
        """
        self._is_for_now = len(self._beginning) > 1
        try:
            return self.upcoming.peek(1)
        finally:
            self._is_for_now = False

    def record_taken(self, item: Item) -> None:
        self._loader_states = item.loader_states
        self.taken += 1

    def state(self, unfinished: Item | None) -> dict[str, Any]:
        """Return a state with no sample. Waiting and `unfinished` batches are read again."""
        waiting = filter(None, (unfinished, *self.upcoming.waiting))
        return {
            "waiting": [[item.randomness, item.is_merged] for item in waiting],
            "taken": self.taken,
            "beginning": list(self._beginning),
            "had_workers": self._had_workers,
            "loader_states": self._loader_states,
            "randomness": self._randomness(),
        }

    def restore_randomness(self, state: dict[str, Any]) -> None:
        self._set_randomness(state["randomness"])

    def reopen(self, state: dict[str, Any], epoch_is_over: bool) -> None:
        """Bring the loaders to where `state` was saved. The random state stays as it is."""
        now, reader = self._randomness(), self.reader
        is_persistent = any(getattr(x, "persistent_workers", False) for x in reader.loaders)
        if state["loader_states"] is not None and _are_stateful(reader.loaders):
            for loader, saved in zip(reader.loaders, state["loader_states"], strict=True):
                loader.load_state_dict(saved)
            # Also at an epoch's end: such a loader starts anew only when it is iterated again.
            reader.restart()
            reader.count_as_read(state["taken"])
            self._loader_states = state["loader_states"]
        elif not epoch_is_over:
            if state["had_workers"]:
                # Workers that stay alive draw a seed in the first epoch alone.
                reader.restart()
            self._read_again(state["beginning"], state["taken"])
        elif is_persistent:
            reader.restart()
        self.taken, self._beginning = state["taken"], list(state["beginning"])
        self._had_workers = state["had_workers"]
        for count, (randomness, is_merged) in enumerate(() if epoch_is_over else state["waiting"]):
            self._set_randomness(randomness or now)
            for item in self.upcoming.peek(count + 1)[count:]:
                item.is_merged = is_merged
        self._set_randomness(now)

    def _read(self) -> Item:
        randomness = None if self._is_for_now else self._randomness()
        if randomness and len(self._beginning) == 1:
            # With no workers, a sampler draws its seed only when the first batch is asked for.
            self._beginning.append(randomness)
        states = self._states() if self._is_stateful and self.reader.is_ahead else None
        batch, is_last = self.reader.read()
        return Item(batch, is_last, states or self._states(), randomness)

    def _read_again(self, beginning: list[dict[str, Any]], batches: int) -> None:
        self._set_randomness(beginning[0])
        self.reader.restart()
        self._set_randomness(beginning[-1])
        samplers: list[Any] = [getattr(i, "_sampler_iter", None) for i in self.reader.iterators()]
        loader = self.reader.loaders[0]
        is_indexed = type(loader) is DataLoader and not isinstance(loader.dataset, IterableDataset)
        # Workers must load what is skipped, since that is what moves their random states.
        skips_indices = is_indexed and len(samplers) == 1 and not loader.num_workers
        skips_indices = skips_indices and not self.reader.is_ahead
        try:
            for _ in range(batches):
                next(samplers[0]) if skips_indices else self.reader.read()
        except StopIteration:
            raise InputError(
                f"The train loader now ends before batch {batches} of an epoch, where the "
                "checkpoint was taken. Resume with the data that the run had."
            ) from None
        if skips_indices:
            self.reader.count_as_read(batches)

    def _states(self) -> list[Any] | None:
        if not self._is_stateful:
            return None
        return [copy.deepcopy(loader.state_dict()) for loader in self.reader.loaders]

    def _randomness(self) -> dict[str, Any]:
        states = [generator.get_state() for generator in self._generators()]
        return {"global": random_state(self.device), "own": states}

    def _set_randomness(self, state: dict[str, Any]) -> None:
        set_random_state(state["global"], self.device)
        for generator, saved in zip(self._generators(), state["own"], strict=False):
            generator.set_state(saved.cpu())

    def _generators(self) -> list[torch.Generator]:
        """Return the generators of the loaders and of their samplers, however wrapped."""
        generators, owners, seen = [], list(self.reader.loaders), set()
        for owner in owners:
            if owner is None or id(owner) in seen:
                continue
            seen.add(id(owner))
            attributes = getattr(owner, "__dict__", {})
            generators += [
                value for value in attributes.values() if isinstance(value, torch.Generator)
            ]
            owners += [attributes.get(name) for name in ("sampler", "batch_sampler", "_sampler")]
            if "num_replicas" in attributes:
                # Lightning keeps a user's sampler in the data set of the one that it adds.
                owners.append(attributes.get("dataset"))
        return generators


def _are_stateful(loaders: Sequence[Any]) -> bool:
    return all(hasattr(x, "state_dict") and hasattr(x, "load_state_dict") for x in loaders)

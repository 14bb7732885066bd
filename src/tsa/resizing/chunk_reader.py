"""Loads the samples with given indices, in a worker or in the main process."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch.utils.data import Dataset, Subset, TensorDataset, default_collate, get_worker_info

from tsa.seeds import derive_seed, seed_globals


class Request(NamedTuple):
    """The indices of one chunk. Its samples are seeded by `key` and their numbers from `first`."""

    indices: Any
    key: str
    first: int


class ChunkReader(Dataset):
    """A data set whose items are whole chunks of the user's data set.

    Each sample is loaded under a seed of its own, so its augmentation is the same whichever
    worker, process or micro-batch it falls to, and before or after a restart.
    """

    def __init__(
        self,
        dataset: Any,
        collate: Callable[[Any], Any],
        seed: int,
        worker_init: Callable[[int], None] | None,
    ) -> None:
        self.dataset = dataset
        self.collate = collate
        self.seed = seed
        self.worker_init = worker_init
        self.gathers = collate is default_collate and (
            type(dataset) is TensorDataset
            or (callable(getattr(dataset, "gather", None)) and not torch.is_tensor(dataset))
        )
        inner = dataset
        while isinstance(inner, Subset):
            inner = inner.dataset
        self.loads_many = callable(getattr(inner, "__getitems__", None))

    def __getitem__(self, request: Request) -> Any:
        if self.gathers:
            indices = torch.as_tensor(request.indices)
            if type(self.dataset) is TensorDataset:
                return [t.index_select(0, indices.to(t.device)) for t in self.dataset.tensors]
            return self.dataset.gather(indices)
        if self.loads_many:
            seed_globals(derive_seed(self.seed, request.key, request.first))
            return self.collate(self.dataset.__getitems__(request.indices.tolist()))
        samples = []
        for number, index in enumerate(request.indices.tolist(), request.first):
            seed_globals(derive_seed(self.seed, request.key, number))
            samples.append(self.dataset[index])
        return self.collate(samples)

    @staticmethod
    def start_worker(worker_id: int) -> None:
        """Show the user's own code its own data set as the worker's, and run its set-up."""
        info: Any = get_worker_info()
        reader = info.dataset
        object.__setattr__(info, "dataset", reader.dataset)
        if reader.worker_init is not None:
            reader.worker_init(worker_id)


def as_is(value: Any) -> Any:
    """A collate function that does nothing. Workers cannot be sent a lambda."""
    return value

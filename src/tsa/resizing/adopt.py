"""Take over a user's DataLoader, or say why that cannot be done."""

from typing import Any

import torch
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from tsa.errors import InputError
from tsa.resizing.indexed import IndexedSamples
from tsa.resizing.samples import Samples
from tsa.resizing.streamed import StreamedSamples


def plain_loader(loader: Any) -> DataLoader:
    """Return `loader`, if its batches are just its samples taken in turn and collated."""
    if reason := _obstacle(loader):
        raise InputError(f"{reason} With keep_recipe=True any loader will do.")
    return loader


def _obstacle(loader: Any) -> str | None:
    if isinstance(loader, list | tuple) and len(loader) == 1:
        return "Give the Trainer the train DataLoader itself, not a list that holds it."
    if not isinstance(loader, DataLoader):
        return (
            f"TSABatchCallback needs one torch DataLoader to rebuild, and was given a "
            f"{type(loader).__name__}. Join several data sets with ConcatDataset."
        )
    if type(loader).__iter__ is not DataLoader.__iter__:
        return (
            f"{type(loader).__name__} has its own __iter__, which a rebuilt DataLoader would "
            "lose. Use a plain DataLoader, and move that work into its collate_fn."
        )
    if loader.batch_sampler is None:
        return (
            "With batch_size=None the data set makes its own batches, so their size cannot be "
            "changed. Let it give single samples, and give the DataLoader a batch_size."
        )
    if type(loader.batch_sampler) is not BatchSampler:
        return (
            f"The batch sampler {type(loader.batch_sampler).__name__} decides the batches, which "
            "is the schedule's job. Give the DataLoader a sampler and a batch_size instead."
        )
    return None


def loader_seed(loader: Any) -> int:
    """Return the seed that the user chose for the loader, or else for torch."""
    generator = getattr(loader.batch_sampler.sampler, "generator", None) or loader.generator
    return (generator if isinstance(generator, torch.Generator) else torch).initial_seed()


def samples_of(loader: Any, seed: int) -> Samples:
    dataset = loader.dataset
    if isinstance(dataset, IterableDataset) and not getattr(dataset, "endless", False):
        return StreamedSamples(loader, seed)
    # A loader that was given a BatchSampler does not have its sampler.
    return IndexedSamples(loader, seed, loader.batch_sampler.sampler)

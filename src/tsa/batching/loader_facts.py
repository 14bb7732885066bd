"""What can be known of any kind of loader without reading from it."""

from collections.abc import Callable, Sequence
from typing import Any

from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from tsa.batching.adopt import own_seed, plain_loader, samples_of
from tsa.batching.batch_feed import BatchFeed
from tsa.batching.ranks import Ranks
from tsa.batching.samples import Draws
from tsa.batching.upcoming import UpcomingBatches
from tsa.errors import InputError


def stated_batch_size(loaders: Sequence[Any]) -> int | None:
    """That of the first loader, which Lightning too takes for the size of a combined batch."""
    loader = loaders[0]
    for owner in (loader, getattr(loader, "batch_sampler", None)):
        if type(size := getattr(owner, "batch_size", None)) is int and size > 0:
            return size
    return None


def ends_ragged(loaders: Sequence[Any]) -> bool:
    """Whether an epoch's last batch is known to be smaller than the others."""
    for loader in loaders:
        batches = getattr(loader, "batch_sampler", None)
        if type(batches) is BatchSampler and not batches.drop_last:
            sampler: Any = batches.sampler
            if hasattr(sampler, "__len__") and len(sampler) % batches.batch_size:
                return True
    return False


def draws_of(
    loader: Any, seed: int | None, ranks: Ranks, feed: BatchFeed, collated: Callable[[Any], Any]
) -> Draws:
    """Random samples where the data set has indices, and else the batches that come next."""
    if isinstance(loader, DataLoader):
        dataset = loader.dataset
        if not isinstance(dataset, IterableDataset) or getattr(dataset, "endless", False):
            try:
                samples = samples_of(
                    plain_loader(loader), own_seed(loader) if seed is None else seed
                )
            except InputError:
                pass
            else:
                return samples_of(loader, ranks.gather(samples.seed)[0])
    return UpcomingBatches(loader, seed or 0, feed, collated)

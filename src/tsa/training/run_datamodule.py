"""The DataModule that the Trainer gets: the problem's data, at the run's batch size."""

from typing import Any

import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, Subset

from tsa.errors import InputError
from tsa.integrations.lightning.hooks import defines
from tsa.resizing.adopt import plain_loader
from tsa.seeds import seeded_generator
from tsa.training.job import launched_rank
from tsa.training.problem import Problem, guarded
from tsa.training.trainer import package_of

_PASSED_ON = (
    *("teardown", "on_exception", "state_dict", "load_state_dict"),
    *("transfer_batch_to_device", "on_before_batch_transfer", "on_after_batch_transfer"),
)
_LOADER_SETTINGS = (
    *("num_workers", "collate_fn", "pin_memory", "timeout", "worker_init_fn", "generator"),
    *("multiprocessing_context", "prefetch_factor", "persistent_workers"),
)
# The training samples that stand in for a validation set.
_STAND_IN_SIZE = 2048


def run_datamodule(problem: Problem, batch_size: int | None) -> LightningDataModule:
    """It is of the module's package, whichever the data is of.

    Args:
        batch_size: of the train loader, in each process. None leaves it as it is.
    """
    package = package_of(problem.module)
    data = problem.datamodule

    class RunData(package.LightningDataModule):  # type: ignore[name-defined]
        def __getattr__(self, name: str) -> Any:
            """A module may read `self.trainer.datamodule.vocabulary`."""
            return getattr(data, name)

        def setup(self, stage: str) -> None:
            if data is not problem.module:
                data.trainer = self.trainer
                if stage != "fit":
                    data.setup(stage)

        def train_dataloader(self) -> Any:
            loader = problem.train_loader()
            return loader if batch_size is None else _resized(loader, batch_size)

        def val_dataloader(self) -> Any:
            if problem.has_validation:
                return _held_out(problem, data.val_dataloader())
            return _of_training_samples(problem.train_loader())

        def test_dataloader(self) -> Any:
            return _held_out(problem, data.test_dataloader())

    # Checkpoints file a DataModule's state under its class's name.
    RunData.__qualname__ = type(data).__qualname__
    for hook in _PASSED_ON:
        if data is not problem.module and defines(data, hook):
            setattr(RunData, hook, staticmethod(getattr(data, hook)))
    return RunData()


def _resized(loader: Any, batch_size: int) -> Any:
    if getattr(loader, "batch_size", None) == batch_size:
        return loader
    if type(loader) is not DataLoader or loader.batch_size is None:
        raise InputError(
            "batch_size cannot be applied, as the train loader makes its batches in a way of its "
            "own. Leave batch_size out, and set the size in the DataModule."
        )
    sampler = None if isinstance(loader.dataset, IterableDataset) else loader.sampler
    return _rebuilt(loader, loader.dataset, batch_size, sampler=sampler, drop_last=loader.drop_last)


def _held_out(problem: Problem, loader: Any) -> Any:
    if launched_rank() is not None and not problem.has_own_datamodule:
        # Each process reads it all. Lightning would repeat samples to give them equal shares.
        whole: Any = DistributedSampler(loader.dataset, num_replicas=1, rank=0, shuffle=False)
        loader = _rebuilt(loader, loader.dataset, loader.batch_size, sampler=whole)
    return [] if loader is None else guarded(loader)


def _of_training_samples(loader: Any) -> Any:
    order = torch.randperm(len(plain_loader(loader).dataset), generator=seeded_generator("val"))  # type: ignore[arg-type]
    return _rebuilt(
        loader, Subset(loader.dataset, order[:_STAND_IN_SIZE].tolist()), loader.batch_size
    )


def _rebuilt(loader: DataLoader, dataset: Any, batch_size: int, **changes: Any) -> DataLoader:
    settings = {name: getattr(loader, name) for name in _LOADER_SETTINGS}
    return DataLoader(dataset, batch_size, **settings, **changes)

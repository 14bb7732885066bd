"""The DataModule that the Trainer gets: the problem's data, at the run's batch size."""

from typing import Any

from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from tsa.errors import InputError
from tsa.integrations.lightning.hooks import defines
from tsa.training.job import launched_rank
from tsa.training.problem import Problem
from tsa.training.trainer import package_of

_FORWARDED_HOOKS = (
    *("teardown", "on_exception", "state_dict", "load_state_dict"),
    *("transfer_batch_to_device", "on_before_batch_transfer", "on_after_batch_transfer"),
)
_LOADER_SETTINGS = (
    *("num_workers", "collate_fn", "pin_memory", "timeout", "worker_init_fn", "generator"),
    *("multiprocessing_context", "prefetch_factor", "persistent_workers", "drop_last"),
)


def run_datamodule(problem: Problem, batch_size: int | None = None) -> LightningDataModule:
    """Return a DataModule of the module's Lightning package. `batch_size` is that of one rank."""
    data = problem.datamodule

    class RunData(package_of(problem.module).LightningDataModule):  # type: ignore[misc]
        def __getattr__(self, name: str) -> Any:
            """Let a module read `self.trainer.datamodule.vocabulary`, for example."""
            return getattr(data, name)

        def setup(self, stage: str) -> None:
            if data is not problem.module:
                data.trainer = self.trainer
                if stage != "fit":
                    data.setup(stage)

        def train_dataloader(self) -> Any:
            loader = problem.loader("train")
            if batch_size in (None, getattr(loader, "batch_size", None)):
                return loader
            if type(loader) is not DataLoader or loader.batch_size is None:
                raise InputError(
                    "batch_size cannot be applied, as the train loader makes its own batches. "
                    "Leave batch_size out, and set the size in the DataModule."
                )
            is_stream = isinstance(loader.dataset, IterableDataset)
            return _rebuilt(loader, batch_size, None if is_stream else loader.sampler)

        def val_dataloader(self) -> Any:
            return _held_out(problem, "val")

        def test_dataloader(self) -> Any:
            return _held_out(problem, "test")

    # Checkpoints file a DataModule's state under the name of its class.
    RunData.__qualname__ = type(data).__qualname__
    for hook in _FORWARDED_HOOKS:
        if data is not problem.module and defines(data, hook):
            setattr(RunData, hook, staticmethod(getattr(data, hook)))
    return RunData()


def _held_out(problem: Problem, split: str) -> Any:
    loader = problem.loader(split) if split in problem.splits else None
    if loader is None or launched_rank() is None or problem.has_user_datamodule:
        return [] if loader is None else loader
    # Each rank reads the whole split. Lightning would repeat samples to make equal shares.
    whole: Any = DistributedSampler(loader.dataset, num_replicas=1, rank=0, shuffle=False)
    return _rebuilt(loader, loader.batch_size, whole)


def _rebuilt(loader: DataLoader, batch_size: int | None, sampler: Any) -> DataLoader:
    settings = {name: getattr(loader, name) for name in _LOADER_SETTINGS}
    return DataLoader(loader.dataset, batch_size, sampler=sampler, **settings)

"""Builds the data and the model that a config names."""

from dataclasses import dataclass
from types import MethodType
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

from tsa.batching.adopt import samples_of
from tsa.batching.samples import Samples
from tsa.batching.seeds import seed_globals
from tsa.config.schema import Config
from tsa.config.targets import build, named_parameters
from tsa.errors import InputError
from tsa.training.signals import leave_process_group


@dataclass(frozen=True)
class Problem:
    """`source` is a `tsa.data.source.Source`, and `module` a LightningModule of either package."""

    source: Any
    module: Any
    seed: int

    def train_loader(self) -> DataLoader:
        return _guarded(self.source.train_dataloader())

    def train_samples(self) -> Samples:
        return samples_of(self.train_loader(), self.seed)

    def test_samples(self) -> Samples | None:
        if self.source.test_set is None:
            return None
        return samples_of(_guarded(self.source.test_dataloader()), self.seed)


def build_problem(config: Config) -> Problem:
    source = _build_source(config)
    source.prepare_data()
    source.setup("fit")
    # As seed_everything would, so that users can build the same first weights themselves.
    seed_globals(config.seed % 2**32)
    module = _build_module(config.model, source)
    if "_target_" in config.optimizer:

        def configure_optimizers(module: nn.Module) -> torch.optim.Optimizer:
            return build("optimizer", config.optimizer, {"params": list(module.parameters())})

        module.configure_optimizers = MethodType(configure_optimizers, module)
    return Problem(source, module, config.seed)


def _build_source(config: Config) -> Any:
    # Not the run's seed: a data set that splits or makes itself at random is one problem for all.
    seed_globals(0)
    offered = {"seed": config.seed} if config.data["_target_"].startswith("tsa.") else {}
    node, wrapper = _split(
        "data", config.data, "tsa.data.own_dataset.OwnDataset", ("classes", "workers", "val")
    )
    built = build("data", node, offered)
    if hasattr(built, "fingerprint") and hasattr(built, "train_dataloader"):
        _refuse_unused("data", wrapper)
        return built
    if isinstance(built, Dataset) or (hasattr(built, "__getitem__") and hasattr(built, "__len__")):
        return build("data", wrapper, {"train": built})
    raise InputError(
        f"data._target_ must give a Dataset or a tsa.data.source.Source, and "
        f"{node['_target_']} gave a {type(built).__name__}."
    )


def _build_module(config: dict[str, Any], source: Any) -> Any:
    shapes = {
        name: getattr(source, name)
        for name in ("input_shape", "num_classes", "sparse", "target_shape")
    }
    node, wrapper = _split("model", config, "tsa.models.own_network.OwnNetwork", ("l2",))
    built = build("model", node, shapes)
    if not isinstance(built, nn.Module):
        raise InputError(
            f"model._target_ must give an nn.Module or a LightningModule, and "
            f"{node['_target_']} gave a {type(built).__name__}."
        )
    if hasattr(built, "training_step") and hasattr(built, "automatic_optimization"):
        _refuse_unused("model", wrapper)
        return built
    return build("model", wrapper, {**shapes, "network": built})


def _split(
    group: str, node: dict[str, Any], wrapper: str, keys: tuple[str, ...]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The node, and a wrapper's node with those of `keys` that the target does not take."""
    taken = named_parameters(group, node)
    moved = {key: node[key] for key in keys if key in node and key not in taken}
    return {k: v for k, v in node.items() if k not in moved}, {"_target_": wrapper, **moved}


def _refuse_unused(group: str, wrapper: dict[str, Any]) -> None:
    for key, value in wrapper.items():
        if key != "_target_" and value:
            raise InputError(
                f"{group}.{key} would have no effect, as {group}._target_ does not take it."
            )


def _guarded(loader: DataLoader) -> DataLoader:
    loader.worker_init_fn = loader.worker_init_fn or leave_process_group
    return loader

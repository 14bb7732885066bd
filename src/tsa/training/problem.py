"""Builds the data and the model that a config names."""

import os
import tempfile
import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from types import MethodType
from typing import Any

import torch
from filelock import FileLock
from torch import nn
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, Dataset

from tsa.config.checking import DATA_FACTS, check_arguments
from tsa.config.schema import Config
from tsa.config.targets import build, named_parameters
from tsa.errors import InputError
from tsa.integrations.lightning.hooks import defines
from tsa.seeds import seed_globals
from tsa.training.job import launched_rank
from tsa.training.own_datamodule import OwnDataModule
from tsa.training.stopping import leave_process_group
from tsa.training.trainer import is_a, package_of, placement

_MODULE_AS_DATA = "tsa.training.own_datamodule.OwnDataModule"
_OWN_NETWORK = "tsa.models.own_network.OwnNetwork"
# The class that wraps a user's Dataset or nn.Module, and the keys that it takes over.
_WRAPPERS = {
    "data": ("tsa.data.own_dataset.OwnDataset", ("classes", "workers", "val", "task")),
    "model": (_OWN_NETWORK, ("l2",)),
}


@dataclass(frozen=True)
class Problem:
    """The data and the model of a run.

    Attributes:
        source: A `tsa.data.source.Source`, or an `OwnDataModule`.
        module: A LightningModule of either package.
        data_facts: What the model's constructor was told about the data.
    """

    source: Any
    module: Any
    seed: int
    data_facts: dict[str, Any] | None = None

    @property
    def has_user_datamodule(self) -> bool:
        return isinstance(self.source, OwnDataModule)

    @property
    def has_user_module(self) -> bool:
        return not type(self.module).__module__.startswith("tsa.")

    @property
    def datamodule(self) -> Any:
        return self.source.datamodule if self.has_user_datamodule else self.source

    @property
    def splits(self) -> list[str]:
        """Return those of "val" and "test" that the data has."""
        if self.has_user_datamodule:
            return list(self.source.splits)
        return [s for s in ("val", "test") if getattr(self.source, f"{s}_set", None) is not None]

    def loader(self, split: str) -> Any:
        loader = getattr(self.datamodule, f"{split}_dataloader")()
        for each in tree_leaves(loader):
            if isinstance(each, DataLoader):
                each.worker_init_fn = each.worker_init_fn or leave_process_group
        return loader


def build_problem(config: Config, stored: dict[str, Any] | None = None) -> Problem:
    """Build the data and the model. `stored` is the run's state, if there is a checkpoint."""
    source = build_source(config, stored)
    is_module = config.data["_target_"] == _MODULE_AS_DATA
    # As seed_everything would, so that users can build the same first weights themselves.
    seed_globals(config.seed % 2**32)
    module, facts = (source.datamodule, {}) if is_module else build_module(config, source)
    if not is_module and defines(module, "train_dataloader"):
        warnings.warn(
            f"The train_dataloader of {type(module).__name__} is not used, as the key data names "
            "the data. To train on it, give data=module.",
            stacklevel=1,
        )
    if "_target_" in config.optimizer:

        def configure_optimizers(module: nn.Module) -> torch.optim.Optimizer:
            return build("optimizer", config.optimizer, {"params": list(module.parameters())})

        module.configure_optimizers = MethodType(configure_optimizers, module)
    return Problem(source, module, config.seed, facts)


def build_source(config: Config, stored: dict[str, Any] | None = None) -> Any:
    """Read the data. With a checkpoint's `stored` state, a file is read as that run read it."""
    if config.data["_target_"] == _MODULE_AS_DATA:
        seed_globals(config.seed % 2**32)
        is_packaged = config.model["_target_"].startswith("tsa.")
        if is_packaged or not is_a(module := build("model", config.model), "LightningModule"):
            raise InputError("data=module needs model._target_ to name a LightningModule of yours.")
        return _set_up(module, config)
    # A mistake in the model's keys is found before the data is read.
    _split("model", config.model)
    # Not the run's seed, so that a data set which splits itself at random is the same in all runs.
    seed_globals(0)
    offered = {"seed": config.seed} if config.data["_target_"].startswith("tsa.") else {}
    node, wrapper = _split("data", config.data)
    source = build("data", node, offered)
    if hasattr(source, "fingerprint") and hasattr(source, "train_dataloader"):
        if "val" in wrapper:
            source.val = wrapper.pop("val")
        _refuse_unused("data", wrapper)
    elif is_a(source, "LightningDataModule"):
        _refuse_unused("data", wrapper)
        return _set_up(source, config)
    elif isinstance(source, Dataset) or all(hasattr(source, n) for n in ("__getitem__", "__len__")):
        source = build("data", wrapper, {"train": source})
    else:
        raise InputError(
            f"data._target_ must give a Dataset or a LightningDataModule, and "
            f"{node['_target_']} gave a {type(source).__name__}."
        )
    if config.device.accelerator == "cpu":
        source.pin_memory = False
    source.stored_run = stored
    source.prepare_data()
    source.setup("fit")
    return source


def _set_up(datamodule: Any, config: Config) -> OwnDataModule:
    """Set it up under a temporary Trainer. The run's needs the model, which needs the data."""
    package = package_of(datamodule)
    datamodule.trainer = package.Trainer(
        logger=False, enable_checkpointing=False, **placement(package, config.device)
    )
    # Ranks cannot yet wait for the first one's download, so they take turns.
    turn = FileLock(Path(tempfile.gettempdir(), f"tsa-prepare-data-{os.getuid()}.lock"))
    with nullcontext() if launched_rank() is None else turn:
        datamodule.prepare_data()
    seed_globals(0)
    datamodule.setup("fit")
    return OwnDataModule(datamodule)


def build_module(config: Config, source: Any) -> tuple[Any, dict[str, Any]]:
    """Return the module, and what it was told about the data."""
    node, wrapper = _split("model", config.model)
    facts = _offered_to(node, source)
    built = build("model", node, facts)
    if not isinstance(built, nn.Module):
        raise InputError(
            f"model._target_ must give an nn.Module or a LightningModule, and "
            f"{node['_target_']} gave a {type(built).__name__}."
        )
    if hasattr(built, "training_step") and hasattr(built, "automatic_optimization"):
        _refuse_unused("model", wrapper)
        return built, facts
    more = _offered_to(wrapper, source)
    return build("model", wrapper, {**more, "network": built}), facts | more


def _offered_to(node: dict[str, Any], source: Any) -> dict[str, Any]:
    """Return the facts about the data that the node's target takes as arguments."""
    names = named_parameters("model", node).intersection(getattr(source, "offered", DATA_FACTS))
    names = {name for name in names if node.get(name) is None}
    if names and isinstance(source, OwnDataModule) and source.input_shape is None:
        if node["_target_"].startswith("tsa.") and node["_target_"] != _OWN_NETWORK:
            raise InputError(
                f"The batches of {source.title} are not pairs of an input and a target tensor, "
                "which this model needs. Name a LightningModule that reads them by model._target_."
            )
        return {name: value for name in names if (value := getattr(source, name)) is not None}
    return {name: getattr(source, name) for name in names if hasattr(source, name)}


def _split(group: str, node: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the checked node, and a wrapper's node with the keys that the target does not take."""
    (target, keys), taken = _WRAPPERS[group], named_parameters(group, node)
    is_packaged = node["_target_"].startswith("tsa.")
    moved = {key: node[key] for key in keys if key in node and key not in taken and not is_packaged}
    nodes = {k: v for k, v in node.items() if k not in moved}, {"_target_": target, **moved}
    for each in nodes:
        check_arguments(group, each)
    return nodes


def _refuse_unused(group: str, wrapper: dict[str, Any]) -> None:
    for key, value in wrapper.items():
        if key != "_target_" and value and value != "auto":
            raise InputError(
                f"{group}.{key} would have no effect, as {group}._target_ does not take it."
            )

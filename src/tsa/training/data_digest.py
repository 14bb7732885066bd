"""Tells whether a sweep's job still has the data that its run was trained on.

A fingerprint leaves out a separate validation split, and only samples a user's data. The digest
covers the rest. It is read from a second copy of a user's data, since reading may change its state.
"""

import hashlib
import json
import os
import pickle
import sys
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, IterableDataset

from tsa.config.schema import Config
from tsa.errors import InputError
from tsa.runs import layout
from tsa.runs.atomic import write_whole
from tsa.runs.own_files import names_user_code
from tsa.runs.reader import read_summary
from tsa.seeds import seed_globals
from tsa.training.checkpoints import RUN_STATE, load_checkpoint
from tsa.training.job import shown
from tsa.training.own_datamodule import OwnDataModule
from tsa.training.problem import build_source
from tsa.training.trainer import quiet_frameworks

UNKNOWN = "unknown"
"""The digest of data that is a stream, takes too long to read, or differs each time it is read."""
_SECONDS_PER_SPLIT, _WARM_UP_SECONDS = 60, 5
_LONGEST_REPEAT_SECONDS = 600
"""A longer run is not trained again without asking, merely because its data cannot be checked."""

Cache = dict[str, tuple[str, str]]


def record_user_data(folder: Path, config: Config, cache: Cache) -> None:
    """Store the digest of a user's data in the folder of a run that is about to start."""
    if _is_user_data(config):
        write_whole(folder / layout.DATA_DIGEST, _cached(config, cache)[1].encode())


def record_packaged_data(folder: Path, config: Config, source: Any) -> None:
    """Store the digest of packaged data, which the run has loaded anyway."""
    if not _is_user_data(config) and (digest := _validation_digest(source)):
        write_whole(folder / layout.DATA_DIGEST, digest.encode())


def data_change(folder: Path, config: Config, keeps_unchecked: bool, cache: Cache) -> str | None:
    """Return why the run in `folder` must start anew, or None if its data allows keeping it."""
    try:
        state = read_summary(folder)
    except InputError:
        if not (folder / layout.CHECKPOINT).exists():
            return None
        state = load_checkpoint(folder / layout.CHECKPOINT)[RUN_STATE]
    is_finished = state.get("status", "interrupted") != "interrupted"
    if not is_finished and "SLURM_RESTART_COUNT" in os.environ:
        # A requeued job continues its launch, maybe on a node that rounds the data differently.
        return None
    is_same = _is_same_data(folder, config, state.get("data_fingerprint"), cache)
    if is_same is not None:
        return None if is_same else "the data changed"
    if keeps_unchecked or not is_finished:
        print(f"Warning: the data of {shown(folder)} could not be checked.", file=sys.stderr)
        return None
    if state["seconds"] > _LONGEST_REPEAT_SECONDS:
        raise InputError(
            f"The data of the finished run in {shown(folder)} cannot be checked for changes. Add "
            "resume=auto to keep the run, or remove its folder to train it again."
        )
    return "its data cannot be checked (resume=auto would keep it)"


def _is_same_data(folder: Path, config: Config, fingerprint: Any, cache: Cache) -> bool | None:
    """Return None if that cannot be known."""
    path = folder / layout.DATA_DIGEST
    todays_fingerprint, digest = _cached(config, cache)
    if fingerprint != todays_fingerprint:
        return False
    if not path.exists():
        return None if digest else True
    recorded = path.read_text(errors="replace")
    if UNKNOWN in (recorded, digest):
        return None
    if recorded != digest and _is_user_data(config) and _read(config)[1] != digest:
        cache[_key(config)] = (fingerprint, UNKNOWN)
        return None
    return recorded == digest


def _is_user_data(config: Config) -> bool:
    return config.data.get("name") == "module" or names_user_code(config.data)


def _key(config: Config) -> str:
    # A user's Dataset or DataModule is built under one seed, whatever the run's.
    seed = None if names_user_code(config.data) else config.seed
    model = config.model if config.data.get("name") == "module" else None
    return json.dumps([config.data, model, seed], default=str)


def _cached(config: Config, cache: Cache) -> tuple[str, str]:
    if (key := _key(config)) not in cache:
        cache[key] = _read(config)
    return cache[key]


def _read(config: Config) -> tuple[str, str]:
    """Load the data, and return its fingerprint and its digest."""
    with quiet_frameworks():
        source = build_source(config)
        digest = _samples_digest if _is_user_data(config) else _validation_digest
        return source.fingerprint(), digest(source)


def _validation_digest(source: Any) -> str:
    """Return an empty string if the fingerprint covers the validation split."""
    if source.val or source.val_set is None or source.test_set is None:
        return ""
    digest = hashlib.sha256()
    for array in source.val_set.content():
        digest.update(array.tobytes())
    return digest.hexdigest()[:16]


def _samples_digest(source: Any) -> str:
    digest = hashlib.sha256()
    pickler = _ValuePickler(SimpleNamespace(write=digest.update), protocol=5)
    # The memo would keep every batch alive, and depends on which objects are shared.
    pickler.fast = True
    try:
        for loader in _loaders(source):
            seed_globals(0)
            for value in _contents(loader):
                pickler.dump(value)
    except Exception:
        # A user's loader may also need its workers or its ranks. Training reports real faults.
        return UNKNOWN
    return digest.hexdigest()[:16]


def _contents(loader: Any) -> Iterator[Any]:
    """Yield every batch of `loader`. Raise if it is a stream or takes too long to read."""
    if isinstance(getattr(loader, "dataset", None), IterableDataset):
        raise TypeError("Reading may use a stream up.")
    batches = loader
    if has_sampler := isinstance(loader, DataLoader) and loader.batch_size:
        # A sampler may skip samples in one epoch that it draws in the next.
        batches = DataLoader(loader.dataset, loader.batch_size, collate_fn=loader.collate_fn)
    started, seconds_per_batch = time.monotonic(), _SECONDS_PER_SPLIT / max(1, len(batches))
    for number, batch in enumerate(batches, start=1):
        yield batch
        if time.monotonic() - started > _WARM_UP_SECONDS + number * seconds_per_batch:
            raise TimeoutError
    if has_sampler:
        yield sorted(islice(loader.sampler, len(loader.dataset)))


def _loaders(source: Any) -> list[Any]:
    if not isinstance(source, OwnDataModule):
        test = source.test_dataloader() if source.test_set else []
        return tree_leaves([source.train_dataloader(), source.val_dataloader(), test])
    data = source.datamodule
    loaders = [data.train_dataloader()]
    loaders.append(data.val_dataloader() if "val" in source.splits else [])
    if "test" in source.splits:
        data.setup("test")
        loaders.append(data.test_dataloader())
    return tree_leaves(loaders)


class _ValuePickler(pickle.Pickler):
    """Pickles a tensor by its values. torch's own pickles depend on where it is stored."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, torch.Tensor):
            return NotImplemented
        if value.layout != torch.strided:
            sparse = value.to_sparse().coalesce()
            return tuple, ((sparse.indices(), sparse.values()),)
        content = value.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().tobytes()
        return tuple, ((str(value.dtype), tuple(value.shape), content),)

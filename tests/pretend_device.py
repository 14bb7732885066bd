"""A device that holds CPU data, refuses to mix with the CPU, and counts each wait for it.

It takes over torch's one spare backend for good, so it runs in a process of its own:

    python pretend_device.py FOLDER    # writes FOLDER/results.json
"""

import json
import sys
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import pytorch_lightning as pl
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.strategies import SingleDeviceStrategy
from recipes import batches, train
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
from toys import Net, Points

from tsa import Constants, TSABatchCallback, schedules
from tsa.integrations.lightning.merging.check import MergeCheck

_setup_privateuseone_for_python_backend("pretend")
DEVICE = torch.device("pretend:0")
aten = torch.ops.aten
MAY_MIX = (aten.copy_.default, aten.index.Tensor, aten.index_put_.default)


class Transfers:
    waits = 0
    largest = 0


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, data):
        layout = {"strides": data.stride(), "storage_offset": data.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, data.shape, dtype=data.dtype, device=DEVICE, **layout
        )
        remote.on_host = data
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def data_ptr(self):
        return self.on_host.data_ptr()

    def __deepcopy__(self, memo):
        return self.detach().clone()

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)


class Factories(TorchDispatchMode):
    """Catches the operations that make a tensor on the device out of none."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


def dispatch(operation, args, kwargs):
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    remote = [x for x in tensors if isinstance(x, Remote)]
    target = getattr(kwargs.get("device"), "type", None)
    if not remote and target != DEVICE.type:
        return operation(*args, **kwargs)
    copies_out = operation is aten.copy_.default and not isinstance(args[0], Remote)
    leaves_device = target == "cpu" or copies_out
    if leaves_device or operation in (aten._local_scalar_dense.default, aten.equal.default):
        Transfers.waits += 1
        Transfers.largest = max(Transfers.largest, remote[0].numel())
    if (
        remote
        and operation not in MAY_MIX
        and any(x.dim() for x in tensors if not isinstance(x, Remote))
    ):
        raise RuntimeError(f"{operation} was given tensors on two devices")
    host_args, host_kwargs = tree_map_only(Remote, lambda x: x.on_host, (args, kwargs))
    if target:
        host_kwargs["device"] = torch.device("cpu")
    result = operation(*host_args, **host_kwargs)
    if leaves_device or result is None:
        return result
    result = tree_map_only(torch.Tensor, Remote, result)
    return return_and_correct_aliasing(operation, args, kwargs, result) if remote else result


def made_on_host(data, *, device=None, make=torch.tensor, **options):
    """torch.tensor would make it on the device without asking `Factories`."""
    return make(data, **options).to(device)


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class Waits(pl.Callback):
    """The most waits, and the largest transfer, from one update to the next after the first few."""

    def __init__(self, callback):
        self.callback, self.updates, self.waits, self.largest = callback, 0, [], []

    def on_train_batch_end(self, *_):
        if self.callback.updates > self.updates:
            self.updates = self.callback.updates
            self.waits.append(Transfers.waits)
            self.largest.append(Transfers.largest)
            Transfers.waits = Transfers.largest = 0


@contextmanager
def trials_counted_apart():
    """Joining is tried once in a run, at whichever update first has batches to join."""
    trials, trial = [], MergeCheck._checked_count

    def counted(*arguments):
        before = Transfers.waits
        most = trial(*arguments)
        trials.append(most)
        Transfers.waits = before
        return most

    with mock.patch.object(MergeCheck, "_checked_count", counted):
        yield trials


class Unlogged(Net):
    def __init__(self, optimizer, is_partly_frozen):
        super().__init__(optimizer=optimizer)
        self.net[0].bias.requires_grad_(not is_partly_frozen)

    def training_step(self, batch, batch_idx):
        return self.loss(batch)


def run(schedule, folder=None, adam=False, frozen=False, ckpt_path=None, **arguments):
    callback = TSABatchCallback(schedule(), Constants(ell=0.01), **arguments)
    watcher = Waits(callback)
    saver = ModelCheckpoint(folder, "{step}", every_n_train_steps=5, save_top_k=-1)
    module = train(
        callback,
        Unlogged(partial(torch.optim.AdamW, lr=0.01) if adam else None, frozen),
        lambda: batches(Points(200)),
        others=[saver if folder else watcher],
        strategy=SingleDeviceStrategy(DEVICE, accelerator=Accelerator()),
        accelerator="auto",
        enable_checkpointing=bool(folder),
        max_steps=8 if folder or ckpt_path else 40 if callback._options.keep_recipe else 12,
        ckpt_path=ckpt_path,
    )
    return module.weights(), watcher


def waits_by_batch(schedule, each=1, is_scaled=False):
    """The different counts of waits in a batch that makes no update, and in one that does."""

    class Counter(pl.Callback):
        def on_train_batch_start(self, *_):
            self.updates, Transfers.waits = callback.updates, 0

        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step > 2:
                counts[callback.updates > self.updates].add(Transfers.waits)

    callback, counts = TSABatchCallback(schedule, keep_recipe=True), (set(), set())
    scaler = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler(DEVICE.type, 64.0))
    train(
        callback,
        Unlogged(partial(torch.optim.AdamW, lr=0.01), False),
        lambda: batches(Points(192)),
        others=[Counter()],
        strategy=SingleDeviceStrategy(DEVICE, accelerator=Accelerator()),
        accelerator="auto",
        plugins=[scaler] * is_scaled,
        accumulate_grad_batches=each,
        gradient_clip_val=1.0,
        max_epochs=1,
    )
    return [sorted(each) for each in counts]


def everything(folder):
    results = {"resumes": {}, "transfers": {}, "trials": {}}
    results["batches"] = {
        "large": waits_by_batch(schedules.RecipeTSA(min_batch=16, max_batch=16)),
        "small": waits_by_batch(schedules.RecipeTSA(1e-3, min_batch=8), each=4),
        "whole": waits_by_batch(schedules.RecipeTSA(0), each=4),
        "large, scaled": waits_by_batch(schedules.Constant(16), is_scaled=True),
        "small, scaled": waits_by_batch(schedules.RecipeTSA(1e-3, min_batch=8), 4, is_scaled=True),
    }
    for name in schedules.__all__:
        schedule = getattr(schedules, name)
        if isinstance(schedule, type) and issubclass(schedule, schedules.Schedule):
            steers = {} if schedule.keeps_recipe else {"set_step_size": True}
            straight, _ = run(schedule, folder / name, **steers)
            resumed, _ = run(schedule, ckpt_path=folder / name / "step=5.ckpt", **steers)
            results["resumes"][name] = torch.equal(straight, resumed)
    watched = {
        "tsa_auto": (partial(schedules.AutoTSA, n0=12), {"adam": True}),
        "tsa_auto, in place": (schedules.AutoTSA, {"adam": True, "frozen": True}),
        "tsa_auto, setting the step size": (schedules.AutoTSA, {"set_step_size": True}),
        "tsa_auto, both": (schedules.AutoTSA, {"set_step_size": True, "frozen": True}),
        "tsa_recipe": (schedules.RecipeTSA, {"adam": True}),
        "tsa_recipe, joined": (schedules.RecipeTSA, {"adam": True, "micro_batch": "auto"}),
        "norm_test": (schedules.NormTest, {}),
    }
    for name, (schedule, arguments) in watched.items():
        with trials_counted_apart() as trials:
            _, watcher = run(schedule, **arguments)
        results["trials"][name] = len(trials)
        results["transfers"][name] = [max(watcher.waits[4:]), max(watcher.largest[4:])]
    return results


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.tensor = made_on_host
    with Factories():
        found = everything(Path(sys.argv[1]))
    Path(sys.argv[1], "results.json").write_text(json.dumps(found))

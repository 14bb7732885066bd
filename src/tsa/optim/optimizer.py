"""The optimizer for a training loop of the user's own."""

import copy
import gc
import math
import sys
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from tsa.batches import stated_length
from tsa.errors import InputError
from tsa.optim import saved_state
from tsa.optim.loop_engine import LoopEngine
from tsa.optim.loop_position import LoopPosition
from tsa.optim.migrations import upgraded
from tsa.optim.patched_step import innermost, is_dummy_step
from tsa.optim.plan import checked_options
from tsa.optim.rules import Rule
from tsa.optim.summary import Summary, with_unpadding
from tsa.ranks import Ranks
from tsa.replacing import replaced
from tsa.schedules import Recipe, Schedule
from tsa.schedules.checks import count
from tsa.unpadding.handle import HANDLES, HeldUnpadding

LossFunction = Callable[[Any], Tensor]


class TSAOptimizer(Optimizer):
    """Gradient accumulation around your optimizer, whose k follows the gradient noise.

    Call `step` after every batch, as before. It adds the gradient to a sum, and at the k-th call
    it makes one update, with the optimizer's settings scaled to that larger batch. The parameter
    groups and the state are those of your optimizer.

    Args:
        optimizer: your own.
        schedule: chooses k. None is `RecipeTSA()`.
        batch_size: the samples in one of your steps, over all processes. `batches` finds it out.
        accumulate: the micro-batches in the step that your optimizer's settings are tuned for. Call
            `step` after each, with its own mean loss, and accumulate nothing yourself.
        carry_over: a scaling rule, for an optimizer that has none. It is given a parameter group
            and k, and returns the settings that change.
        model: the module that is trained, with its DDP wrapper if it has one. With None it is
            looked for among the program's modules, if unpadding or several processes need it.
        steps: the steps in the whole run. The batch's growth is planned over them, and without
            them over the first epoch, with no cooldown.
        verbose: whether the summary is printed when the optimizer is dropped or the program ends.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        schedule: Schedule | None = None,
        *,
        batch_size: int | None = None,
        carry_over: Rule | None = None,
        model: nn.Module | None = None,
        verbose: bool = True,
        accumulate: int = 1,
        steps: int | None = None,
    ) -> None:
        if not isinstance(optimizer, Optimizer) or isinstance(optimizer, TSAOptimizer):
            raise InputError(
                f"TSAOptimizer wraps one torch optimizer, not a {type(optimizer).__name__}"
                ". Write TSAOptimizer(torch.optim.AdamW(model.parameters()))."
            )
        self.optimizer = optimizer
        self.schedule = copy.deepcopy(checked_options(schedule, carry_over, "TSAOptimizer"))
        self.batch_size = None if batch_size is None else count("batch_size", batch_size)
        self.accumulate = count("accumulate", accumulate)
        self.steps = None if steps is None else count("steps", steps)
        self._rule, self._is_verbose = carry_over, verbose
        self._models = None if model is None else [model]
        self._engine: LoopEngine | None = None
        self._ranks = Ranks()
        self._loop = LoopPosition()
        self._unpadding = HeldUnpadding()
        # None while the model is given back.
        self._unpads: bool | None = None
        self._has_scaler = bool(getattr(optimizer, "scaler", None))
        if (inner := innermost(optimizer)) is not optimizer:
            _save_with(inner, self)

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self.optimizer.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self.optimizer.param_groups = groups

    @property
    def updates(self) -> int:
        """The number of real steps of the optimizer so far."""
        return self._engine.updates if self._engine else 0

    @property
    def summary(self) -> Summary:
        """What the run has done so far."""
        return _summary(self._engine, self._unpadding) if self._engine else Summary()

    def batches(self, loader: Iterable[Any], loss_fn: LossFunction | None = None) -> Iterator[Any]:
        """Return the loader's batches for one epoch. Its end makes an update of what is summed.

        In one process, so does a `break`.

        Args:
            loss_fn: the function by which your loop gets a batch's loss. It is never called.
                Giving it turns `tsa.unpad` on, for the modules that hold the optimizer's weights.
        """
        if not (loss_fn is None or callable(loss_fn)) or isinstance(loss_fn, nn.modules.loss._Loss):
            raise InputError(
                "loss_fn must be a function from a batch to its mean loss, such as "
                "lambda batch: criterion(model(batch[0]), batch[1])."
            )
        if isinstance(self.optimizer, TSAOptimizer):
            # Fabric's wrapper makes itself a subclass of what it wraps.
            return self.optimizer.batches(loader, loss_fn)
        length, unpads = stated_length(loader), loss_fn is not None
        return _Epoch(self, loader, unpads) if length is None else _SizedEpoch(self, loader, unpads)

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make one step of your run. Only every k-th moves the weights."""
        arguments = () if closure is None else (closure,)
        # Inside `accelerator.accumulate`, only some calls are passed on.
        is_real = getattr(getattr(self.optimizer, "gradient_state", None), "sync_gradients", True)
        if not is_real or is_dummy_step(self.optimizer):
            return self.optimizer.step(*arguments)
        loop = self._loop
        loop.record_step()
        engine, recipe = self._attached(), self._recipe()
        engine.expect(recipe, loop.steps_left)
        samples = loop.samples * self._ranks.count * loop.is_iterating
        engine.before_step(samples or recipe.batch_size // self.accumulate, self._has_scaler)
        # A loss scaler leaves these two for a fused optimizer.
        lent = {name: x for name, x in vars(self).items() if name in ("grad_scale", "found_inf")}
        with replaced(innermost(self.optimizer), **lent):
            output = self.optimizer.step(*arguments)
        engine.after_step()
        if not loop.is_iterating and loop.steps_left == 1:
            self._end_epoch()
        elif not loop.is_iterating:
            # Without `batches`, nothing of ours runs before the next forward pass.
            engine.expect(recipe, math.inf)
        return output

    def flush(self) -> None:
        """Make an update from whatever is summed. Under DDP every process must call it.

        Until the next batch or step, the optimizer, the model and DDP are as they were found.
        """
        if self._engine is not None:
            self._engine.flush()
            _give_back(self._engine, self._unpadding)
            self._unpads = None

    def zero_grad(self, *args: Any, **kwargs: Any) -> None:
        self.optimizer.zero_grad(*args, **kwargs)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """Return your optimizer's state, with ours under "tsa". Each process has its own."""
        return self._with_ours(self.optimizer.state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state from `state_dict`, or that of the plain optimizer."""
        ours = self._checked(state_dict)
        self.optimizer.load_state_dict({k: v for k, v in state_dict.items() if k != "tsa"})
        self._load(ours)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """A loss scaler asks this at each step, also at one that it then skips."""
        self._has_scaler = True
        self._loop.record_step()
        return getattr(self.optimizer, "_step_supports_amp_scaling", False)

    def __getattr__(self, name: str) -> Any:
        # The state, the defaults and the hooks are those of the user's optimizer.
        if name == "optimizer" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.optimizer, name)

    def __reduce__(self) -> Any:
        options = {
            "batch_size": self.batch_size,
            "carry_over": self._rule,
            "accumulate": self.accumulate,
            "steps": self.steps,
        }
        return _rebuilt, (self.optimizer, self.schedule, options, self.state_dict())

    def __repr__(self) -> str:
        return f"TSAOptimizer({self.optimizer!r})"

    def _with_ours(self, state: dict[str, Any]) -> dict[str, Any]:
        if self._engine is None or "tsa" in state:
            return state
        ours = self._engine.state_dict(rank=self._ranks.rank, loop=self._loop.state_dict())
        return {**state, "tsa": ours}

    def _checked(self, state: dict[str, Any]) -> dict[str, Any] | None:
        if (ours := state.get("tsa")) is not None:
            ours = upgraded(ours)
            saved_state.check_same_rule(ours, self.schedule, keeps_recipe=True)
        return ours

    def _load(self, ours: dict[str, Any] | None) -> None:
        if ours is None:
            if self._engine is not None:
                self._engine.restart()
            return
        (local,) = ours["processes"]
        self._loop.load_state_dict(local["loop"])
        recipe = Recipe(**saved) if (saved := local["plan"]["recipe"]) else self._recipe()
        engine = self._attached(recipe, is_resumed=True)
        engine.load_state_dict(ours, local)
        if local["rank"] != self._ranks.rank and any(x["is_local"] for x in local["sums"]):
            warnings.warn(
                f"This state is from process {local['rank']}, between two updates, so the next "
                "update lacks this process's share. To resume exactly, let each process save "
                "its own state, or call flush() on all of them before saving.",
                stacklevel=3,
            )
        engine.expect(recipe, math.inf)

    def _next_batch(self, iterator: Iterator[Any], loader: Any, unpads: bool, steps: int) -> Any:
        """`steps` are those that had been made when the loop got its last batch."""
        loop, engine = self._loop, self._engine
        if engine is not None and loop.is_first_step and engine.calls > steps:
            raise InputError(
                "The loop steps the optimizer inside TSAOptimizer. Step the TSAOptimizer: "
                "write optimizer = TSAOptimizer(optimizer)."
            )
        batch = next(iterator, _END)
        if engine is not None and engine.after_fetch(batch is _END, loop.is_ahead):
            if loop.is_ahead:
                loop.record_end()
            else:
                self.flush()
        if batch is _END:
            # A loop that fetches ahead has yet to make its last step.
            if loop.is_ahead:
                loop.leave()
            else:
                self._end_epoch()
            raise StopIteration
        loop.record_batch(batch, loader)
        engine = self._attached(unpads=unpads)
        if not loop.is_resuming:
            engine.expect(self._recipe(), loop.steps_left, batch)
        return batch

    def _end_epoch(self) -> None:
        self.flush()
        self._loop.end_epoch()

    def _recipe(self) -> Recipe:
        """The user's run as it is now."""
        loop, processes = self._loop, dist.get_world_size() if _is_distributed() else 1
        batches = loop.batches_per_step * self.accumulate
        size = self.batch_size or loop.loader_size * batches * processes
        if not size:
            raise InputError(
                "TSAOptimizer does not know how many samples a step has. Loop over "
                "optimizer.batches(loader) with a loader of tensors, or give it batch_size."
            )
        epoch_steps = loop.length and math.ceil(loop.length / batches)
        return Recipe(size, self.steps, epoch_steps, micro_batches=self.accumulate)

    def _attached(
        self, recipe: Recipe | None = None, unpads: bool | None = None, is_resumed: bool = False
    ) -> LoopEngine:
        if self._models is None and (unpads or HANDLES or _is_distributed()):
            self._models = _modules_holding([p for g in self.param_groups for p in g["params"]])
        if (engine := self._engine) is None:
            recipe, device = recipe or self._recipe(), self.param_groups[0]["params"][0].device
            place = (dist.get_rank(), dist.get_world_size()) if _is_distributed() else (0, 1)
            self._ranks = ranks = Ranks(*place, device)
            engine = self._engine = LoopEngine(
                self.optimizer,
                self.schedule,
                ranks,
                self._models or [],
                self._rule,
                self.accumulate,
            )
            if not is_resumed:
                engine.start(recipe)
            weakref.finalize(
                self, _end, engine, self._unpadding, self._is_verbose and not ranks.rank
            )
        engine.follow([self.optimizer])
        if self._unpads is None or unpads not in (None, self._unpads):
            self._unpads = bool(unpads)
            self._unpadding.hold(self._models or [], self._unpads)
        return engine


_END = object()


class _Epoch(Iterator[Any]):
    """Unlike a generator, it goes on after an error of the loader's that the loop has caught."""

    def __init__(self, optimizer: TSAOptimizer, loader: Iterable[Any], unpads: bool) -> None:
        self._optimizer, self._loader, self._unpads = optimizer, loader, unpads
        self._iterator: Iterator[Any] | None = None
        self._steps, self._is_over = sys.maxsize, False

    def __next__(self) -> Any:
        optimizer = self._optimizer
        if self._is_over:
            raise StopIteration
        if self._iterator is None:
            self._iterator = optimizer._loop.begin_epoch(self._loader)
        try:
            batch = optimizer._next_batch(self._iterator, self._loader, self._unpads, self._steps)
        except StopIteration:
            self._is_over = True
            raise
        self._steps = optimizer._engine.calls if optimizer._engine else 0
        return batch

    def __iter__(self) -> Iterator[Any]:
        return _Visit(self)

    def interrupt(self) -> bool:
        """Make the open update if the loop has left this epoch early, and return True if so."""
        optimizer = self._optimizer
        if self._is_over or not optimizer._loop.is_reading(self._iterator) or sys.is_finalizing():
            return False
        # Another process may not have left its loop, and would never join the all-reduce.
        if optimizer._ranks.count == 1:
            optimizer.flush()
        return True

    def close(self) -> None:
        if self.interrupt():
            self._optimizer._loop.leave()
        self._is_over = True

    __del__ = close


class _Visit(Iterator[Any]):
    """One `for` loop over an epoch. A `break` drops it, even if the epoch is still held."""

    def __init__(self, epoch: _Epoch) -> None:
        self._epoch = epoch

    def __next__(self) -> Any:
        return next(self._epoch)

    def __del__(self) -> None:
        self._epoch.interrupt()


class _SizedEpoch(_Epoch):
    """So that `len` and progress bars work as they do on the loader."""

    def __len__(self) -> int:
        return stated_length(self._loader) or 0


def _save_with(inner: Optimizer, owner: TSAOptimizer) -> None:
    """Accelerate's `save_state` and `load_state` go to the optimizer that it has prepared."""
    ours, loaded = weakref.proxy(owner), []
    handles = [
        inner.register_state_dict_post_hook(lambda _, state: ours._with_ours(state)),
        inner.register_load_state_dict_pre_hook(lambda _, x: loaded.append(ours._checked(x))),
        inner.register_load_state_dict_post_hook(lambda _: ours._load(loaded.pop())),
    ]
    for handle in handles:
        weakref.finalize(owner, handle.remove)


def _modules_holding(parameters: list[Tensor]) -> list[nn.Module]:
    """The outermost modules of the program that hold any of them, in the order of the weights."""
    places = {id(p): place for place, p in enumerate(parameters)}
    objects = (each for each in gc.get_objects() if issubclass(type(each), nn.Module))
    every = [module for module in objects if "_modules" in vars(module)]
    inner = {id(child) for module in every for child in module._modules.values()}
    roots = (module for module in every if id(module) not in inner)
    held = [(m, [places[id(p)] for p in m.parameters() if id(p) in places]) for m in roots]
    return [module for module, own in sorted(held, key=lambda pair: pair[1]) if own]


def _is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _summary(engine: LoopEngine, unpadding: HeldUnpadding) -> Summary:
    summary = replace(with_unpadding(engine.summary(), unpadding.summary), length_setting="steps")
    note = f"The last {engine.open_calls} steps wait for an update. Call flush() to make it."
    return summary.with_notes(note) if engine.open_calls else summary


def _give_back(engine: LoopEngine, unpadding: HeldUnpadding) -> None:
    engine.close()
    unpadding.release()


def _end(engine: LoopEngine, unpadding: HeldUnpadding, is_verbose: bool) -> None:
    """When the optimizer is dropped, or the program ends."""
    _give_back(engine, unpadding)
    if is_verbose and engine.updates:
        print(_summary(engine, unpadding), file=sys.stderr)


def _rebuilt(
    inner: Optimizer, schedule: Schedule, options: dict[str, Any], state: dict[str, Any]
) -> TSAOptimizer:
    optimizer = TSAOptimizer(inner, schedule, verbose=False, **options)
    optimizer.load_state_dict(state)
    return optimizer

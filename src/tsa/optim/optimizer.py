"""The optimizer for a training loop of the user's own."""

import atexit
import copy
import gc
import math
import sys
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from tsa.batching.loader_facts import stated_length
from tsa.batching.ranks import Ranks
from tsa.errors import InputError
from tsa.optim import saved_state
from tsa.optim.controller import Controller
from tsa.optim.engine import Engine, checked_schedule, setting_of
from tsa.optim.feedback import Feedback
from tsa.optim.held_unpadding import HeldUnpadding
from tsa.optim.loop_position import LoopPosition
from tsa.optim.scaling import Rule
from tsa.optim.stand_in import innermost, renew_wrapper
from tsa.optim.summary import Summary
from tsa.schedules import Recipe, Schedule
from tsa.schedules.checks import count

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
        carry_over: a scaling rule, for an optimizer that has none. It is given a parameter group
            and k, and returns the settings that change.
        model: the module that is trained, with its DDP wrapper if it has one. With None it is
            looked for among the program's modules, when it is first needed.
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
    ) -> None:
        if not isinstance(optimizer, Optimizer) or isinstance(optimizer, TSAOptimizer):
            raise InputError(
                f"TSAOptimizer wraps one torch optimizer, not a {type(optimizer).__name__}"
                ". Write TSAOptimizer(torch.optim.AdamW(model.parameters()))."
            )
        if not (carry_over is None or callable(carry_over)):
            raise InputError("carry_over must be a function of a parameter group and k.")
        self.optimizer = optimizer
        self.schedule = copy.deepcopy(checked_schedule(schedule, "TSAOptimizer"))
        self.batch_size = None if batch_size is None else count("batch_size", batch_size)
        self._rule, self._is_verbose = carry_over, verbose
        self._roots = None if model is None else [model]
        self._engine: Engine | None = None
        self._loop = LoopPosition()
        self._unpadding = HeldUnpadding("Giving batches() your loss_fn")
        self._unpads = self._has_scaler = False
        weakref.finalize(self, self._unpadding.release)

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self.optimizer.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self.optimizer.param_groups = groups

    @property
    def updates(self) -> int:
        """The real steps of the optimizer so far."""
        return self._engine.feedback.updates if self._engine else 0

    @property
    def summary(self) -> Summary:
        """What the run has done so far."""
        if self._engine is None:
            return Summary()
        summary = self._unpadding.added_to(self._engine.summary())
        if waiting := self._engine.controller.primary.steps:
            note = f"The last {waiting} steps wait for an update. Call flush() after a break."
            summary = replace(summary, notes=(*summary.notes, note))
        return summary

    def batches(self, loader: Iterable[Any], loss_fn: LossFunction | None = None) -> Iterator[Any]:
        """The loader's batches, for one epoch. The last one makes an update of what is summed.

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
        batches, length = self._batches(loader, loss_fn is not None), stated_length(loader)
        return batches if length is None else _SizedIterator(batches, length)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step of your run. Only every k-th moves the weights."""
        loop, inner = self._loop, innermost(self.optimizer)
        loop.note_step()
        engine = self._started()
        controller = engine.controller
        controller.reduction.has_scaler |= self._has_scaler or bool(getattr(self, "scaler", None))
        controller.plan(recipe := self._recipe(), loop.steps_left)
        samples = loop.samples * engine.feedback.ranks.count * loop.is_iterating
        engine.feedback.taken += samples or recipe.batch_size
        # A loss scaler leaves these two for a fused optimizer.
        lent = vars(self).keys() & {"grad_scale", "found_inf"}
        vars(inner).update({name: vars(self)[name] for name in lent})
        try:
            output = self.optimizer.step() if closure is None else self.optimizer.step(closure)
        finally:
            for name in lent:
                del vars(inner)[name]
        controller.end_step(is_left_out=False)
        self._plan_ahead()
        return output

    def flush(self) -> None:
        """Make an update from whatever is summed. Under DDP every process must call it."""
        if self._engine is not None:
            self._engine.controller.flush()
            self._plan_ahead()

    def zero_grad(self, *args: Any, **kwargs: Any) -> None:
        self.optimizer.zero_grad(*args, **kwargs)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """Your optimizer's state, and ours under "tsa". Each process has its own."""
        state, engine, loop = self.optimizer.state_dict(), self._engine, self._loop
        if engine is None:
            return state
        ours = engine.state_dict(rank=engine.feedback.ranks.rank, loop=loop.state_dict())
        return {**state, "tsa": ours | {"unpadding": self._unpadding.state_dict()}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """It takes the state of the plain optimizer too."""
        ours = state_dict.get("tsa")
        if ours is not None:
            ours = saved_state.upgraded(ours)
            saved_state.check_same_rule(ours, self.schedule, keeps_recipe=True)
        self.optimizer.load_state_dict({k: v for k, v in state_dict.items() if k != "tsa"})
        if ours is None:
            for accumulator in self._engine.controller.accumulators if self._engine else ():
                accumulator.clear()
            return
        (own,) = ours["processes"]
        self._loop.load_state_dict(own["loop"])
        engine = self._started(Recipe(*own["recipe"]) if own["recipe"] else None)
        engine.load_state_dict(ours, own)
        self._unpadding.load_state_dict(ours.get("unpadding", []))
        is_local = any(each["is_local"] for each in own["accumulations"])
        if is_local and own["rank"] != engine.feedback.ranks.rank:
            warnings.warn(
                f"This state is from process {own['rank']}, between two updates, so the next "
                "update lacks this process's share. To resume exactly, let each process save "
                "its own state, or call flush() on all of them before saving.",
                stacklevel=2,
            )
        self._plan_ahead()

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """A loss scaler asks this at each step, also at one that it then skips."""
        self._has_scaler = True
        self._loop.note_step()
        return getattr(self.optimizer, "_step_supports_amp_scaling", False)

    def __getattr__(self, name: str) -> Any:
        # The state, the defaults and the hooks are those of the user's optimizer.
        if name == "optimizer" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.optimizer, name)

    def __reduce__(self) -> Any:
        options = {"batch_size": self.batch_size, "carry_over": self._rule}
        return _rebuilt, (self.optimizer, self.schedule, options, self.state_dict())

    def __repr__(self) -> str:
        return f"TSAOptimizer({self.optimizer!r})"

    def __del__(self) -> None:
        _say_summary(self)

    def _batches(self, loader: Iterable[Any], unpads: bool) -> Iterator[Any]:
        loop = self._loop
        try:
            for batch in loop.begin_epoch(loader):
                loop.note_read(batch, loader)
                controller = self._started().controller
                if unpads != self._unpads:
                    self._unpads = unpads
                    self._unpadding.hold(self._modules(), unpads)
                if not loop.is_resuming and loop.begins_step():
                    controller.end_step(is_left_out=loop.unstepped > 0)
                    controller.plan(self._recipe(), loop.steps_left)
                loop.note_batch(batch)
                steps = controller.steps
                yield batch
                if loop.is_first_step and controller.steps > steps:
                    raise InputError(
                        "The loop steps the optimizer inside TSAOptimizer. Step the TSAOptimizer: "
                        "write optimizer = TSAOptimizer(optimizer)."
                    )
        finally:
            # After a `break` the sum stays.
            loop.is_iterating = False
        if self._engine is not None:
            controller = self._engine.controller
            controller.end_step(is_left_out=loop.batches_per_step == 1 and loop.unstepped > 0)
            controller.flush()
            controller.reduction.plan(controller.accumulators, is_wanted=False)
        loop.end_epoch()

    def _recipe(self) -> Recipe:
        """The user's run as it is now."""
        loop, processes = self._loop, dist.get_world_size() if _is_distributed() else 1
        size = self.batch_size or loop.loader_size * loop.batches_per_step * processes
        if not size:
            raise InputError(
                "TSAOptimizer does not know how many samples a step has. Loop over "
                "optimizer.batches(loader) with a loader of tensors, or give it batch_size."
            )
        return Recipe(size, None, loop.length and math.ceil(loop.length / loop.batches_per_step))

    def _plan_ahead(self) -> None:
        """Without `batches`, nothing of ours runs between this step and the next forward pass."""
        loop = self._loop
        if self._engine is not None and not (loop.is_iterating or loop.loader_size):
            self._engine.controller.plan(self._recipe())

    def _started(self, recipe: Recipe | None = None) -> Engine:
        if self._engine is not None:
            return self._engine
        recipe, inner = recipe or self._recipe(), innermost(self.optimizer)
        parameters = [p for group in inner.param_groups for p in group["params"]]
        ranks, ddp = Ranks(device=parameters[0].device), None
        if _is_distributed():
            ranks = Ranks(dist.get_rank(), dist.get_world_size(), ranks.device)
            inside = {module for root in self._modules() for module in root.modules()}
            wrappers = [each for each in inside if isinstance(each, DistributedDataParallel)]
            ddp = wrappers[0] if len(wrappers) == 1 else None
        controller = Controller(Feedback(self.schedule, ranks, parameters), self._rule, ddp)
        controller.follow([inner])
        renew_wrapper(self.optimizer)
        self.schedule.start(setting_of(controller, recipe))
        self._engine = Engine(controller)
        self._unpadding.hold(self._modules(), turns_on=False)
        reference = weakref.ref(self)
        atexit.register(lambda: _say_summary(reference()))
        return self._engine

    def _modules(self) -> list[nn.Module]:
        if self._roots is None:
            self._roots = _modules_holding([p for g in self.param_groups for p in g["params"]])
        return self._roots


class _SizedIterator(Iterator[Any]):
    """So that `len` and progress bars work as they do on the loader."""

    def __init__(self, iterator: Iterator[Any], length: int) -> None:
        self._iterator, self._length = iterator, length

    def __next__(self) -> Any:
        return next(self._iterator)

    def __len__(self) -> int:
        return self._length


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


def _say_summary(optimizer: TSAOptimizer | None) -> None:
    attributes = vars(optimizer) if optimizer is not None else {}
    if optimizer is not None and attributes.get("_engine") and attributes["_is_verbose"]:
        optimizer._is_verbose = False
        if optimizer.updates and attributes["_engine"].feedback.ranks.rank == 0:
            print(optimizer.summary, file=sys.stderr)


def _rebuilt(
    inner: Optimizer, schedule: Schedule, options: dict[str, Any], state: dict[str, Any]
) -> TSAOptimizer:
    optimizer = TSAOptimizer(inner, schedule, verbose=False, **options)
    optimizer.load_state_dict(state)
    return optimizer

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

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim import Optimizer

from tsa.batches import stated_length
from tsa.errors import InputError
from tsa.optim import saved_state
from tsa.optim.loop_position import LoopPosition
from tsa.optim.session import Rule, Session, checked_options, innermost, is_dummy_step
from tsa.optim.summary import Summary, with_unpadding
from tsa.ranks import Ranks
from tsa.replacing import replaced
from tsa.schedules import Recipe, Schedule
from tsa.schedules.checks import count
from tsa.unpadding.held import HeldUnpadding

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
        accumulate: int = 1,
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
        self._rule, self._is_verbose = carry_over, verbose
        self._models = None if model is None else [model]
        self._session: Session | None = None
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
        """The real steps of the optimizer so far."""
        return self._session.updates if self._session else 0

    @property
    def summary(self) -> Summary:
        """What the run has done so far."""
        return _summary(self._session, self._unpadding) if self._session else Summary()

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
        length, unpads = stated_length(loader), loss_fn is not None
        return _Epoch(self, loader, unpads) if length is None else _SizedEpoch(self, loader, unpads)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step of your run. Only every k-th moves the weights."""
        arguments = () if closure is None else (closure,)
        # Inside `accelerator.accumulate`, only some calls are passed on.
        is_real = getattr(getattr(self.optimizer, "gradient_state", None), "sync_gradients", True)
        if not is_real or is_dummy_step(self.optimizer):
            return self.optimizer.step(*arguments)
        loop = self._loop
        loop.note_step()
        session, recipe = self._attached(), self._recipe()
        if self._has_scaler:
            session.note_scaler()
        samples = loop.samples * self._ranks.count * loop.is_iterating
        session.before_batch(
            recipe, loop.steps_left, samples or recipe.batch_size // self.accumulate
        )
        # A loss scaler leaves these two for a fused optimizer.
        lent = {name: x for name, x in vars(self).items() if name in ("grad_scale", "found_inf")}
        with replaced(innermost(self.optimizer), **lent):
            output = self.optimizer.step(*arguments)
        session.after_step()
        if not loop.is_iterating and loop.steps_left == 1:
            self._end_epoch()
        elif not loop.is_iterating:
            # Without `batches`, nothing of ours runs before the next forward pass.
            session.before_batch(recipe, math.inf)
        return output

    def flush(self) -> None:
        """Make an update from whatever is summed. Under DDP every process must call it.

        Until the next batch or step, the optimizer, the model and DDP are as they were found.
        """
        if self._session is not None:
            self._session.flush()
            _give_back(self._session, self._unpadding)
            self._unpads = None

    def zero_grad(self, *args: Any, **kwargs: Any) -> None:
        self.optimizer.zero_grad(*args, **kwargs)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """Your optimizer's state, and ours under "tsa". Each process has its own."""
        return self._with_ours(self.optimizer.state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """It takes the state of the plain optimizer too."""
        ours = self._checked(state_dict)
        self.optimizer.load_state_dict({k: v for k, v in state_dict.items() if k != "tsa"})
        self._load(ours)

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
        options = {
            "batch_size": self.batch_size,
            "carry_over": self._rule,
            "accumulate": self.accumulate,
        }
        return _rebuilt, (self.optimizer, self.schedule, options, self.state_dict())

    def __repr__(self) -> str:
        return f"TSAOptimizer({self.optimizer!r})"

    def _with_ours(self, state: dict[str, Any]) -> dict[str, Any]:
        if self._session is None or "tsa" in state:
            return state
        ours = self._session.state_dict(rank=self._ranks.rank, loop=self._loop.state_dict())
        return {**state, "tsa": ours}

    def _checked(self, state: dict[str, Any]) -> dict[str, Any] | None:
        if (ours := state.get("tsa")) is not None:
            ours = saved_state.upgraded(ours)
            saved_state.check_same_rule(ours, self.schedule, keeps_recipe=True)
        return ours

    def _load(self, ours: dict[str, Any] | None) -> None:
        if ours is None:
            if self._session is not None:
                self._session.restart()
            return
        (own,) = ours["processes"]
        self._loop.load_state_dict(own["loop"])
        recipe = Recipe(*own["recipe"]) if own["recipe"] else self._recipe()
        session = self._attached(recipe, is_resumed=True)
        session.load_state_dict(ours, own)
        if own["rank"] != self._ranks.rank and any(x["is_local"] for x in own["accumulations"]):
            warnings.warn(
                f"This state is from process {own['rank']}, between two updates, so the next "
                "update lacks this process's share. To resume exactly, let each process save "
                "its own state, or call flush() on all of them before saving.",
                stacklevel=3,
            )
        session.before_batch(recipe, math.inf)

    def _next_batch(self, iterator: Iterator[Any], loader: Any, unpads: bool, steps: int) -> Any:
        """`steps` are those that had been made when the loop got its last batch."""
        loop, session = self._loop, self._session
        if session is not None and loop.is_first_step and session.steps > steps:
            raise InputError(
                "The loop steps the optimizer inside TSAOptimizer. Step the TSAOptimizer: "
                "write optimizer = TSAOptimizer(optimizer)."
            )
        batch = next(iterator, _END)
        if session is not None and session.after_fetch(batch is _END, loop.is_ahead):
            if loop.is_ahead:
                loop.note_end()
            else:
                self.flush()
        if batch is _END:
            # A loop that fetches ahead has yet to make its last step.
            if loop.is_ahead:
                loop.leave()
            else:
                self._end_epoch()
            raise StopIteration
        loop.note_batch(batch, loader)
        session = self._attached(unpads=unpads)
        if not loop.is_resuming:
            session.before_batch(self._recipe(), loop.steps_left, batch=batch)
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
        return Recipe(
            size, None, loop.length and math.ceil(loop.length / batches), True, self.accumulate
        )

    def _attached(
        self, recipe: Recipe | None = None, unpads: bool | None = None, is_resumed: bool = False
    ) -> Session:
        if self._models is None:
            self._models = _modules_holding([p for g in self.param_groups for p in g["params"]])
        if (session := self._session) is None:
            recipe, device = recipe or self._recipe(), self.param_groups[0]["params"][0].device
            place = (dist.get_rank(), dist.get_world_size()) if _is_distributed() else (0, 1)
            self._ranks = ranks = Ranks(*place, device)
            session = self._session = Session(
                [self.optimizer],
                self.schedule,
                ranks,
                self._models,
                rule=self._rule,
                accumulate=self.accumulate,
                is_own_loop=True,
            )
            if not is_resumed:
                session.start(recipe)
            weakref.finalize(
                self, _end, session, self._unpadding, self._is_verbose and not ranks.rank
            )
        session.follow([self.optimizer])
        if self._unpads is None or unpads not in (None, self._unpads):
            self._unpads = bool(unpads)
            self._unpadding.hold(self._models, self._unpads)
        return session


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
        self._steps = optimizer._session.steps if optimizer._session else 0
        return batch

    def close(self) -> None:
        """After a `break` the sum stays."""
        if not self._is_over and self._optimizer._loop.is_reading(self._iterator):
            self._optimizer._loop.leave()
        self._is_over = True

    __del__ = close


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


def _summary(session: Session, unpadding: HeldUnpadding) -> Summary:
    summary = with_unpadding(session.summary(), unpadding.summary, "Giving batches() your loss_fn")
    note = f"The last {session.open_steps} steps wait for an update. Call flush() after a break."
    return replace(summary, notes=(*summary.notes, note)) if session.open_steps else summary


def _give_back(session: Session, unpadding: HeldUnpadding) -> None:
    session.close()
    unpadding.release()


def _end(session: Session, unpadding: HeldUnpadding, is_verbose: bool) -> None:
    """When the optimizer is dropped, or the program ends."""
    _give_back(session, unpadding)
    if is_verbose and session.updates:
        print(_summary(session, unpadding), file=sys.stderr)


def _rebuilt(
    inner: Optimizer, schedule: Schedule, options: dict[str, Any], state: dict[str, Any]
) -> TSAOptimizer:
    optimizer = TSAOptimizer(inner, schedule, verbose=False, **options)
    optimizer.load_state_dict(state)
    return optimizer

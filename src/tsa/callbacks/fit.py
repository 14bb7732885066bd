"""What the two clocks share: putting the engine together for one call of `Trainer.fit`."""

import copy
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite
from typing import Any, Literal

from tsa.batching.layout import Layout
from tsa.batching.ranks import Ranks
from tsa.batching.samples import Draws
from tsa.callbacks import compatibility
from tsa.callbacks.loader_access import LoaderAccess
from tsa.callbacks.resume_access import ResumeAccess
from tsa.callbacks.trainer_access import EpochPosition, TrainerAccess
from tsa.errors import InputError
from tsa.measure.footprint import bytes_per_sample
from tsa.measure.missing_constants import complete_constants
from tsa.measure.moving_state import MovingState
from tsa.measure.probe import ModelProbe
from tsa.measure.subject import Subject, explain_single_sample
from tsa.schedules import Constants, Schedule, Setting
from tsa.stepping import saved_state
from tsa.stepping.carry_over import Rule
from tsa.stepping.engine import Stepping, learning_rate

# Under Lightning's own logger, so that it is shown and silenced with Lightning's messages.
log = logging.getLogger("pytorch_lightning.tsa")

# A teacher that starts as a copy of the weights moves only once they have.
_WATCHED_UPDATES = 3


@dataclass(frozen=True)
class FitOptions:
    """The arguments of TSABatchCallback."""

    schedule: Schedule
    constants: Constants
    micro_batch: int | Literal["auto"] | None
    set_step_size: bool | Literal["auto"]
    seed: int | None
    start_at_loader_size: bool
    keep_recipe: bool = False
    carry_over: Rule | None = None


class Fit(ABC):
    """Makes each forward pass a batch of Lightning's own loop, and drives the engine from there.

    The schedule starts as late as it can, at the first fetch, because measuring runs the user's
    `training_step`, which may rely on any hook that comes before it.

    Attributes:
        position: that of the last finished step.
    """

    stepping: Stepping
    constants: Constants
    samples: Draws

    def __init__(
        self,
        access: TrainerAccess,
        options: FitOptions,
        on_start: Callable[[Schedule, Constants], None],
    ) -> None:
        self.access = access
        self.loading, self.resuming = LoaderAccess(access), ResumeAccess(access)
        self.trainer = access.trainer
        self.options = options
        self.has_started = self.is_running = False
        self.position = EpochPosition()
        self._on_start = on_start
        self._state: dict[str, Any] = {}
        self._loader: Any = None
        self._is_from_checkpoint = False
        self._is_synced_once = False
        self._logged: tuple[int, int] | None = None
        self._watches_left = _WATCHED_UPDATES
        self.loading.watch_train_loader(self._note_loader)

    def expect_resume(self) -> None:
        self._is_from_checkpoint = True

    @contextmanager
    def running(self, state: dict[str, Any]) -> Iterator[None]:
        """The context of the fit loop. `state` counts if it belongs to the Trainer's step."""
        trainer, access = self.trainer, self.access
        if self._loader is None:
            yield
            return
        if not trainer.optimizers:
            raise InputError("TSABatchCallback needs configure_optimizers to give an optimizer.")
        is_begun = trainer.global_step > 0 or self._is_from_checkpoint
        if state and state["global_step"] == trainer.global_step and is_begun:
            self._state = state
        # This frame lasts as long as the run, and the state may be as large as the model.
        del state
        self.position = EpochPosition(*self._state.get("position", [trainer.current_epoch]))
        ranks = Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)
        self.subject = Subject(
            access.module,
            ranks,
            access.to_device,
            trainer.precision_plugin.train_step_context,
            skips_frozen=not _wants_flat_vectors(self.options.schedule),
        )
        self._ddp = access.ddp()
        access.wrap_batch(self._run_batch)
        access.wrap_optimization(self._optimize)
        access.wrap(trainer.strategy, "training_step", self._forward)
        access.wrap(trainer.strategy, "backward", self._backward)
        access.wrap(trainer.strategy, "optimizer_step", self._optimizer_step)
        self.is_running = True
        try:
            with self._prepared():
                yield
        finally:
            self.is_running = False

    def start(self) -> None:
        """Measure what is needed and start the schedule, unless that has been done."""
        if not self.has_started:
            self._start()
            # A schedule that cannot be saved is refused now, and not at the first checkpoint.
            saved_state.capture(self.stepping, self.constants)
            self.has_started, self._state = True, {}
            self._on_start(self.stepping.schedule, self.constants)

    def state(self) -> dict[str, Any]:
        return {
            **saved_state.capture(self.stepping, self.constants),
            "keeps_recipe": self.options.keep_recipe,
            "global_step": self.trainer.global_step,
            "position": list(self.position),
            "logged_values": self.resuming.logged_values(),
        }

    def with_all_processes(self, state: dict[str, Any]) -> dict[str, Any]:
        """`state` with what the other processes have of their own. All must call it."""
        return state

    @cached_property
    def sample_bytes(self) -> int:
        return bytes_per_sample(self.subject, self.samples)

    def log_if_due(self) -> None:
        if (last := self.stepping.last) is None or self.access.is_accumulating():
            return
        step, every = self.access.logged_steps(), self.trainer.log_every_n_steps
        is_new_size = self._logged is None or self._logged[1] != last.batch_size
        if is_new_size or self.access.ends_epoch() or (every and (step + 1) % every == 0):
            self.log(step)

    def log(self, step: int) -> None:
        """Give the user's loggers the last update's values, once a step."""
        stepping, last = self.stepping, self.stepping.last
        if last is None or self._logged == (step, last.batch_size):
            return
        self._logged = (step, last.batch_size)
        metrics = {
            "batch_size": last.batch_size,
            "samples": last.samples,
            "probe_samples": stepping.probe.spent,
            **({"updates": stepping.updates} if self.options.keep_recipe else {}),
            **{name: x for name, x in stepping.schedule.metrics().items() if isfinite(x)},
        }
        for logger in self.trainer.loggers:
            logger.log_metrics(metrics, step=step)

    def _start_engine(
        self, given: Schedule, layout: Layout, setting: Setting, owns_step_size: bool = False
    ) -> None:
        trainer = self.trainer
        schedule, probe = copy.deepcopy(given), ModelProbe(self.subject, self.samples, layout)
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        self.stepping = Stepping(schedule, probe, trainer.optimizers, owns_step_size, scaler)
        needed = schedule.needed_constants(owns_step_size)
        is_measuring = needed and any(getattr(self.options.constants, n) is None for n in needed)
        if self.stepping.is_sharded and (
            is_measuring or _wants_flat_vectors(schedule) or schedule.reads_noise
        ):
            raise InputError(
                f"{type(schedule).__name__} needs whole gradients, which no process of a sharded "
                "model has. Use RecipeTSA, or a schedule that measures nothing."
            )
        if self._state:
            self.constants = saved_state.restore(self._state, self.stepping)
            return
        probe.is_starting = True
        estimate = schedule.estimate if owns_step_size else "first_weights"
        self.constants = complete_constants(self.options.constants, needed, probe, estimate)
        if self.constants != self.options.constants and trainer.is_global_zero:
            log.info("Constants: %s", self.constants)
        optimizer = trainer.optimizers[0]
        rate = None if owns_step_size else learning_rate(optimizer)
        is_plain = rate is not None and compatibility.is_plain_sgd(optimizer)
        known = {"constants": self.constants, "learning_rate": rate, "users_plain_sgd": is_plain}
        schedule.start(replace(setting, probe=probe, **known))  # type: ignore[arg-type]
        probe.is_starting = False

    def _note_loader(self, loader: Any) -> None:
        self._loader = loader

    def _forward(self, original: Callable[..., Any], batch: Any, *rest: Any) -> Any:
        """DDP decides in the forward pass whether the backward pass will average gradients."""
        ddp, syncs = self._ddp, self._begin_pass(batch)
        if ddp is not None:
            # A static graph is recorded in the first pass, which fails if that is held back.
            syncs = syncs or (ddp.static_graph and not self._is_synced_once)
            self._is_synced_once = True
            before, ddp.require_backward_grad_sync = ddp.require_backward_grad_sync, syncs
        try:
            return original(batch, *rest)
        except ValueError as error:
            explain_single_sample(error)
            raise
        finally:
            if ddp is not None:
                ddp.require_backward_grad_sync = before

    def _watch(self) -> MovingState | None:
        """During the first updates, a watch on what the user's code moves with each pass."""
        if self._watches_left <= 0:
            return None
        owners = {type(self.access.module).__name__: self.access.module}
        for callback in self.trainer.callbacks:
            is_lightnings = "WeightAveraging" in compatibility.class_names(callback)
            if not (is_lightnings or type(callback).__module__.startswith("tsa.")):
                owners[type(callback).__name__] = callback
        trained = [p for o in self.trainer.optimizers for g in o.param_groups for p in g["params"]]
        return MovingState(owners, trained)

    @abstractmethod
    def _prepared(self) -> Any:
        """A context in which the samples are at hand, and the loops stand where the state does."""

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _run_batch(self, original: Callable[[Any], None], fetcher: Any) -> None: ...

    @abstractmethod
    def _optimize(self, original: Callable[..., Any], *arguments: Any) -> Any: ...

    @abstractmethod
    def _begin_pass(self, batch: Any) -> bool:
        """Whether the processes are to average the gradient after this pass."""

    @abstractmethod
    def _backward(self, original: Callable[..., Any], loss: Any, *args: Any, **kw: Any) -> Any: ...

    @abstractmethod
    def _optimizer_step(
        self, original: Callable[..., Any], optimizer: Any, closure: Any, *args: Any, **kw: Any
    ) -> Any: ...


def _wants_flat_vectors(schedule: Schedule) -> bool:
    """Whether it gets vectors over all the parameters, as a user's own schedule does."""
    is_built_in = type(schedule).__module__.startswith("tsa.")
    return schedule.reads_gradient and not (is_built_in and schedule.borrows_gradient)

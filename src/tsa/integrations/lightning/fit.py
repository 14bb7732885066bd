"""What the two modes share, for one call of `Trainer.fit`."""

import copy
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass
from typing import Any, Literal

from tsa.errors import InputError
from tsa.integrations.lightning.internals import (
    EpochPosition,
    LoaderAccess,
    ResumeAccess,
    TrainerAccess,
)
from tsa.optim.engine import Engine
from tsa.optim.rules import Rule
from tsa.optim.summary import Summary, with_unpadding
from tsa.ranks import Ranks
from tsa.resizing.engine import ResizedEngine
from tsa.resizing.layout import Layout
from tsa.resizing.probes.measured_model import MeasuredModel, explain_single_sample
from tsa.resizing.probes.missing_constants import complete_constants
from tsa.resizing.probes.probe import ModelProbe
from tsa.resizing.samples import Draws
from tsa.schedules import Constants, Schedule
from tsa.unpadding.handle import HeldUnpadding

# Under Lightning's own logger, so that it is shown and silenced with Lightning's messages.
log = logging.getLogger("pytorch_lightning.tsa")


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
    """Wrap Lightning's training loop.

    The schedule starts as late as it can, at the first fetch, because measuring runs the user's
    `training_step`, which may rely on any hook that comes before it.

    Attributes:
        position: that of the last finished step.
    """

    engine: Engine | ResizedEngine
    probe: ModelProbe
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
        self.options, self.schedule = options, copy.deepcopy(options.schedule)
        self.has_started = self.is_running = False
        self.position = EpochPosition()
        self._on_start = on_start
        self._state: dict[str, Any] = {}
        self._loader: Any = None
        self._is_from_checkpoint = False
        self._logged: tuple[int, int] | None = None
        self.unpadding = HeldUnpadding()
        self.before_start: list[Callable[[], None]] = []
        self.loading.watch_train_loader(self._record_loader)

    def expect_resume(self) -> None:
        self._is_from_checkpoint = True

    @contextmanager
    def running(self, state: dict[str, Any]) -> Iterator[None]:
        """Wrap the loop in this context. `state` is used if it belongs to the Trainer's step."""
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
        self.measured = MeasuredModel(
            access.module,
            ranks,
            access.to_device,
            trainer.precision_plugin.train_step_context,
            skips_frozen=not _wants_flat_vectors(self.options.schedule),
            owners=[
                *trainer.optimizers,
                *(each.scheduler for each in trainer.lr_scheduler_configs),
            ],
        )
        self.unpadding.hold([access.module], self.options.micro_batch == "auto")
        access.undo.callback(self.unpadding.release)
        access.wrap_batch(self._run_batch)
        access.wrap_optimization(self._optimize)
        access.wrap(trainer.strategy, "training_step", self._forward)
        access.wrap(trainer.strategy, "backward", self._backward)
        self.is_running = True
        try:
            with self._prepared():
                yield
        finally:
            self.is_running = False

    def start(self) -> None:
        """Measure what is needed and start the schedule, unless that has been done."""
        while self.before_start:
            self.before_start.pop()()
        if not self.has_started:
            self._start()
            # A schedule that cannot be saved is refused now, and not at the first checkpoint.
            self.engine.state_dict()
            self.has_started, self._state = True, {}
            self._on_start(self.schedule, self.constants)

    def state(self) -> dict[str, Any]:
        return {
            "seed": self.samples.seed,
            "constants": asdict(self.constants),
            "keeps_recipe": self.options.keep_recipe,
            "global_step": self.trainer.global_step,
            "position": list(self.position),
            "logged_values": self.resuming.logged_values(),
        }

    def with_all_processes(self, state: dict[str, Any]) -> dict[str, Any]:
        """Return `state` with the other ranks' entries. Every rank must call it."""
        return state

    def log_if_due(self) -> None:
        if (last := self.engine.last_update) is None or self.access.is_accumulating():
            return
        step, every = self.access.logged_steps(), self.trainer.log_every_n_steps
        is_new_size = self._logged is None or self._logged[1] != last.batch_size
        if is_new_size or self.access.ends_epoch() or (every and (step + 1) % every == 0):
            self.log(step)

    def log(self, step: int) -> None:
        """Give the user's loggers the last update's values, once a step."""
        if (last := self.engine.last_update) is None or self._logged == (step, last.batch_size):
            return
        self._logged = (step, last.batch_size)
        for logger in self.trainer.loggers:
            logger.log_metrics(self.engine.metrics(), step=step)

    def _scaler(self) -> Any:
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        return scaler if scaler is not None and scaler.is_enabled() else None

    def _make_probe(self, layout: Layout, owns_step_size: bool = False) -> None:
        schedule, measured = self.schedule, self.measured
        parameters = None if schedule.reads_noise else [*measured.module.parameters()]
        self.probe = ModelProbe(measured, self.samples, layout, parameters)
        needed = schedule.needed_constants(owns_step_size)
        is_measuring = any(getattr(self.options.constants, name) is None for name in needed)
        is_sharded = any(hasattr(p, "placements") for p in measured.parameters)
        if is_sharded and (is_measuring or _wants_flat_vectors(schedule) or schedule.reads_noise):
            raise InputError(
                f"{type(schedule).__name__} needs whole gradients, which no process of a sharded "
                "model has. Use RecipeTSA, or a schedule that measures nothing."
            )
        if self._state:
            self.constants = Constants(**self._state["constants"])

    @contextmanager
    def _measured_constants(self, owns_step_size: bool = False) -> Iterator[Constants]:
        """Yield the constants that the schedule needs. Start it inside."""
        needed = self.schedule.needed_constants(owns_step_size)
        estimate = self.schedule.estimate if owns_step_size else "first_weights"
        with self.probe.starting():
            self.constants = complete_constants(
                self.options.constants, needed, self.probe, estimate
            )
            if self.constants != self.options.constants and self.trainer.is_global_zero:
                log.info("Constants: %s", self.constants)
            yield self.constants

    def _forward(self, original: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return original(*arguments)
        except ValueError as error:
            explain_single_sample(error)
            raise

    def before_optimizer_step(self, optimizer: Any) -> None:
        """Handle Lightning's hook, which comes before clipping."""
        return

    def summary(self) -> Summary:
        return with_unpadding(self._summary(), self.unpadding.summary)

    @abstractmethod
    def _summary(self) -> Summary: ...

    @abstractmethod
    def _record_loader(self, loader: Any) -> None: ...

    @abstractmethod
    def _prepared(self) -> AbstractContextManager[None]:
        """Return a context in which the samples exist, and the loops match the state."""

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _run_batch(self, original: Callable[[Any], None], fetcher: Any) -> None: ...

    @abstractmethod
    def _optimize(self, original: Callable[..., Any], *arguments: Any) -> Any: ...

    @abstractmethod
    def _backward(self, original: Callable[..., Any], loss: Any, *args: Any, **kw: Any) -> Any: ...


def _wants_flat_vectors(schedule: Schedule) -> bool:
    """Return True if it gets vectors over all the parameters, as a user's schedule does."""
    is_built_in = type(schedule).__module__.startswith("tsa.")
    return schedule.reads_gradient and not (is_built_in and schedule.borrows_gradient)

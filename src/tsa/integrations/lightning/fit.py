"""What the two modes share, for one call of `Trainer.fit`."""

import copy
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from math import isfinite
from typing import Any, Literal

from tsa.batching.layout import Layout
from tsa.batching.ranks import Ranks
from tsa.batching.samples import Draws
from tsa.errors import InputError
from tsa.integrations.lightning.internals import (
    EpochPosition,
    LoaderAccess,
    ResumeAccess,
    TrainerAccess,
)
from tsa.measure.measured_model import MeasuredModel, explain_single_sample
from tsa.measure.missing_constants import complete_constants
from tsa.measure.probe import ModelProbe
from tsa.optim import saved_state
from tsa.optim.feedback import Feedback
from tsa.optim.held_unpadding import HeldUnpadding
from tsa.optim.scaling import Rule
from tsa.optim.summary import Summary
from tsa.schedules import Constants, Schedule, Setting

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
    """Wraps Lightning's own loop, in which each forward pass is a batch.

    The schedule starts as late as it can, at the first fetch, because measuring runs the user's
    `training_step`, which may rely on any hook that comes before it.

    Attributes:
        position: that of the last finished step.
    """

    feedback: Feedback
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
        self.options = options
        self.has_started = self.is_running = False
        self.position = EpochPosition()
        self._on_start = on_start
        self._state: dict[str, Any] = {}
        self._loader: Any = None
        self._is_from_checkpoint = False
        self._logged: tuple[int, int] | None = None
        self.unpadding = HeldUnpadding('micro_batch="auto"')
        self.before_start: list[Callable[[], None]] = []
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
        if saved := self._state.get("unpadding"):
            self.unpadding.load_state_dict(saved[ranks.rank % len(saved)])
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
            saved_state.capture(self.feedback)
            self.has_started, self._state = True, {}
            self._on_start(self.feedback.schedule, self.constants)

    def state(self) -> dict[str, Any]:
        return {
            "seed": self.samples.seed,
            "constants": asdict(self.constants),
            "keeps_recipe": self.options.keep_recipe,
            "global_step": self.trainer.global_step,
            "position": list(self.position),
            "logged_values": self.resuming.logged_values(),
            "unpadding": [self.unpadding.state_dict()],
        }

    def with_all_processes(self, state: dict[str, Any]) -> dict[str, Any]:
        """`state` with what the other processes have of their own. All must call it."""
        if not (self.has_started and self.unpadding.handles):
            return state
        return {**state, "unpadding": self.measured.ranks.gather_on_first(state["unpadding"][0])}

    def log_if_due(self) -> None:
        if (last := self.feedback.last) is None or self.access.is_accumulating():
            return
        step, every = self.access.logged_steps(), self.trainer.log_every_n_steps
        is_new_size = self._logged is None or self._logged[1] != last.batch_size
        if is_new_size or self.access.ends_epoch() or (every and (step + 1) % every == 0):
            self.log(step)

    def log(self, step: int) -> None:
        """Give the user's loggers the last update's values, once a step."""
        feedback, last = self.feedback, self.feedback.last
        if last is None or self._logged == (step, last.batch_size):
            return
        self._logged = (step, last.batch_size)
        metrics = {
            "batch_size": last.batch_size,
            "samples": last.samples,
            "probe_samples": self.probe.spent,
            **({"updates": feedback.updates} if self.options.keep_recipe else {}),
            **{name: x for name, x in feedback.schedule.metrics().items() if isfinite(x)},
        }
        for logger in self.trainer.loggers:
            logger.log_metrics(metrics, step=step)

    def _make_feedback(self, layout: Layout, owns_step_size: bool = False) -> None:
        schedule, measured = copy.deepcopy(self.options.schedule), self.measured
        self.probe = ModelProbe(measured, self.samples, layout)
        parameters = measured.parameters if schedule.reads_noise else measured.module.parameters()
        self.feedback = Feedback(
            schedule, measured.ranks, [*parameters], self.probe, owns_step_size
        )
        needed = schedule.needed_constants(owns_step_size)
        is_measuring = needed and any(getattr(self.options.constants, n) is None for n in needed)
        if self.feedback.is_sharded and (
            is_measuring or _wants_flat_vectors(schedule) or schedule.reads_noise
        ):
            raise InputError(
                f"{type(schedule).__name__} needs whole gradients, which no process of a sharded "
                "model has. Use RecipeTSA, or a schedule that measures nothing."
            )
        if self._state:
            self.constants = Constants(**self._state["constants"])

    def _start_schedule(self, setting: Setting) -> None:
        """Measure the constants that it needs, and start it."""
        schedule, probe, is_owner = self.feedback.schedule, self.probe, self.feedback.owns_step_size
        probe.is_starting = True
        needed = schedule.needed_constants(is_owner)
        estimate = schedule.estimate if is_owner else "first_weights"
        self.constants = complete_constants(self.options.constants, needed, probe, estimate)
        if self.constants != self.options.constants and self.trainer.is_global_zero:
            log.info("Constants: %s", self.constants)
        schedule.start(replace(setting, probe=probe, constants=self.constants))
        probe.is_starting = False

    def _forward(self, original: Callable[..., Any], *arguments: Any) -> Any:
        handles = self.unpadding.handles
        try:
            with handles[0].forward_pass(arguments[0]) if handles else nullcontext():
                return original(*arguments)
        except ValueError as error:
            explain_single_sample(error)
            raise

    def before_optimizer_step(self, optimizer: Any) -> None:
        """Lightning's hook, which comes before clipping."""
        return

    @abstractmethod
    def summary(self) -> Summary: ...

    @abstractmethod
    def _note_loader(self, loader: Any) -> None: ...

    @abstractmethod
    def _prepared(self) -> AbstractContextManager[None]:
        """A context in which the samples are at hand, and the loops stand where the state does."""

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _run_batch(self, original: Callable[[Any], None], fetcher: Any) -> None: ...

    @abstractmethod
    def _optimize(self, original: Callable[..., Any], *arguments: Any) -> Any: ...

    @abstractmethod
    def _backward(self, original: Callable[..., Any], loss: Any, *args: Any, **kw: Any) -> Any: ...


def _wants_flat_vectors(schedule: Schedule) -> bool:
    """Whether it gets vectors over all the parameters, as a user's own schedule does."""
    is_built_in = type(schedule).__module__.startswith("tsa.")
    return schedule.reads_gradient and not (is_built_in and schedule.borrows_gradient)

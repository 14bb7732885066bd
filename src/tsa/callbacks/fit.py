"""Puts the parts together for one call of `Trainer.fit`."""

import copy
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from torch.utils.data import DataLoader

from tsa.batching.adopt import own_batch_size, own_seed, plain_loader, samples_of
from tsa.batching.fingerprint import fingerprint, same_sums
from tsa.batching.layout import Layout
from tsa.batching.ranks import Ranks
from tsa.batching.seeds import kept_random_state
from tsa.batching.streamed import StreamedSamples
from tsa.callbacks import compatibility, saved_state
from tsa.callbacks.stepping import Stepping, learning_rate
from tsa.callbacks.trainer_access import NEVER, StandInLoader, TrainerAccess
from tsa.errors import InputError
from tsa.measure.footprint import bytes_per_sample, fitting_micro_batch
from tsa.measure.missing_constants import complete_constants
from tsa.measure.probe import ModelProbe
from tsa.measure.subject import Subject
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


class Fit:
    """Takes the place of the train loader, and starts or restores the schedule.

    The schedule starts as late as it can, at the first fetch, because measuring runs the user's
    `training_step`, which may rely on any hook that comes before it.
    """

    stepping: Stepping
    constants: Constants

    def __init__(
        self, trainer: Any, options: FitOptions, on_start: Callable[[Schedule, Constants], None]
    ) -> None:
        self.trainer = trainer
        self.options = options
        self.has_started = False
        self._on_start = on_start
        self._loader: DataLoader | None = None
        self._state: dict[str, Any] = {}
        self.access = TrainerAccess(trainer)
        self.access.wrap_train_loader(self._stand_in)

    @contextmanager
    def running(self, state: dict[str, Any]) -> Iterator[None]:
        """The context of the fit loop. `state` counts if it belongs to the Trainer's step."""
        trainer = self.trainer
        if self._loader is None:
            yield
            return
        if state and state["global_step"] == trainer.global_step > 0:
            self._state = state
        ranks = Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)
        seed = own_seed(self._loader) if self.options.seed is None else int(self.options.seed)
        self.samples = samples_of(self._loader, ranks.gather(self._state.get("seed", seed))[0])
        precision = trainer.precision_plugin.train_step_context
        self.subject = Subject(self.access.module, ranks, self.access.to_device, precision)
        with kept_random_state(ranks.device), closing(self.samples):
            self._data = fingerprint(self.samples)
            self._check_ranks_have_one_data_set()
            self._owns_step_size = self._decide_who_owns_step_size()
            if self._state:
                saved_state.check_same_run(self._state, self.options.schedule, self._data)
                saved_state.restore_loops(self._state, self.access)
            yield

    def start(self) -> None:
        """Measure what is needed and start the schedule, unless that has been done."""
        if self.has_started:
            return
        ranks = self.subject.ranks
        layout = Layout(self._micro_batch(), ranks.rank, ranks.count)
        probe = ModelProbe(self.subject, self.samples, layout)
        schedule = copy.deepcopy(self.options.schedule)
        self.stepping = Stepping(self.access, schedule, probe, self._owns_step_size)
        if self._state:
            self.constants = saved_state.restore(self._state, self.stepping)
        else:
            self._start_schedule(schedule, probe)
        self._try_single_sample(layout, schedule.batch_size)
        # A schedule that cannot be saved is refused now, and not at the first checkpoint.
        self.state()
        self.has_started = True
        self._on_start(schedule, self.constants)

    def state(self) -> dict[str, Any]:
        return saved_state.capture(self.stepping, self.constants, self._data)

    @cached_property
    def sample_bytes(self) -> int:
        return bytes_per_sample(self.subject, self.samples)

    def _stand_in(self, loader: Any) -> StandInLoader:
        self._loader = loader = plain_loader(loader)
        try:
            length = max(1, -(-len(loader) // self.trainer.world_size))
        except (TypeError, NotImplementedError):
            length = NEVER
            if isinstance(share := self.trainer.val_check_interval, float) and share < 1:
                raise InputError(
                    "A fractional val_check_interval needs a data set with a length. "
                    "Give it as a number of steps."
                ) from None
        return StandInLoader(loader, length, self._next_batch)

    def _next_batch(self) -> Any:
        self.start()
        return self.stepping.begin()

    def _micro_batch(self) -> int:
        if self.options.micro_batch == "auto":
            return fitting_micro_batch(self.subject, self.sample_bytes)
        return self.options.micro_batch or own_batch_size(self.samples.loader)

    def _start_schedule(self, schedule: Schedule, probe: ModelProbe) -> None:
        given = self.options.constants
        needed = schedule.needed_constants(self._owns_step_size)
        estimate = schedule.estimate if self._owns_step_size else "first_weights"
        self.constants = complete_constants(given, needed, probe, estimate)
        if self.constants != given and self.trainer.is_global_zero:
            log.info("Constants: %s", self.constants)
        optimizer = self.trainer.optimizers[0]
        rate = None if self._owns_step_size else learning_rate(optimizer)
        is_plain = rate is not None and compatibility.is_plain_sgd(optimizer)
        loader = self.samples.loader
        loader_size = own_batch_size(loader) if self.options.start_at_loader_size else None
        schedule.start(
            Setting(self.constants, self.samples.size, loader_size, rate, probe, is_plain)
        )

    def _try_single_sample(self, layout: Layout, batch_size: int) -> None:
        """BatchNorm takes one sample only if it has several pixels, which a trial shows."""
        smallest_chunk = batch_size // (layout.rounds(batch_size) * layout.processes)
        if smallest_chunk <= 1 and self.subject.has_batch_norm():
            with self.subject.undisturbed():
                (chunk,) = self.samples.draw(1, "trial", Layout(micro_batch=1))
                self.subject.loss(self.subject.to_device(chunk.batch))

    def _decide_who_owns_step_size(self) -> bool:
        trainer, schedule, wish = self.trainer, self.options.schedule, self.options.set_step_size
        if not trainer.optimizers:
            raise InputError("TSABatchCallback needs configure_optimizers to give an optimizer.")
        is_plain = compatibility.is_plain_sgd(trainer.optimizers[0])
        is_given = schedule.step_size is not None
        owns = bool(wish)
        if wish == "auto":
            owns = is_given or (is_plain and not trainer.lr_scheduler_configs)
        elif wish and schedule.tunes_step_size and not (is_plain or is_given):
            warnings.warn(
                f"{type(schedule).__name__} can find a step size for plain SGD only, so it leaves "
                "this optimizer's learning rate alone.",
                stacklevel=2,
            )
            owns = False
        elif not wish and is_given:
            warnings.warn(
                "The schedule's step_size has no effect unless TSABatchCallback is given "
                "set_step_size=True.",
                stacklevel=2,
            )
        compatibility.check_learning_rate_schedulers(trainer, owns)
        return owns

    def _check_ranks_have_one_data_set(self) -> None:
        first, *others = self.subject.ranks.gather(self._data)
        comparable = isinstance(self.samples, StreamedSamples) or first["repeats"]
        for other in others:
            if other["size"] != first["size"] or (comparable and not same_sums(first, other)):
                raise InputError(
                    "The processes have different training data. TSABatchCallback gives each its "
                    "share of every batch, so the data set must not be split by rank, and any "
                    "random split must be seeded alike on all of them."
                )

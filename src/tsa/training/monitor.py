"""The callback that evaluates, records, saves and stops a run after each update."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

from pytorch_lightning import LightningModule, Trainer

from tsa.config.checking import stop_rule
from tsa.errors import InputError
from tsa.integrations.lightning.base import Callback
from tsa.integrations.lightning.callback import TSABatchCallback
from tsa.integrations.lightning.fit import Fit
from tsa.integrations.lightning.hooks import callbacks_of
from tsa.integrations.lightning.internals import skip_idle_work, skips_backward
from tsa.runs import layout
from tsa.schedules import Step
from tsa.seeds import kept_random_state
from tsa.training.checkpoints import RUN_STATE, plain_items
from tsa.training.evaluation import AveragedWeights, Evaluation, Evaluator
from tsa.training.job import Job
from tsa.training.problem import Problem
from tsa.training.recorder import Recorder
from tsa.training.row_logger import RowLogger
from tsa.training.stopping import STOP_SIGNALS, Counters, StopRequest
from tsa.training.trainer import after_all_hooks, is_a

_COUNTER_COLUMNS = ("batch_size", "samples", "probe_samples", "recipe_steps")


class CutShort(Exception):
    """Leaves `fit` once the run is saved, with none of what Lightning does at an epoch's end."""


class RunMonitor(Callback):
    """Follows the TSABatchCallback `batch`, which must come before it.

    Attributes:
        stopped_by: The key or the callback that ended the run.
        recorder: Only on rank 0.
        on_begin, on_update: Listeners, called once the schedule has started and after each update.
    """

    def __init__(
        self, job: Job, problem: Problem, batch: TSABatchCallback, keeps_recipe: bool
    ) -> None:
        self.job, self.problem, self.batch = job, problem, batch
        self.stop = stop_rule(job.config)
        self.counters = Counters(recipe_steps=0 if keeps_recipe else None)
        self.evaluation = Evaluation()
        self.status: str | None = None
        self.stopped_by: str | None = None
        self.recorder: Recorder | None = None
        self.logger = RowLogger(job.folder)
        self.has_begun = False
        self.on_begin: list[Callable[[Trainer], None]] = []
        self.on_update: list[Callable[[Trainer], None]] = []
        self._saved: dict[str, Any] = {}
        self._last: Step | None = None
        self._is_paused = self._saves_after_epoch = False

    @property
    def is_over(self) -> bool:
        return self.counters.spent_limit(self.stop) is not None

    @property
    def is_finished(self) -> bool:
        """Return True if a stop rule has ended the run."""
        return self.status in ("reached", "budget")

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._saved = saved = checkpoint[RUN_STATE]
        self.counters = Counters(**{"epochs": checkpoint["epoch"], **saved["standing"]})
        self.evaluation = Evaluation(*saved["evaluation"])
        self.logger.latest = saved.get("logged", {})
        if saved.get("stop") == self.stop.model_dump():
            self.stopped_by = saved["stopped_by"]

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if not self.has_begun:
            return
        table = getattr(self.problem.source, "preprocessing", None)
        checkpoint[RUN_STATE] = {
            "format": layout.FORMAT,
            "standing": asdict(self.counters),
            "evaluation": list(self.evaluation),
            "data_fingerprint": self.problem.source.fingerprint(),
            # These allow prediction without the training data.
            **plain_items({"data_facts": self.problem.data_facts, "preprocessing": table}),
            **self._evaluator.state(),
            "logged": self.logger.latest,
            "training_weights": self._weights.training_weights,
            "stop": self.stop.model_dump(),
            "stopped_by": self.stopped_by,
        }

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.is_over:
            # Lightning would skip every hook, and the summary may be yet to be written.
            trainer.fit_loop.epoch_loop.max_steps = trainer.fit_loop.max_epochs = -1

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (fit := self.batch.current_fit) is None:
            raise InputError("tsa-train cannot follow a run that TSABatchCallback leaves alone.")
        # Measuring runs `training_step`, which may rely on any hook that comes before it.
        if self._saved:
            after_all_hooks(trainer, "on_train_start", partial(self._begin, trainer, fit))
        else:
            fit.before_start.append(partial(self._begin, trainer, fit))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = self.batch.last_update
        is_update = step is not None and step is not self._last
        # Without a recipe, the callback has made the last pass's values cover the whole update.
        if is_update or self.counters.recipe_steps is not None:
            self.logger.read_step(trainer)
        if step is None or not is_update:
            return
        self._record(trainer, step, is_skipped=not outputs or skips_backward(trainer))
        # StochasticWeightAveraging adds an epoch, for BatchNorm's statistics.
        has_extra_epoch = (trainer.max_epochs or -1) > (self.stop.epochs or 0)
        if not (has_extra_epoch and self.counters.epochs == self.stop.epochs):
            self._check_stop()
        is_signalled, is_due = self._agree_on_saving(step)
        if is_signalled and self.status is None:
            self.status = "interrupted"
        if is_due or self.status:
            self._save(trainer)
        if self.status is None:
            return
        # A user's module may do things at an epoch's end that resuming could not make up for.
        ends_epoch = trainer.is_last_batch and "val_check_interval" not in self.job.config.trainer
        self._saves_after_epoch = ends_epoch and self.problem.has_user_module
        if not (self.is_finished or (self.status == "interrupted" and self._saves_after_epoch)):
            raise CutShort
        self._end(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.has_begun:
            return
        if self.status is None:
            if (step := self.batch.last_update) is not None and step is not self._last:
                self._record(trainer, step, is_skipped=False)
            self.close_at_current_weights(trainer, _lightning_stop_reason(trainer))
        elif self._saves_after_epoch:
            self._save(trainer)
        self._weights.average()

    def close_at_current_weights(self, trainer: Trainer, reason: str | None) -> None:
        """Evaluate and save anew, since weight averaging may follow the last update."""
        self.evaluation = Evaluation()
        self._check_stop(reason)
        self._save(trainer)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock and put the weights for evaluation in place."""
        started, was_paused, self._is_paused = time.perf_counter(), self._is_paused, True
        with self._weights.in_place():
            yield
        self._is_paused = was_paused
        self._timer_start += 0 if was_paused else time.perf_counter() - started

    def results(self) -> dict[str, Any]:
        """Return the run's summary, without the held-out scores, the config and the versions."""
        config, counts = self.job.config, asdict(self.counters)
        del counts["loss"], counts["validations_since_best"]
        optimum = getattr(self.problem.module, "optimum", None)
        return {
            "status": self.status or "interrupted",
            **counts,
            "objective": None if self.status == "diverged" else self.evaluation.objective,
            "constants": asdict(self.batch.constants),
            "seed": config.seed,
            "accuracy": self.evaluation.accuracy,
            "micro_batch": self._probe.layout.micro_batch,
            "optimum": optimum if isinstance(optimum, float) else config.eval.optimum,
            "data_fingerprint": self.problem.source.fingerprint(),
            "stopped_by": self.stopped_by,
            # A run that is cut short has none.
            "accumulation": asdict(self.batch.summary) if self.batch.summary.steps else None,
        }

    def _begin(self, trainer: Trainer, fit: Fit) -> None:
        config, saved = self.job.config, self._saved
        keeps_recipe = self.counters.recipe_steps is not None
        if saved:
            # A resumed run may validate, or be found over, before an epoch starts.
            with fit.measured.muted(), kept_random_state(trainer.strategy.root_device):
                trainer.lightning_module.on_train_epoch_start()
        self._evaluator = Evaluator(config, self.problem, fit, keeps_recipe, self.paused)
        started = time.perf_counter()
        fit.start()
        self.counters.seconds += 0 if saved else time.perf_counter() - started
        self._probe = fit.probe
        self._evaluator.start(saved)
        self._weights = AveragedWeights(trainer.optimizers)
        self._weights.train(saved.pop("training_weights", None))
        vars(trainer)["save_checkpoint"] = self.paused()(trainer.save_checkpoint)
        columns = list(self.batch.schedule.metrics())
        self.logger.attach(trainer, skipped=columns)
        if trainer.is_global_zero:
            if self.batch.constants.known() and self.job.sweep is None:
                print(f"Constants: {self.batch.constants}", flush=True)
            self.recorder = Recorder(self.job, self.counters, columns, trainer)
            self.logger.on_values = self.recorder.amend
        skip_idle_work(trainer)
        StopRequest.waits_for_step = True
        self._saved_at = time.perf_counter()
        self._timer_start = self._saved_at - self.counters.seconds
        self.has_begun = True
        for listener in self.on_begin:
            listener(trainer)
        if saved and self._check_stop(self.stopped_by):
            self._end(trainer)

    def _record(self, trainer: Trainer, step: Step, is_skipped: bool) -> None:
        """Evaluate and record an update."""
        self._last, counters = step, self.counters
        counters.seconds = time.perf_counter() - self._timer_start
        probes_before, counters.probe_samples = counters.probe_samples, self._probe.spent
        counters.steps, counters.samples = step.number, step.samples
        counters.batch_size = step.batch_size
        counters.loss = None if is_skipped and math.isnan(step.loss) else step.loss
        counters.epochs = trainer.current_epoch + trainer.is_last_batch
        if counters.recipe_steps is not None:
            counters.recipe_steps = trainer.global_step
        self.evaluation = Evaluation()
        if math.isfinite(counters.loss or 0):
            self.evaluation = self._evaluator.after(step, probes_before, counters.global_step)
        if self.recorder:
            reported = self.batch.schedule.metrics().items()
            row = {name: float(x) for name, x in reported if x is not None and x == x}
            row |= {name: getattr(counters, name) for name in _COUNTER_COLUMNS}
            row |= self.evaluation._asdict() | {"step": step.number}
            row.update(step_size=step.step_size, loss=step.loss, seconds=round(counters.seconds, 6))
            self.recorder.record(row, counters.global_step)
        self.logger.start_row(trainer)
        for listener in self.on_update:
            listener(trainer)

    def _check_stop(self, other_reason: str | None = None) -> bool:
        """Return True if the run ends here, and in that case compute its last objective."""
        counters, target = self.counters, self.stop.loss
        reason = counters.spent_limit(self.stop) or other_reason
        if reason and self.evaluation.objective is None and math.isfinite(counters.loss or 0):
            self.evaluation = self._evaluator.last(counters.samples)
            if self.recorder:
                known = {k: x for k, x in self.evaluation._asdict().items() if x is not None}
                self.recorder.amend(known)
        objective, estimate, _ = self.evaluation
        if not all(math.isfinite(x or 0) for x in (counters.loss, objective, estimate)):
            self.status, self.stopped_by = "diverged", None
        elif target is not None and objective is not None and objective <= target:
            self.status, self.stopped_by = "reached", "stop.loss"
        else:
            self.status, self.stopped_by = "budget" if reason else None, reason
        return self.status is not None

    def _agree_on_saving(self, step: Step) -> tuple[bool, bool]:
        """Return whether any rank has had a signal, and whether any finds a checkpoint due."""
        every, ranks = self.job.config.checkpoint, self._probe.measured.ranks
        is_due = time.perf_counter() - self._saved_at >= (every.seconds or math.inf) or bool(
            every.steps and self.counters.global_step % every.steps < step.recipe_steps
        )
        number = StopRequest.number
        if ranks.count == 1:
            return bool(number), is_due
        *counts, due = ranks.sum_numbers(*(number == n for n in STOP_SIGNALS), is_due)
        for stop_signal, count in zip(STOP_SIGNALS, counts, strict=True):
            if count:
                StopRequest.number = number or stop_signal
        return any(counts), bool(due)

    def _end(self, trainer: Trainer) -> None:
        trainer.should_stop = True
        # These hold back early stopping only.
        trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None

    def _save(self, trainer: Trainer) -> None:
        if self.recorder:
            with self.paused():
                self.recorder.flush()
        trainer.save_checkpoint(self.job.folder / layout.CHECKPOINT, weights_only=False)
        self._saved_at = time.perf_counter()


def _lightning_stop_reason(trainer: Trainer) -> str:
    """Return what ended a run that no rule of `stop` ended."""
    for callback in callbacks_of(trainer):
        if is_a(callback, "Timer") and (callback.time_remaining() or 0) < 0:
            return "trainer.max_time"
    for callback in trainer.early_stopping_callbacks if trainer.should_stop else ():
        return type(callback).__name__
    return "trainer.should_stop" if trainer.should_stop else "the Trainer"

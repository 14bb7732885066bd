"""The callback that follows TSABatchCallback under tsa-train: evaluate, record, save, stop."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

from tsa.config.checking import stop_rule
from tsa.errors import InputError
from tsa.integrations.lightning.base import Callback
from tsa.integrations.lightning.callback import TSABatchCallback
from tsa.integrations.lightning.internals import skip_idle_work, skips_backward
from tsa.runs import layout
from tsa.schedules import Step
from tsa.training.averaged_weights import AveragedWeights
from tsa.training.checkpoints import RUN_STATE
from tsa.training.evaluation import Evaluation, status_after
from tsa.training.job import Job
from tsa.training.late_hooks import when_ready_to_measure
from tsa.training.logged_values import RowLogger
from tsa.training.problem import Problem
from tsa.training.recorder import Recorder
from tsa.training.run_objective import RunObjective
from tsa.training.save_times import SaveTimes
from tsa.training.standing import Standing, lightnings_reason
from tsa.training.stop_request import StopRequest


class CutShort(Exception):
    """Leaves `fit` once the run is saved, with none of what Lightning does at an epoch's end."""


class RunMonitor(Callback):
    """
    Attributes:
        stopped_by: the key or the callback that ended the run.
        recorder: only in the first process.
        on_begin: each is given the Trainer once the schedule has started.
    """

    def __init__(
        self, job: Job, problem: Problem, batch: TSABatchCallback, keeps_recipe: bool = False
    ) -> None:
        self.job = job
        self.problem = problem
        self.batch = batch
        self.stop = stop_rule(job.config)
        self.standing = Standing(recipe_steps=0 if keeps_recipe else None)
        self.found = Evaluation()
        self.status: str | None = None
        self.stopped_by: str | None = None
        self.recorder: Recorder | None = None
        self.logger = RowLogger(job.folder)
        self.has_begun = False
        self.on_begin: list[Callable[[Any], None]] = []
        self._saved: dict[str, Any] = {}
        self._last: Step | None = None
        self._is_aside = self._saves_after_epoch = False

    @property
    def is_over(self) -> bool:
        return self.standing.spent_limit(self.stop) is not None

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self._saved = saved = checkpoint[RUN_STATE]
        self.standing = Standing(**{"epochs": checkpoint["epoch"], **saved["standing"]})
        self.found = Evaluation(*saved["evaluation"])
        self.logger.latest = saved.get("logged", {})
        if saved.get("stop") == self.stop.model_dump():
            self.stopped_by = saved["stopped_by"]

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if not self.has_begun:
            return
        checkpoint[RUN_STATE] = {
            "format": layout.FORMAT,
            "standing": asdict(self.standing),
            "evaluation": list(self.found),
            "data_fingerprint": self.problem.source.fingerprint(),
            **self.problem.for_prediction(),
            **self._objective.state(),
            "logged": self.logger.latest,
            "training_weights": self._weights.training_weights,
            "stop": self.stop.model_dump(),
            "stopped_by": self.stopped_by,
        }

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        if self.is_over:
            # Lightning would skip every hook, and the summary may be yet to be written.
            trainer.fit_loop.epoch_loop.max_steps = trainer.fit_loop.max_epochs = -1

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if not self.batch.is_active:
            raise InputError("tsa-train cannot follow a run that TSABatchCallback leaves alone.")
        when_ready_to_measure(trainer, self.batch, bool(self._saved), partial(self._begin, trainer))

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = self.batch.last_update
        is_update = step is not None and step is not self._last
        # Without a recipe, the callback has made the last pass's values cover the whole update.
        if is_update or self.standing.recipe_steps is not None:
            self.logger.take_step()
        if step is None or not is_update:
            return
        self._take(trainer, step, is_skipped=not outputs or skips_backward(trainer))
        # StochasticWeightAveraging adds an epoch, for BatchNorm's statistics.
        if (
            trainer.max_epochs <= (self.stop.epochs or 0)
            or self.standing.epochs != self.stop.epochs
        ):
            self._judge()
        is_signalled, is_due = self._save_times.agree(self.standing.clock, step.recipe_steps)
        if is_signalled and self.status is None:
            self.status = "interrupted"
        if is_due or self.status:
            self._save(trainer)
        if self.status is None:
            return
        # A user's module may do things at an epoch's end that resuming could not make up for.
        self._saves_after_epoch = (
            self.problem.has_own_module
            and trainer.is_last_batch
            and "val_check_interval" not in self.job.config.trainer
        )
        if self.status == "diverged" or (
            self.status == "interrupted" and not self._saves_after_epoch
        ):
            raise CutShort
        self._end(trainer)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if not self.has_begun:
            return
        if self.status is None:
            if (step := self.batch.last_update) is not None and step is not self._last:
                self._take(trainer, step, is_skipped=False)
            self.close_at_present_weights(trainer, lightnings_reason(trainer))
        elif self._saves_after_epoch:
            self._save(trainer)
        self._weights.average()

    def close_at_present_weights(self, trainer: Any, reason: str | None) -> None:
        """They may have changed since the last update, as under weight averaging."""
        self.found = Evaluation()
        self._judge(reason)
        self._save(trainer)

    @contextmanager
    def aside(self) -> Iterator[None]:
        """For evaluating and saving: the clock stands, and the weights are those to be judged."""
        started, was_aside, self._is_aside = time.perf_counter(), self._is_aside, True
        with self._weights.in_place():
            yield
        self._is_aside = was_aside
        self._clock_start += 0 if was_aside else time.perf_counter() - started

    def results(self) -> dict[str, Any]:
        """The run's summary, but for the held-out scores, the config and the versions."""
        config, standing = self.job.config, self.standing
        optimum = getattr(self.problem.module, "optimum", None)
        return {
            "status": self.status or "interrupted",
            "steps": standing.steps,
            "samples": standing.samples,
            "probe_samples": standing.probe_samples,
            "objective": None if self.status == "diverged" else self.found.objective,
            "constants": asdict(self.batch.constants),
            "seed": config.seed,
            "accuracy": self.found.accuracy,
            "batch_size": standing.batch_size,
            "micro_batch": self._probe.layout.micro_batch,
            "seconds": standing.seconds,
            "optimum": optimum if isinstance(optimum, float) else config.eval.optimum,
            "data_fingerprint": self.problem.source.fingerprint(),
            "recipe_steps": standing.recipe_steps,
            "epochs": standing.epochs,
            "stopped_by": self.stopped_by,
            # A run that is cut short has none.
            "accumulation": asdict(self.batch.summary) if self.batch.summary.steps else None,
        }

    def _begin(self, trainer: Any) -> None:
        config, saved = self.job.config, self._saved
        keeps_recipe = self.standing.recipe_steps is not None
        self._objective = RunObjective(
            config, self.problem, self.batch, trainer.precision, keeps_recipe
        )
        started = time.perf_counter()
        self.batch.start()
        self.standing.seconds += 0 if saved else time.perf_counter() - started
        self._probe = self.batch.probe
        self._objective.start(saved, self.aside)
        self._weights = AveragedWeights(trainer.optimizers)
        self._weights.train(saved.pop("training_weights", None))
        trainer.save_checkpoint = partial(self._save_aside, trainer.save_checkpoint)
        columns = list(self.batch.schedule.metrics())
        self.logger.follow(trainer, skipped=columns)
        if trainer.is_global_zero:
            if self.batch.constants.known() and self.job.sweep is None:
                print(f"Constants: {self.batch.constants}", flush=True)
            columns += ["recipe_steps"] if keeps_recipe else []
            self.recorder = Recorder(self.job, self.standing.steps, columns, trainer)
            self.logger.on_values = self.recorder.amend
        skip_idle_work(trainer)
        StopRequest.waits_for_step = True
        self._save_times = SaveTimes(config.checkpoint, self.batch.subject.ranks)
        self._clock_start = time.perf_counter() - self.standing.seconds
        self.has_begun = True
        for listener in self.on_begin:
            listener(trainer)
        if saved and self._judge(self.stopped_by):
            self._end(trainer)

    def _take(self, trainer: Any, step: Step, is_skipped: bool) -> None:
        """Evaluate and record an update."""
        self._last, standing = step, self.standing
        standing.seconds = time.perf_counter() - self._clock_start
        probes_before, standing.probe_samples = standing.probe_samples, self._probe.spent
        standing.steps, standing.samples = step.number, step.samples
        standing.batch_size = step.batch_size
        standing.loss = None if is_skipped and math.isnan(step.loss) else step.loss
        standing.epochs = trainer.current_epoch + trainer.is_last_batch
        own = self.batch.schedule.metrics()
        if standing.recipe_steps is not None:
            standing.recipe_steps = trainer.global_step
            own = {**own, "recipe_steps": trainer.global_step}
        self.found = Evaluation()
        if math.isfinite(standing.loss or 0):
            self.found = self._objective.after(step, probes_before, standing.clock)
        if self.recorder:
            self.recorder.record(step, self.found, standing.seconds, standing.probe_samples, own)
        self.logger.start_row()

    def _judge(self, other_reason: str | None = None) -> bool:
        """Decide whether the run ends here. If it does, its objective is wanted."""
        standing = self.standing
        reason = standing.spent_limit(self.stop) or other_reason
        is_unknown = self.found.objective is None and math.isfinite(standing.loss or 0)
        if reason and is_unknown:
            self.found = self._objective.last(standing.samples)
            if self.recorder:
                self.recorder.amend(
                    {k: x for k, x in self.found._asdict().items() if x is not None}
                )
        status = status_after(
            self.stop, standing.clock, standing.samples, standing.loss or 0, self.found
        )
        self.status = status or ("budget" if reason else None)
        self.stopped_by = {"reached": "stop.loss", "budget": reason}.get(self.status or "")
        return self.status is not None

    def _end(self, trainer: Any) -> None:
        trainer.should_stop = True
        # These hold back early stopping only.
        trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None

    def _save(self, trainer: Any) -> None:
        if self.recorder:
            with self.aside():
                self.recorder.before_checkpoint()
        trainer.save_checkpoint(self.job.folder / layout.CHECKPOINT, weights_only=False)
        self._save_times.note_save()

    def _save_aside(self, save: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        with self.aside():
            save(*args, **kwargs)

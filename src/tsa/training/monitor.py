"""The callback that follows TSABatchCallback under tsa-train: evaluate, record, save, stop."""

import math
import time
from dataclasses import asdict, dataclass
from typing import Any

import torch

from tsa.callbacks.base import Callback
from tsa.callbacks.batch import TSABatchCallback
from tsa.errors import InputError
from tsa.measure.footprint import pass_is_light
from tsa.runs import layout
from tsa.training import signals
from tsa.training.checkpoints import RUN_STATE
from tsa.training.evaluation import (
    Evaluation,
    Evaluator,
    budget_is_spent,
    status_after,
    witness_loss,
)
from tsa.training.job import Job
from tsa.training.overhead import skip_idle_work
from tsa.training.problem import Problem
from tsa.training.recorder import Recorder

# Wide enough for another device's rounding.
_WITNESS_TOLERANCE = 0.01


@dataclass
class Standing:
    """Where the run is after its last step."""

    steps: int = 0
    samples: int = 0
    probe_samples: int = 0
    batch_size: int = 0
    loss: float = 0.0
    seconds: float = 0.0


class RunMonitor(Callback):
    def __init__(self, job: Job, problem: Problem, batch: TSABatchCallback) -> None:
        self.job = job
        self.problem = problem
        self.batch = batch
        self.standing = Standing()
        self.found = Evaluation()
        self.status: str | None = None
        self.recorder: Recorder | None = None
        self._saved: dict[str, Any] = {}

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self._saved = checkpoint[RUN_STATE]
        self.standing = Standing(**self._saved["standing"])
        self.found = Evaluation(*self._saved["evaluation"])

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[RUN_STATE] = {
            "format": layout.FORMAT,
            "standing": asdict(self.standing),
            "evaluation": list(self.found),
            "recent_objectives": self._evaluator.recent,
            "data_fingerprint": self.problem.source.fingerprint(),
            "witness_loss": witness_loss(self._stepping.probe),
            "precision": self.job.config.device.precision,
        }

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        # Lightning has just put in its own handlers, which save nothing and can hang under DDP.
        signals.handle_with(signals.stop_at_once)
        config, fit = self.job.config, self.batch.fit
        assert fit is not None
        is_light = pass_is_light(fit.sample_bytes, fit.samples.size)
        if threads := config.device.threads or (1 if is_light else None):
            torch.set_num_threads(threads)
        started = time.perf_counter()
        fit.start()
        self._stepping = fit.stepping
        self._ranks = fit.subject.ranks
        self._check_model_is_unchanged()
        self.standing.seconds += 0 if self._saved else time.perf_counter() - started
        test = self.problem.test_samples()
        self._evaluator = Evaluator(config.eval, config.stop, fit.stepping.probe, test, is_light)
        self._evaluator.recent = self._saved.get("recent_objectives", [])
        if trainer.is_global_zero:
            if fit.constants.known() and self.job.sweep is None:
                print(f"Constants: {fit.constants}", flush=True)
            columns = list(self._stepping.schedule.metrics())
            self.recorder = Recorder(self.job, self.standing.steps, columns)
        skip_idle_work(trainer)
        signals.handle_with(signals.stop_after_step)
        if self._saved:
            self._stop_if_already_over(trainer)
        self._saved_at = time.perf_counter()
        self._clock_start = self._saved_at - self.standing.seconds

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        now = time.perf_counter()
        step, probes = self._stepping.last, self._stepping.probe.spent
        assert step is not None
        before = self.standing.probe_samples
        self.found = (
            self._evaluator.after(step, before) if math.isfinite(step.loss) else Evaluation()
        )
        seconds = now - self._clock_start
        self.standing = Standing(
            step.number, step.samples, probes, step.batch_size, step.loss, seconds
        )
        if any(self.found):
            self._clock_start += time.perf_counter() - now
        if self.recorder:
            self.recorder.record(
                step, self.found, seconds, probes, self._stepping.schedule.metrics()
            )
        self.status = status_after(
            self.job.config.stop, step.number, step.samples, step.loss, self.found
        )
        is_signalled, is_due = self._agree(step.number, now)
        if is_signalled and self.status is None:
            self.status = "interrupted"
        if is_due or self.status:
            self._save(trainer)
        trainer.should_stop = self.status is not None

    def results(self) -> dict[str, Any]:
        """The run's summary, but for the config and the versions."""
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
            "micro_batch": self._stepping.probe.layout.micro_batch,
            "seconds": standing.seconds,
            "optimum": optimum if isinstance(optimum, float) else config.eval.optimum,
            "data_fingerprint": self.problem.source.fingerprint(),
        }

    def _agree(self, step: int, now: float) -> tuple[bool, bool]:
        """Whether any process has had a signal, and whether any finds a checkpoint due."""
        every = self.job.config.checkpoint
        is_due = now - self._saved_at >= (every.seconds or math.inf) or bool(
            every.steps and step % every.steps == 0
        )
        number = signals.StopRequest.number
        if self._ranks.count == 1:
            return bool(number), is_due
        *counts, due = self._ranks.sum_numbers(*(number == n for n in signals.STOP_SIGNALS), is_due)
        for stop_signal, count in zip(signals.STOP_SIGNALS, counts, strict=True):
            if count:
                signals.StopRequest.number = number or stop_signal
        return any(counts), bool(due)

    def _save(self, trainer: Any) -> None:
        started = time.perf_counter()
        if self.recorder:
            self.recorder.before_checkpoint()
        trainer.save_checkpoint(self.job.folder / layout.CHECKPOINT, weights_only=False)
        self._saved_at = time.perf_counter()
        self._clock_start += self._saved_at - started

    def _stop_if_already_over(self, trainer: Any) -> None:
        stop, standing = self.job.config.stop, self.standing
        if self.found.objective is None and budget_is_spent(stop, standing.steps, standing.samples):
            self.found = self._evaluator.whole()
        self.status = status_after(
            stop, standing.steps, standing.samples, standing.loss, self.found
        )
        trainer.should_stop = self.status is not None

    def _check_model_is_unchanged(self) -> None:
        before = self._saved.get("witness_loss")
        if before is None or self._saved["precision"] != self.job.config.device.precision:
            return
        now = witness_loss(self._stepping.probe)
        if now is not None and not math.isclose(
            now, before, rel_tol=_WITNESS_TOLERANCE, abs_tol=1e-5
        ):
            raise InputError(
                "The model has changed since the run's checkpoint: with the same weights and "
                f"samples its loss was {before:.6g}, and is {now:.6g}. Put the old model back, or "
                "start a new run."
            )

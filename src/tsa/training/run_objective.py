"""The objective of a run, where its module and its data allow one."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from typing import Any

import torch

from tsa.batching.layout import Layout
from tsa.config.checking import stop_rule
from tsa.config.schema import Config
from tsa.errors import InputError
from tsa.integrations.lightning.callback import TSABatchCallback
from tsa.measure.footprint import bytes_per_sample, pass_is_light
from tsa.measure.rehearsal import rehearsal
from tsa.schedules import Step
from tsa.training.evaluation import Evaluation, Evaluator, witness_loss
from tsa.training.problem import Problem

# Wide enough for another device's rounding.
_WITNESS_TOLERANCE = 0.01


class RunObjective:
    """A kept recipe trains even if `training_step` cannot be given other batches. It has none then.

    It is made before the schedule starts, as it chooses the threads, which decide roundings.
    """

    def __init__(
        self,
        config: Config,
        problem: Problem,
        batch: TSABatchCallback,
        precision: str,
        keeps_recipe: bool,
    ) -> None:
        self._config, self._problem, self._batch = config, problem, batch
        self._subject, self._samples, self._precision = batch.subject, batch.samples, precision
        self._evaluator: Evaluator | None = None
        self._may_be_vast = getattr(problem.source, "may_be_vast", False)
        with self._traceless():
            self._obstacle = obstacle = self._find_obstacle() if keeps_recipe else None
            self._is_light = not obstacle and pass_is_light(self._sample_bytes, self._samples.size)
        if threads := config.device.threads or (1 if self._is_light else None):
            torch.set_num_threads(threads)
        if self._obstacle and config.stop.loss is not None:
            raise InputError(f"stop.loss needs the objective, which {self._obstacle} rules out.")
        if self._obstacle:
            warnings.warn(
                f"The objective is not computed, because of {self._obstacle}.", stacklevel=1
            )

    def start(
        self, saved: dict[str, Any], aside: Callable[[], AbstractContextManager[Any]]
    ) -> None:
        """`saved` is a checkpoint's `state`, if the run goes on from one."""
        if self._obstacle:
            return
        config, probe = self._config, self._batch.probe
        self._probe = probe
        test = self._problem.test_samples()

        @contextmanager
        def reading() -> Iterator[None]:
            with aside(), self._traceless():
                yield

        self._evaluator = Evaluator(
            config.eval, stop_rule(config), probe, test, self._is_light, self._may_be_vast, reading
        )
        self._evaluator.recent = saved.get("recent_objectives", [])
        before = saved.get("witness_loss")
        if before is None or saved["precision"] != self._precision:
            return
        now = self._witness_loss()
        if now is not None and not math.isclose(
            now, before, rel_tol=_WITNESS_TOLERANCE, abs_tol=1e-5
        ):
            raise InputError(
                "The model has changed since the run's checkpoint: with the same weights and "
                f"samples its loss was {before:.6g}, and is {now:.6g}. Put the old model back, or "
                "start a new run."
            )

    def after(self, step: Step, probes_before: int, clock: int) -> Evaluation:
        if self._evaluator is None:
            return Evaluation()
        return self._evaluator.after(step, probes_before, clock)

    def last(self, samples: int) -> Evaluation:
        return Evaluation() if self._evaluator is None else self._evaluator.last(samples)

    def state(self) -> dict[str, Any]:
        evaluator = self._evaluator
        return {
            "recent_objectives": evaluator.recent if evaluator else [],
            "witness_loss": self._witness_loss() if evaluator else None,
            "precision": self._precision,
        }

    @cached_property
    def _sample_bytes(self) -> int:
        return bytes_per_sample(self._subject, self._samples)

    def _witness_loss(self) -> float | None:
        with self._traceless():
            return witness_loss(self._probe)

    def _traceless(self) -> AbstractContextManager[Any]:
        """A user's `training_step` may count its calls, or gather its outputs in a list."""
        return rehearsal(self._subject) if self._problem.has_own_module else nullcontext()

    def _find_obstacle(self) -> str | None:
        if not self._problem.module.automatic_optimization:
            return "manual optimization"
        if not self._problem.can_be_read_apart:
            return "a train loader that cannot be read apart from training"
        try:
            with self._subject.undisturbed(evaluating=True):
                for chunk in self._samples.draw(2, "trial", Layout(micro_batch=2)):
                    self._subject.loss(self._subject.to_device(chunk.batch))
            _ = self._sample_bytes
        except Exception as error:
            if not self._problem.has_own_module:
                raise
            return f"a training_step that fails on other batches ({type(error).__name__}: {error})"
        return None

"""Validates off the clock and with no effect on training, and keeps the best weights."""

import math
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pytorch_lightning import LightningModule, Trainer

from tsa.config.checking import offer
from tsa.config.targets import higher_is_better
from tsa.errors import InputError
from tsa.integrations.lightning.base import Callback
from tsa.integrations.lightning.hooks import callbacks_of
from tsa.runs import layout
from tsa.seeds import derive_seed, kept_random_state, seed_globals
from tsa.training.checkpoints import RUN_STATE, load_checkpoint
from tsa.training.evaluation import LOG_SPACING, passes_mark
from tsa.training.monitor import RunMonitor
from tsa.training.own_datamodule import set_size
from tsa.training.scoring import Scorer
from tsa.training.trainer import after_all_hooks, is_a

# A large batch makes an epoch of a step or two, which takes less time than validating.
_EVERY_EPOCH_UNTIL, _LOG_LATER_SPACING = 100, math.log(1.03)
_VALIDATION_NAME = re.compile(r"(?<![a-z])(val|valid|validation|dev|eval)(?![a-z])", re.IGNORECASE)


class Validation(Callback):
    """Lightning decides when to validate, and this adds a validation after the last step.

    Attributes:
        scorer: A callback that must come before this one.
        best: The step, the monitored name and the value of best.ckpt.
    """

    def __init__(self, monitor: RunMonitor) -> None:
        self.monitor, self.config, self.problem = monitor, monitor.job.config, monitor.problem
        self.scorer = Scorer(self.problem, self.config.metrics)
        self.best: dict[str, Any] | None = None
        self._path = monitor.job.folder / layout.BEST_CHECKPOINT
        self._validated_step = 0
        # best.ckpt can be ahead of the resumed checkpoint, so patience keeps a separate record.
        self._record, self._name = -math.inf, ""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # A user's ModelCheckpoint would overwrite last.ckpt and best.ckpt.
        ours = self._path.parent.resolve()
        for saver in (each for each in callbacks_of(trainer) if is_a(each, "ModelCheckpoint")):
            if Path(saver.dirpath or ours).resolve() == ours:
                saver.dirpath = str(ours.parent / layout.OWN_CHECKPOINTS)

    def state_dict(self) -> dict[str, Any]:
        return {"record": self._record, "monitor": self._name}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._record, self._name = state_dict["record"], state_dict["monitor"]
        if self._path.exists():
            self.best = load_checkpoint(self._path)[RUN_STATE].get("best")

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.get(RUN_STATE, {})["best"] = self.best

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        config = self.config
        watchers: list[Any] = [*trainer.lr_scheduler_configs, *callbacks_of(trainer)]
        watchers = [each for each in watchers if isinstance(getattr(each, "monitor", None), str)]
        if "val" not in self.problem.splits:
            self._do_without(trainer, watchers)
            return
        # The default criterion is that of the user's ModelCheckpoint.
        name, mode = config.checkpoint.monitor, config.checkpoint.mode
        for watcher in watchers:
            if name is None and is_a(watcher, "ModelCheckpoint"):
                name, mode = watcher.monitor, mode or watcher.mode
        if (name := name or "val_loss") != self._name:
            self._name, self._record = name, -math.inf
        self._sign = (
            1 if (mode == "max" if mode else higher_is_better(name, config.metrics)) else -1
        )
        cadence_keys = config.trainer.keys() & {"val_check_interval", "check_val_every_n_epoch"}
        is_free = not (cadence_keys or config.stop.patience)
        self._may_skip = is_free and not (watchers or self.problem.has_user_module)
        if is_free and config.eval.every == "auto" and trainer.enable_validation:
            size = set_size(self.problem.loader("val")) or math.inf
            self.monitor.on_update.append(partial(self._extend_curve, size))
        loop = trainer.fit_loop.epoch_loop.val_loop
        vars(loop)["run"] = partial(self._validate, trainer, loop.run)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.monitor.is_finished:
            finish = partial(self._finish, trainer, _weights_version(pl_module))
            after_all_hooks(trainer, "on_train_end", finish)

    def results(self) -> dict[str, Any]:
        """Return the scores of the last weights, and the best validation."""
        is_current = self._validated_step == self.monitor.counters.steps
        scores = {k: x for k, x in self.scorer.scores.items() if is_current or k.startswith("test")}
        return {**dict.fromkeys(layout.SCORES), **scores, "best": self.best}

    def _extend_curve(self, val_size: float, trainer: Trainer) -> None:
        """Log `val_loss` as often as the objective, so that a report can tell when it was reached.

        This starts after `val_size` samples, which bounds its cost for a large validation set.
        """
        samples = self.monitor.counters.samples
        before = samples - self.monitor.counters.batch_size
        if samples >= val_size and passes_mark(before, samples, LOG_SPACING):
            with self.monitor.paused():
                self.scorer.log_validation_loss(trainer)

    def _finish(self, trainer: Trainer, version_before_hooks: int) -> None:
        if _weights_version(self.problem.module) != version_before_hooks:
            self.monitor.close_at_current_weights(trainer, self.monitor.stopped_by)
            self._validated_step = 0
        if trainer.enable_validation and self._validated_step != self.monitor.counters.steps:
            trainer.validating = True
            trainer.fit_loop.epoch_loop.val_loop.run()
            trainer.training = True

    def _validate(self, trainer: Trainer, run: Callable[[], Any]) -> Any:
        monitor, epoch, device = self.monitor, trainer.current_epoch, trainer.strategy.root_device
        if trainer.sanity_checking:
            with kept_random_state(device):
                return run()
        is_due = epoch < _EVERY_EPOCH_UNTIL or passes_mark(epoch, epoch + 1, _LOG_LATER_SPACING)
        if self._may_skip and not is_due and monitor.status is None:
            return []
        with monitor.paused(), kept_random_state(device):
            seed_globals(derive_seed(self.config.seed, "validation"), device)
            outputs = run()
            # Two validations within one update see the same weights, and count as one.
            if monitor.counters.steps != self._validated_step:
                self._validated_step = monitor.counters.steps
                self._compare_with_best(trainer)
        return outputs

    def _compare_with_best(self, trainer: Trainer) -> None:
        counters, values = self.monitor.counters, self.scorer.logged | self.scorer.scores
        name, patience = self._name, self.config.stop.patience
        if name not in values:
            if self.config.checkpoint.monitor or patience:
                advice = offer(name, values, "names") if values else "It logs nothing."
                raise InputError(f"Validation gives no {name} for checkpoint.monitor. {advice}")
            return
        # Ranks that log different values must still decide alike.
        value = trainer.strategy.broadcast(values[name])
        counters.validations_since_best += 1
        if self._sign * value > self._record:
            self._record, counters.validations_since_best = self._sign * value, 0
        best = self.best if self.best and self.best["monitor"] == name else None
        if self._sign * value > (self._sign * best["value"] if best else -math.inf):
            self.best = {"step": counters.steps, "monitor": name, "value": value}
            trainer.save_checkpoint(self._path, weights_only=False)
        if counters.validations_since_best >= (patience or math.inf):
            trainer.should_stop = True

    def _do_without(self, trainer: Trainer, watchers: list[Any]) -> None:
        """Turn validation off, and refuse whatever needs it."""
        trainer.limit_val_batches = 0
        advice = "Hold one out with data.val=0.1."
        if self.problem.has_user_datamodule:
            advice = f"Give {self.problem.source.title} a val_dataloader."
        if self.config.stop.patience or self.config.checkpoint.monitor:
            key = "stop.patience" if self.config.stop.patience else "checkpoint.monitor"
            raise InputError(f"{key} needs a validation set. {advice}")
        for watcher in watchers:
            if trainer.ckpt_path:
                # Up to 0.3.0 such a run monitored training samples, and it must still resume.
                watcher.strict = False
            elif _VALIDATION_NAME.search(watcher.monitor):
                raise InputError(f"Monitoring {watcher.monitor} needs a validation set. {advice}")
        if self.problem.has_user_module and self.scorer.has_step["val"]:
            message = "There is no validation set, so validation_step is not run."
            warnings.warn(f"{message} {advice}", stacklevel=1)


def _weights_version(module: LightningModule) -> int:
    """Return a number that rises with each in-place change of the weights."""
    return sum(weights._version for weights in module.parameters())

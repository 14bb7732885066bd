"""Validation in a run: off the clock, with no effect on training, and keeping the best weights."""

import math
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
from tsa.integrations.lightning.hooks import callbacks_of, defines
from tsa.runs import layout
from tsa.seeds import derive_seed, kept_random_state, seed_globals
from tsa.training.checkpoints import RUN_STATE, load_checkpoint
from tsa.training.evaluation import passes_mark
from tsa.training.metrics import HeldOutScores
from tsa.training.monitor import RunMonitor
from tsa.training.trainer import after_all_hooks, is_a

# A large batch makes an epoch of a step or two, which takes less time than validating.
_EVERY_EPOCH_UNTIL = 100
_LOG_LATER_SPACING = math.log(1.03)


class Validation(Callback):
    """Lightning decides when to validate. The last step is validated besides.

    Attributes:
        held_out: must come before this callback.
        best: the step, the monitored name and the value of best.ckpt.
    """

    def __init__(self, monitor: RunMonitor) -> None:
        self.monitor = monitor
        self.config, self.problem = monitor.job.config, monitor.problem
        self._has_own_step = self.problem.has_own_module and defines(
            self.problem.module, "validation_step"
        )
        self.held_out = HeldOutScores(self.problem, self.config.metrics)
        self.best: dict[str, Any] | None = None
        self._path = monitor.job.folder / layout.BEST_CHECKPOINT
        self._validated_step: int | None = None
        # best.ckpt can be ahead of the checkpoint that a run goes on from, so patience has its own.
        self._record, self._name = -math.inf, ""
        if not self.problem.has_validation and (
            self.config.stop.patience or self.config.checkpoint.monitor
        ):
            key = "stop.patience" if self.config.stop.patience else "checkpoint.monitor"
            raise InputError(f"{key} needs a validation set. {self._advice()}")

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # A user's ModelCheckpoint would write over last.ckpt and best.ckpt.
        ours = self._path.parent.resolve()
        for callback in callbacks_of(trainer):
            if (
                is_a(callback, "ModelCheckpoint")
                and Path(callback.dirpath or ours).resolve() == ours
            ):
                callback.dirpath = str(ours.parent / layout.OWN_CHECKPOINTS)

    def state_dict(self) -> dict[str, Any]:
        return {"record": self._record, "monitor": self._name}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._record, self._name = state_dict["record"], state_dict["monitor"]

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._path.exists():
            self.best = load_checkpoint(self._path)[RUN_STATE].get("best")

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.get(RUN_STATE, {})["best"] = self.best

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        watchers: list[Any] = [*trainer.lr_scheduler_configs, *callbacks_of(trainer)]
        watched = [w.monitor for w in watchers if isinstance(getattr(w, "monitor", None), str)]
        name, self._sign = self._criterion(trainer)
        if name != self._name:
            self._name, self._record = name, -math.inf
        self._may_skip = not (
            watched or self.problem.has_own_module or self.config.stop.patience
        ) and not {"val_check_interval", "check_val_every_n_epoch"} & set(self.config.trainer)
        if not self.problem.has_validation:
            self._do_without(trainer, watched)
        loop = trainer.fit_loop.epoch_loop.val_loop
        vars(loop)["run"] = partial(self._validate, trainer, loop.run)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.monitor.is_finished:
            finish = partial(self._finish, trainer, _weights_version(pl_module))
            after_all_hooks(trainer, "on_train_end", finish)

    def results(self) -> dict[str, Any]:
        """The scores of the last weights, and the best that there were."""
        is_current = self._validated_step == self.monitor.counters.steps
        scores = {
            k: v for k, v in self.held_out.scores.items() if is_current or k.startswith("test")
        }
        return {**dict.fromkeys(layout.SCORES), **scores, "best": self.best}

    def _finish(self, trainer: Trainer, version_before_hooks: int) -> None:
        if _weights_version(self.problem.module) != version_before_hooks:
            self.monitor.close_at_present_weights(trainer, self.monitor.stopped_by)
            self._validated_step = None
        if trainer.enable_validation and self._validated_step != self.monitor.counters.steps:
            trainer.validating = True
            trainer.fit_loop.epoch_loop.val_loop.run()
            trainer.training = True

    def _validate(self, trainer: Trainer, run: Callable[[], Any]) -> Any:
        if trainer.sanity_checking:
            with kept_random_state(trainer.strategy.root_device):
                return run()
        monitor, epoch = self.monitor, trainer.current_epoch
        is_due = epoch < _EVERY_EPOCH_UNTIL or passes_mark(epoch, epoch + 1, _LOG_LATER_SPACING)
        if self._may_skip and not is_due and monitor.status is None:
            return []
        with monitor.paused(), kept_random_state(trainer.strategy.root_device):
            seed_globals(derive_seed(self.config.seed, "validation"), trainer.strategy.root_device)
            outputs = run()
            # Two validations within one update see the same weights, and try no patience twice.
            if self.problem.has_validation and monitor.counters.steps not in (
                0,
                self._validated_step,
            ):
                self._validated_step = monitor.counters.steps
                self._judge(trainer)
        return outputs

    def _judge(self, trainer: Trainer) -> None:
        counters, values = self.monitor.counters, {**self.held_out.logged, **self.held_out.scores}
        if self._name not in values:
            if self.config.checkpoint.monitor or self.config.stop.patience:
                advice = offer(self._name, values, "names") if values else "It logs nothing."
                raise InputError(
                    f"Validation gives no {self._name} for checkpoint.monitor. {advice}"
                )
            return
        # Ranks that log values of their own must still decide alike.
        value = trainer.strategy.broadcast(values[self._name])
        counters.validations_since_best += 1
        if self._sign * value > self._record:
            self._record, counters.validations_since_best = self._sign * value, 0
        best = self.best if self.best and self.best["monitor"] == self._name else None
        if self._sign * value > (self._sign * best["value"] if best else -math.inf):
            self.best = {"step": counters.steps, "monitor": self._name, "value": value}
            trainer.save_checkpoint(self._path, weights_only=False)
        if counters.validations_since_best >= (self.config.stop.patience or math.inf):
            trainer.should_stop = True

    def _criterion(self, trainer: Trainer) -> tuple[str, int]:
        """The name to go by, and 1 if more of it is better. A ModelCheckpoint's is the default."""
        name, mode = self.config.checkpoint.monitor, self.config.checkpoint.mode
        for callback in callbacks_of(trainer):
            if name is None and is_a(callback, "ModelCheckpoint") and callback.monitor:
                name, mode = callback.monitor, mode or callback.mode
        name = name or "val_loss"
        rises = mode == "max" if mode else higher_is_better(name, self.config.metrics)
        return name, 1 if rises else -1

    def _do_without(self, trainer: Trainer, watched: list[str]) -> None:
        if watched and self._has_own_step:
            warnings.warn(
                f"There is no validation set, and {watched[0]} is watched, so validation_step is "
                f"given training samples. {self._advice()}",
                stacklevel=1,
            )
            return
        trainer.limit_val_batches = 0
        if self._has_own_step:
            warnings.warn(
                f"There is no validation set, so validation_step is not run. {self._advice()}",
                stacklevel=1,
            )

    def _advice(self) -> str:
        if self.problem.has_own_datamodule:
            return f"Give {self.problem.source.title} a val_dataloader."
        return "Hold one out with data.val=0.1."


def _weights_version(module: LightningModule) -> int:
    """It rises with each change in place."""
    return sum(weights._version for weights in module.parameters())

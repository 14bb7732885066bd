"""Unpadding under the Hugging Face Trainer, and whether a model's outputs go only to listed code.

TRL's SFT and DPO need no entry here: their head returns only the labels' scores, whoever calls it.
"""

import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any

from torch import nn
from transformers import Trainer, TrainerCallback

from tsa.replacing import replaced
from tsa.unpadding.guards import has_foreign_hook, home
from tsa.unpadding.handle import HeldUnpadding
from tsa.unpadding.listed import READ_BY_LISTED_CODE, model_called_by

# The code between the stock loss and the model, which hands the outputs on.
_WRAPPERS = re.compile(r"torch\.nn\.parallel\.distributed|peft\.|accelerate\.utils\.|deepspeed\.")
_SENTENCE_TRAINER = "sentence_transformers.base.trainer"
# Its modules and losses that read token embeddings only through the mask.
_SENTENCE_CODE = re.compile(
    r"torch\.nn\.(parallel\.distributed|modules\.)|accelerate\.utils\.|sentence_transformers\.("
    r"base\.model|base\.modules\.(transformer|normalize|dense)|sentence_transformer\.model"
    r"|sentence_transformer\.modules\.pooling|sentence_transformer\.losses\.(?!denoising))"
)


class _TrainerHold(HeldUnpadding):
    def __init__(self) -> None:
        super().__init__()
        self.undo = ExitStack()

    def release(self) -> None:
        self.undo.close()
        super().release()


class UnpaddingCallback(TrainerCallback):
    """Turn unpadding on when training begins. It needs no optimizer, so it serves DeepSpeed too."""

    def __init__(self, trainer: Any, turns_on: bool) -> None:
        self.held = _TrainerHold()
        self._trainer, self._turns_on = trainer, turns_on

    def on_train_begin(self, args: Any, *_: Any, **__: Any) -> None:
        trainer = self._trainer
        # Only the wrapper shows that the Trainer has compiled the model.
        model = trainer.model_wrapped if args.torch_compile else trainer.model
        self.held.hold([model], self._turns_on)
        if self.held.summary is not None and (found := _model_read_by_listed_code(trainer)):
            compute_loss = _declaring(trainer.compute_loss, *found)
            self.held.undo.enter_context(replaced(trainer, compute_loss=compute_loss))


def _model_read_by_listed_code(trainer: Any) -> tuple[nn.Module, list[nn.Module]] | None:
    """Return the transformers model, and the modules around it, if all its readers are listed."""
    roots = [trainer.model_wrapped]
    if getattr(trainer.compute_loss, "__func__", None) is Trainer.compute_loss:
        # Both take the labels from the model, which then cannot tell which positions they need.
        if trainer.compute_loss_func is not None or trainer.label_smoother is not None:
            return None
        listed = _WRAPPERS
    elif home(trainer.compute_loss) == _SENTENCE_TRAINER:
        roots += trainer.loss.values() if isinstance(trainer.loss, dict) else [trainer.loss]
        listed = _SENTENCE_CODE
    else:
        return None
    model = next(filter(None, map(model_called_by, trainer.model.modules())), None)
    if model is None or not all(isinstance(root, nn.Module) for root in roots):
        return None
    inside = set(model.modules())
    around = [module for root in roots for module in root.modules() if module not in inside]
    forwards = (vars(module).get("_original_forward", module.forward) for module in around)
    return (model, around) if all(listed.match(home(each)) for each in forwards) else None


def _declaring(compute_loss: Callable[..., Any], model: nn.Module, around: list[nn.Module]) -> Any:
    """Wrap `compute_loss` to declare, for each call that returns only the loss, who reads it."""

    @wraps(compute_loss)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        returns_outputs = any(args[2:3]) or kwargs.get("return_outputs")
        if not (returns_outputs or any(map(has_foreign_hook, around))):
            READ_BY_LISTED_CODE.add(model)
        try:
            return compute_loss(*args, **kwargs)
        finally:
            READ_BY_LISTED_CODE.discard(model)

    return wrapper

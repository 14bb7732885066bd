"""Unpadding under the Hugging Face Trainer."""

from typing import Any

from transformers import TrainerCallback

from tsa.unpadding.held import HeldUnpadding


class UnpaddingCallback(TrainerCallback):
    """Turn unpadding on when training begins. It needs no optimizer, so it serves DeepSpeed too."""

    def __init__(self, trainer: Any, turns_on: bool) -> None:
        self.held = HeldUnpadding()
        self._trainer, self._turns_on = trainer, turns_on

    def on_train_begin(self, args: Any, *_: Any, **__: Any) -> None:
        # Only the wrapper shows that the Trainer has compiled the model.
        model = self._trainer.model_wrapped if args.torch_compile else self._trainer.model
        self.held.hold([model], self._turns_on)

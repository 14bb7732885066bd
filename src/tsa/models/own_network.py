"""A user's plain nn.Module, or a Hugging Face or timm model, with a loss that fits the data."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from tsa.errors import InputError
from tsa.models.classifier import IGNORED, Classifier
from tsa.value_types import NonNegative

# With more than one sample, a network that mixes up the batch axis is caught.
TRIAL_SAMPLES = 3


class OwnNetwork(Classifier):
    """Trains `network` by cross-entropy, the logistic loss or the mean squared error.

    If the batches are dicts, `input_shape` is None, and `network(**batch)` returns its own `loss`.
    """

    def __init__(
        self,
        network: nn.Module,
        input_shape: tuple[int, ...] | None = None,
        num_classes: int | None = None,
        l2: NonNegative = 0.0,
        target_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(num_classes, target_shape, l2)
        self.network, self.num_classes, self.title = network, num_classes, type(network).__name__
        # `from_pretrained` returns a model in evaluation mode, which Lightning would keep.
        if hasattr(network, "from_pretrained") and not network.training:
            network.train()
        if not any(weights.requires_grad for weights in network.parameters()):
            raise InputError(f"The model {self.title} has no parameter to train.")
        if input_shape is None:
            self.regresses = False
            return
        shape = self._output_shape(tuple(input_shape))
        self.binary = num_classes == 2 and shape in ((), (1,))
        # A language model's vocabulary is often padded beyond its tokenizer's.
        if target_shape and num_classes and shape and shape[-1] > num_classes:
            num_classes = shape[-1]
        if not (self.regresses or self.binary) and shape != (*target_shape, num_classes):
            raise InputError(
                f"The data has {num_classes} classes, but {self.title} returns outputs of shape "
                f"{shape} for each sample. Give its last layer {num_classes} outputs, by "
                "num_labels in transformers or num_classes in timm."
            )

    def forward(self, inputs: Tensor) -> Tensor:
        outputs = self.network(inputs)
        return getattr(outputs, "logits", outputs)

    def mean_loss(self, batch: Any) -> Tensor:
        if not isinstance(batch, Mapping):
            return super().mean_loss(batch)
        return self.metrics(batch)["loss"]

    def metrics(self, batch: Any) -> dict[str, Tensor]:
        if not isinstance(batch, Mapping):
            return super().metrics(batch)
        outputs, labels = self.network(**batch), batch.get("labels", torch.empty(0, 0))
        if getattr(outputs, "loss", None) is None:
            raise InputError(f"{self.title} returns no loss. Give the batches `labels`.")
        if labels.dim() > 1 or labels.is_floating_point():
            return {"loss": outputs.loss}
        is_right = outputs.logits.argmax(-1) == labels
        return {"loss": outputs.loss, "accuracy": is_right.float().mean()}

    def terms(self, batch: Any) -> int:
        if not isinstance(batch, Mapping):
            return super().terms(batch)
        labels = batch.get("labels")
        return len(next(iter(batch.values()))) if labels is None else int((labels != IGNORED).sum())

    @torch.no_grad()
    def _output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return one sample's output shape from a trial on zeros, which also sizes lazy layers."""
        modes, failures = {module: module.training for module in self.modules()}, []
        self.eval()
        # The data's dtype is not known here, and an embedding takes integers.
        for dtype in (torch.float32, torch.int64):
            try:
                outputs = self(torch.zeros(TRIAL_SAMPLES, *input_shape, dtype=dtype))
                break
            except Exception as error:
                failures.append(error)
        else:
            causes = " ".join(dict.fromkeys(map(str, failures)))
            raise InputError(
                f"The model {self.title} does not accept samples of shape {input_shape}: {causes}"
            ) from failures[0]
        for module, training in modes.items():
            module.training = training
        if not isinstance(outputs, Tensor) or outputs.shape[:1] != (TRIAL_SAMPLES,):
            got = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
            raise InputError(
                f"{self.title} must return a tensor, or `logits`, with a row for each sample, but "
                f"for {TRIAL_SAMPLES} samples it returned {got}."
            )
        return tuple(outputs.shape[1:])

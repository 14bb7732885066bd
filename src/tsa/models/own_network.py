"""A user's plain nn.Module, given a loss."""

import torch
from torch import Tensor, nn

from tsa.errors import InputError
from tsa.models.classifier import Classifier
from tsa.models.size_checks import check_size

# More than one, so that a network that mixes up the batch axis is caught.
TRIAL_SAMPLES = 3


class OwnNetwork(Classifier):
    """Trains `network` by the loss that its outputs and the data's targets call for.

    An output for each class means cross-entropy, and one output for two classes the logistic loss.
    Data with no classes means the mean squared error.
    """

    def __init__(
        self,
        network: nn.Module,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        l2: float = 0.0,
        target_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(l2)
        self.network = network
        self.num_classes = num_classes
        self.title = type(network).__name__
        shape = self._output_shape(tuple(input_shape))
        self.binary = num_classes == 2 and shape in ((), (1,))
        self.regresses = num_classes is None
        if not (self.regresses or self.binary) and shape != (*target_shape, num_classes):
            raise InputError(
                f"The data has {num_classes} classes, but {self.title} gives outputs of shape "
                f"{shape} for each sample. Give its last layer {num_classes} outputs."
            )
        if not any(weights.requires_grad for weights in network.parameters()):
            raise InputError(f"The model {self.title} has no parameter to train.")
        check_size(self.title, sum(weights.numel() for weights in network.parameters()))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    def _output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Of one sample. The trial also gives lazy layers their weights."""
        modes = {module: module.training for module in self.network.modules()}
        self.network.eval()
        try:
            outputs = self._trial(torch.zeros(TRIAL_SAMPLES, *input_shape))
        finally:
            for module, training in modes.items():
                module.training = training
        if not isinstance(outputs, Tensor) or outputs.shape[:1] != (TRIAL_SAMPLES,):
            got = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
            raise InputError(
                f"{self.title} must return one tensor with a row for each sample, but for "
                f"{TRIAL_SAMPLES} samples it returned {got}."
            )
        return tuple(outputs.shape[1:])

    @torch.no_grad()
    def _trial(self, inputs: Tensor) -> object:
        failures = []
        # The data's dtype is not known here, and an embedding takes whole numbers.
        for dtype in (torch.float32, torch.int64):
            try:
                return self.network(inputs.to(dtype))
            except Exception as error:
                failures.append(error)
        raise InputError(
            f"The model {self.title} does not accept this data's samples, of shape "
            f"{tuple(inputs.shape[1:])}: {failures[0]}"
        ) from failures[0]

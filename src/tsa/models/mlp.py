"""A fully connected network."""

import math
from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from tsa.models.classifier import Classifier, flat
from tsa.models.size_checks import check_size, output_count


class MLP(Classifier):
    """Linear layers of the `hidden` widths, each with a ReLU, and one that gives the outputs."""

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        hidden: Sequence[int] = (128,),
        l2: float = 0.0,
        target_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(l2)
        self.regresses = num_classes is None
        widths = [math.prod(input_shape), *hidden, output_count(num_classes, target_shape)]
        check_size("mlp", sum((before + 1) * after for before, after in pairwise(widths)))
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))

    def forward(self, inputs: Tensor) -> Tensor:
        first, *others = self.layers
        outputs = first(flat(inputs))
        for layer in others:
            outputs = layer(outputs.relu())
        return outputs

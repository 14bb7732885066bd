"""A fully connected network."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

from pydantic import Field
from torch import Tensor, nn

from tsa.models.classifier import Classifier, check_size, flat
from tsa.value_types import Count, NonNegative


class MLP(Classifier):
    """Linear layers of the `hidden` widths, each with a ReLU, and an output layer."""

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        hidden: Annotated[Sequence[Count], Field(max_length=1000)] = (128,),
        l2: NonNegative = 0.0,
        target_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(num_classes, target_shape, l2)
        widths = [math.prod(input_shape), *hidden, self.num_outputs]
        check_size("mlp", sum((before + 1) * after for before, after in pairwise(widths)))
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))

    def forward(self, inputs: Tensor) -> Tensor:
        first, *others = self.layers
        outputs = first(flat(inputs))
        for layer in others:
            outputs = layer(outputs.relu())
        return outputs

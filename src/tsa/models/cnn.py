"""The paper's convolutional network."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from tsa.models.classifier import Classifier, check_images, check_size
from tsa.value_types import Count, NonNegative

# Of a side shorter than this, two unpadded convolutions and two poolings leave nothing.
LEAST_UNPADDED_SIDE = 10


class CNN(Classifier):
    """Two 3×3 convolutions, each with ReLU and 2×2 max-pooling; a linear layer.

    Only images with a side under 10 pixels are padded. `batch_norm` follows each convolution.
    """

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        l2: NonNegative = 0.0,
        filters: Annotated[Sequence[Count], Field(min_length=2, max_length=2)] = (25, 50),
        batch_norm: bool = False,
        target_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(num_classes, target_shape, l2)
        check_images("cnn", input_shape, least_side=4)
        channels, *sides = input_shape
        padding = int(min(sides) < LEAST_UNPADDED_SIDE)
        trim = 2 - 2 * padding
        height, width = (((side - trim) // 2 - trim) // 2 for side in sides)
        # Pooling drops an odd last row and column, so the pixels that only feed those are cut off
        # first: of 28×28, the outputs depend on 26×26.
        self.seen = sides if padding else [4 * height + 6, 4 * width + 6]
        first, second = filters
        features = second * height * width
        check_size("cnn", 9 * first * (channels + second) + features * self.num_outputs)
        # BatchNorm would cancel a bias.
        self.conv1 = nn.Conv2d(channels, first, 3, padding=padding, bias=not batch_norm)
        self.conv2 = nn.Conv2d(first, second, 3, padding=padding, bias=not batch_norm)
        self.linear = nn.Linear(features, self.num_outputs)
        self.norm1, self.norm2 = (nn.BatchNorm2d(n) if batch_norm else None for n in filters)

    def forward(self, inputs: Tensor) -> Tensor:
        # Channels-last is faster. `contiguous` fails under vmap, and skips images of one channel.
        pixels = inputs[:, :, : self.seen[0], : self.seen[1]].permute(0, 2, 3, 1)
        maps = pixels.reshape(-1).view(pixels.shape).permute(0, 3, 1, 2)
        for convolution, norm in ((self.conv1, self.norm1), (self.conv2, self.norm2)):
            maps = convolution(maps) if norm is None else norm(convolution(maps))
            # ReLU commutes with the maximum, and has a quarter of the values to visit after it.
            maps = functional.max_pool2d(maps, 2).relu()
        return self.linear(maps.flatten(1))

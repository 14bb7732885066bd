"""The paper's convolutional network."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional

from tsa.models.classifier import Classifier
from tsa.models.size_checks import check_size, image_shape, output_count

# Of a shorter side, two unpadded convolutions and two poolings leave nothing.
LEAST_UNPADDED_SIDE = 10


class CNN(Classifier):
    """Two 3×3 convolutions, each with ReLU and 2×2 max-pooling; a linear layer.

    Only images with a side under 10 pixels are padded. `batch_norm` follows each convolution.
    """

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        sparse: bool = False,
        l2: float = 0.0,
        filters: Sequence[int] = (25, 50),
        batch_norm: bool = False,
        target_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(l2)
        self.regresses = num_classes is None
        classes = output_count(num_classes, target_shape)
        channels, *sides = image_shape("cnn", input_shape, sparse, least_side=4)
        padding = int(min(sides) < LEAST_UNPADDED_SIDE)
        trim = 2 - 2 * padding
        height, width = (((side - trim) // 2 - trim) // 2 for side in sides)
        # Pooling drops an odd last row and column, so the pixels that only feed those are cut off
        # first: of 28×28, the outputs depend on 26×26.
        self.seen = sides if padding else [4 * height + 6, 4 * width + 6]
        first, second = filters
        features = second * height * width
        check_size(
            "cnn", (9 * channels + 1) * first + (9 * first + 1) * second + (features + 1) * classes
        )
        # BatchNorm would take a bias away again.
        self.conv1 = nn.Conv2d(channels, first, 3, padding=padding, bias=not batch_norm)
        self.conv2 = nn.Conv2d(first, second, 3, padding=padding, bias=not batch_norm)
        self.linear = nn.Linear(features, classes)
        self.norm1, self.norm2 = (nn.BatchNorm2d(n) if batch_norm else None for n in filters)

    def forward(self, inputs: Tensor) -> Tensor:
        maps = _channels_last(inputs[:, :, : self.seen[0], : self.seen[1]])
        for convolution, norm in ((self.conv1, self.norm1), (self.conv2, self.norm2)):
            maps = convolution(maps) if norm is None else norm(convolution(maps))
            # ReLU commutes with the maximum, and after it has a quarter of the values to visit.
            maps = functional.max_pool2d(maps, 2).relu()
        return self.linear(maps.flatten(1))


def _channels_last(images: Tensor) -> Tensor:
    """The layout in which convolution and pooling are quickest.

    `contiguous(memory_format=...)` fails under vmap, and leaves images of one channel as they are.
    """
    count, channels, height, width = images.shape
    pixels = images.permute(0, 2, 3, 1).reshape(-1)
    return pixels.view(count, height, width, channels).permute(0, 3, 1, 2)

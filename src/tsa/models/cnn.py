"""The paper's convolutional network."""

from torch import Tensor, nn
from torch.nn import functional

from tsa.models.classifier import Classifier
from tsa.models.size_checks import check_size, class_count, image_shape

# Of a shorter side, two unpadded convolutions and two poolings leave nothing.
LEAST_UNPADDED_SIDE = 10


class CNN(Classifier):
    """3×3 convolutions of 25 and 50 filters, each with ReLU and 2×2 max-pooling; a linear layer.

    Only images with a side under 10 pixels are padded.
    """

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        sparse: bool = False,
        l2: float = 0.0,
    ) -> None:
        super().__init__(l2)
        classes = class_count("cnn", num_classes)
        channels, *sides = image_shape("cnn", input_shape, sparse, least_side=4)
        padding = int(min(sides) < LEAST_UNPADDED_SIDE)
        trim = 2 - 2 * padding
        height, width = (((side - trim) // 2 - trim) // 2 for side in sides)
        # Pooling drops an odd last row and column, so the pixels that only feed those are cut off
        # first: of 28×28, the outputs depend on 26×26.
        self.seen = sides if padding else [4 * height + 6, 4 * width + 6]
        features = 50 * height * width
        check_size("cnn", (9 * channels + 1) * 25 + (9 * 25 + 1) * 50 + (features + 1) * classes)
        self.conv1 = nn.Conv2d(channels, 25, 3, padding=padding)
        self.conv2 = nn.Conv2d(25, 50, 3, padding=padding)
        self.linear = nn.Linear(features, classes)

    def forward(self, inputs: Tensor) -> Tensor:
        maps = _channels_last(inputs[:, :, : self.seen[0], : self.seen[1]])
        for convolution in (self.conv1, self.conv2):
            # ReLU commutes with the maximum, and after it has a quarter of the values to visit.
            maps = functional.max_pool2d(convolution(maps), 2).relu()
        return self.linear(maps.flatten(1))


def _channels_last(images: Tensor) -> Tensor:
    """The layout in which convolution and pooling are quickest.

    `contiguous(memory_format=...)` fails under vmap, and leaves images of one channel as they are.
    """
    count, channels, height, width = images.shape
    pixels = images.permute(0, 2, 3, 1).reshape(-1)
    return pixels.view(count, height, width, channels).permute(0, 3, 1, 2)

"""torchvision's ResNet-18, with new weights."""

from functools import partial
from typing import Literal

from torch import Tensor, nn
from torchvision.models import resnet18

from tsa.models.classifier import Classifier, check_images
from tsa.value_types import NonNegative

NORMS = {"batch": nn.BatchNorm2d, "group": partial(nn.GroupNorm, 32)}


class ResNet18(Classifier):
    """ResNet-18 for images of any size and any number of channels.

    With `norm="group"` a sample's loss does not depend on the others in its batch, so batches of
    one, micro-batches and per-sample gradients are all exact.
    """

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        norm: Literal["batch", "group"] = "batch",
        l2: NonNegative = 0.0,
        target_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(num_classes, target_shape, l2)
        check_images("resnet18", input_shape, least_side=1)
        self.network = resnet18(num_classes=self.num_outputs, norm_layer=NORMS[norm])
        if (channels := input_shape[0]) != 3:
            self.network.conv1 = nn.Conv2d(channels, 64, 7, stride=2, padding=3, bias=False)
            nn.init.kaiming_normal_(self.network.conv1.weight, mode="fan_out", nonlinearity="relu")

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

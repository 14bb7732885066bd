"""torchvision's ResNet-18, with new weights."""

from functools import partial

from torch import Tensor, nn

from tsa.errors import InputError
from tsa.models.classifier import Classifier
from tsa.models.size_checks import check_size, image_shape, output_count

NORMS = {"batch": nn.BatchNorm2d, "group": partial(nn.GroupNorm, 32)}
# Those between the first convolution and the linear layer.
BODY_PARAMETERS = 11_167_104


class ResNet18(Classifier):
    """For images of any size and any number of channels.

    With `norm="group"` a sample's loss does not depend on the others in its batch, so batches of
    one, micro-batches and per-sample gradients are all exact.
    """

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        sparse: bool = False,
        norm: str = "batch",
        l2: float = 0.0,
        target_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(l2)
        self.regresses = num_classes is None
        classes = output_count(num_classes, target_shape)
        channels, _, _ = image_shape("resnet18", input_shape, sparse, least_side=1)
        if norm not in NORMS:
            raise InputError(f"model.norm must be one of {', '.join(NORMS)}, not {norm!r}.")
        check_size("resnet18", 64 * 7 * 7 * channels + BODY_PARAMETERS + 513 * classes)
        from torchvision.models import resnet18

        self.network = resnet18(num_classes=classes, norm_layer=NORMS[norm])
        if channels != 3:
            self.network.conv1 = nn.Conv2d(channels, 64, 7, stride=2, padding=3, bias=False)
            nn.init.kaiming_normal_(self.network.conv1.weight, mode="fan_out", nonlinearity="relu")

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

"""Whether a model fits its data. Each check comes before any weight is allocated."""

import math

from tsa.errors import InputError
from tsa.limits import MAX_PARAMETERS


def output_count(num_classes: int | None, target_shape: tuple[int, ...]) -> int:
    """An output for each class, or in a regression for each number of the target."""
    return math.prod(target_shape) if num_classes is None else num_classes


def image_shape(
    model: str, input_shape: tuple[int, ...], sparse: bool, least_side: int
) -> tuple[int, int, int]:
    """The channels, height and width of the images, which the data must consist of."""
    if sparse or len(input_shape) != 3:
        raise InputError(
            f"The model {model} needs images of shape (channels, height, width), and this data has "
            f"{'sparse ' if sparse else ''}samples of shape {tuple(input_shape)}. "
            "Use model=logistic or model=mlp."
        )
    channels, height, width = input_shape
    if min(height, width) < least_side:
        raise InputError(
            f"The model {model} needs images of at least {least_side}×{least_side}, and these are "
            f"{height}×{width}. Use larger images, or model=logistic or model=mlp."
        )
    return channels, height, width


def check_size(model: str, parameters: int) -> None:
    """Refuse a model of more parameters than the limit."""
    if parameters > MAX_PARAMETERS:
        raise InputError(
            f"The model {model} would have {parameters:,} parameters on this data, over the limit "
            f"of {MAX_PARAMETERS:,}. Use a smaller model, or fewer features or classes."
        )

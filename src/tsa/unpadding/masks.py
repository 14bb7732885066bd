"""The ways in which a call's arguments may tell its padding. The gradient decides among them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

IGNORED_LABEL = -100
# Shares of the positions: to be tried as padding, and to be called so without a gradient's word.
_LEAST_SHARE, _LIKELY_SHARE = 0.03, 0.15
_NEVER_PADDING = ("token_type_ids", "position_ids")
# A longer list is taken for data, such as strings, and is not searched.
_MOST_ITEMS = 32


class Mask(NamedTuple):
    """The padding is the run of `fill` at that side of each sample of an argument.

    Attributes:
        call: the module that is given the argument, and which of its calls it is.
        axis: of the positions.
        is_transposed: whether the layer has the argument's two axes in the other order.
    """

    call: str
    argument: str
    fill: int
    side: str
    axis: int
    is_transposed: bool

    def padding(self, values: np.ndarray) -> np.ndarray:
        """With the axes in the layer's order."""
        is_fill = np.moveaxis(values == self.fill, self.axis, 1)
        found = np.zeros_like(is_fill)
        if self.side != "left":
            found |= np.logical_and.accumulate(is_fill[:, ::-1], 1)[:, ::-1]
        if self.side != "right":
            # The last position of left padding stays, as it may predict the first token.
            found[:, :-1] |= np.logical_and.accumulate(is_fill, 1)[:, 1:]
        found = np.moveaxis(found, 1, self.axis)
        return found.T if self.is_transposed else found

    def is_likely(self, padding: np.ndarray) -> bool:
        """A model may well read positions whose label is ignored, or that repeat by chance."""
        is_large = self.fill != IGNORED_LABEL and padding.mean() >= _LIKELY_SHARE
        return bool(is_large or "attention_mask" in self.argument)


def tensors_in(value: Any, path: str = "") -> Iterator[tuple[str, Tensor]]:
    """Those that have a value or a vector for each position, by their place in the arguments."""
    parts: Any = ()
    if isinstance(value, Tensor):
        is_plain = type(value) is Tensor and value.layout == torch.strided and not value.is_nested
        if is_plain and value.dim() > 1 and value.numel() and not path.endswith(_NEVER_PADDING):
            yield path, value
    elif isinstance(value, Mapping):
        parts = value.items()
    elif isinstance(value, list | tuple) and len(value) <= _MOST_ITEMS:
        parts = enumerate(value)
    elif is_dataclass(value):
        parts = ((field.name, getattr(value, field.name, None)) for field in fields(value))
    for key, part in parts:
        yield from tensors_in(part, f"{path}.{key}")


def as_table(tensor: Tensor, has_features: bool) -> Tensor | None:
    """Tokens, labels or a mask as whole numbers in two dimensions. Features are 0 or not."""
    if tensor.dim() > 3 and tensor.shape[1:-1] != (1, 1):
        return None
    if not (tensor.is_floating_point() or tensor.is_complex()):
        return tensor.flatten(0, -2).clone()
    if tensor.dim() == 3 and tensor.shape[1] > 1:
        return tensor.any(2) if has_features else None
    return tensor.flatten(0, -2) != 0


def on_host(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """For one wait on the device."""
    if not tensors:
        return []
    flat = torch.cat([each.reshape(-1).to(tensors[0].device, torch.int64) for each in tensors])
    parts = np.split(flat.numpy(force=True), np.cumsum([each.numel() for each in tensors])[:-1])
    return [part.reshape(each.shape) for part, each in zip(parts, tensors, strict=True)]


def candidates(
    tables: Mapping[tuple[str, str], np.ndarray], has_target: bool
) -> dict[Mask, np.ndarray]:
    """Each mask that finds some padding, with that padding. The outermost call's come first.

    Args:
        has_target: whether the labels are a sequence of their own, as an encoder-decoder's are.
    """
    found = {}
    for (call, argument), values in tables.items():
        is_named = "attention_mask" in argument
        fills = [0] if is_named else np.unique(np.concatenate(_repeated_at_edges(values))).tolist()
        sides = ("right", "left", "both")
        for options in product(fills[:8], sides, (1,) if is_named else (1, 0), (False, True)):
            mask = Mask(call, argument, *options)
            if _LEAST_SHARE <= (padding := mask.padding(values)).mean() < 1:
                found[mask] = padding
    # transformers' own name for the mask rules out columns that only look padded.
    named = {
        (m.call, padding.size) for m, padding in found.items() if "attention_mask" in m.argument
    }
    return {
        mask: padding
        for mask, padding in found.items()
        if "attention_mask" in mask.argument
        or (has_target and mask.argument.endswith(("labels", "decoder_input_ids")))
        or (mask.call, padding.size) not in named
    }


def _repeated_at_edges(values: np.ndarray) -> list[np.ndarray]:
    """The values that some sample begins or ends with three times over, along either axis."""
    edges = [edge for each in (values, values.T) for edge in (each[:, :3], each[:, -3:])]
    return [edge[(edge == edge[:, :1]).all(1), 0] for edge in edges if edge.shape[1] == 3] or [
        values[:0, 0]
    ]

"""What unpadding knows of layers: which are linear or checkpointed, and torch's attention."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode


def is_linear(module: nn.Module) -> bool:
    kind = type(module)
    is_gpt2s = (kind.__name__, kind.__module__) == ("Conv1D", "transformers.pytorch_utils")
    return is_gpt2s or isinstance(module, nn.Linear)


def takes_rows(module: nn.Module) -> bool:
    """Whether a linear layer is known to ignore the leading shape, and no other hook sees it."""
    homes = ("torch.nn.modules.linear", "transformers.pytorch_utils", "bitsandbytes.nn.modules")
    is_alone = len(module._forward_pre_hooks) == len(module._forward_hooks) == 1
    return is_alone and type(module).__module__ in homes and "forward" not in vars(module)


def may_be_checkpointed(module: nn.Module) -> bool:
    """By transformers' flag, or by the hooks on saved tensors that torch's `checkpoint` sets."""
    flags = (getattr(module, f"{name}_checkpointing", None) for name in ("gradient", "activation"))
    return any(flags) or _has_saved_tensors_hooks()


def _has_saved_tensors_hooks() -> bool:
    # torch's public interface tells only by refusing to disable them.
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


class AttentionLinears(TorchFunctionMode):
    """`nn.MultiheadAttention` calls no linear module. Inside, its function calls `linear`."""

    def __init__(self, linear: Callable[..., Tensor]) -> None:
        super().__init__()
        self._linear = linear

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is functional.multi_head_attention_forward:
            names = {**vars(functional), "linear": self._linear, "has_torch_function": _never}
            for name in ("multi_head_attention_forward", "_in_projection_packed", "_in_projection"):
                own = names[name]
                names[name] = FunctionType(own.__code__, names, name, own.__defaults__)
            func = names[func.__name__]
        return func(*args, **(kwargs or {}))


def _never(_: Any) -> bool:
    return False

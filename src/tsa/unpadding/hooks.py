"""How we get into a model: hooks that copies of it do not have, and into torch's attention."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

_REGISTRIES = (
    "_forward_pre_hooks",
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks",
    "_forward_hooks_always_called",
)


class Hooks:
    """The last hook before a module's `forward`, and the first one after it, even on an error."""

    def __init__(self, module: nn.Module, before: Any, after: Any) -> None:
        self._handles = [
            module.register_forward_pre_hook(before, with_kwargs=True),
            module.register_forward_hook(after, prepend=True, always_call=True),
        ]
        self._registries = [getattr(module, name) for name in _REGISTRIES]
        ours = {handle.id for handle in self._handles}
        for registry in self._registries:
            # `pickle` and `copy` look for this on the instance.
            registry.__reduce_ex__ = partial(_reduced_without, ours, registry)

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()
        for registry in self._registries:
            vars(registry).pop("__reduce_ex__", None)


def _reduced_without(ours: set[int], registry: dict[int, Any], _protocol: int) -> Any:
    return OrderedDict, (), None, None, iter([x for x in registry.items() if x[0] not in ours])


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
    top_hooks = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    flags = (getattr(module, f"{name}_checkpointing", None) for name in ("gradient", "activation"))
    return any(flags) or bool(top_hooks and top_hooks(False))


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

"""When unpadding must be off, and what it knows of any module."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

# Where the hooks come from that neither change nor keep what a layer gives for padding.
_HOOKS = re.compile(
    r"tsa\.|torch\.(distributed\.fsdp|utils\.module_tracker)|peft\.(peft_model|utils\.other)"
    r"|transformers\.(modeling_utils|utils\.output_capturing)"
)
# Not a ContextVar, since a GPU's backward pass runs in another thread.
_PAUSES: list[None] = []


@contextmanager
def paused() -> Iterator[None]:
    """Turn all unpadding off inside the block."""
    _PAUSES.append(None)
    try:
        yield
    finally:
        _PAUSES.pop()


def is_off() -> bool:
    """Return True while paused, or under a compiler or transform, which needs fixed shapes."""
    return bool(
        torch.compiler.is_compiling()
        or _PAUSES
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or (torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing())
    )


def home(function: Any) -> str:
    """Return the Python module of a function's code, which `functools.wraps` does not disguise."""
    return getattr(getattr(function, "func", function), "__globals__", {}).get("__name__", "")


def has_foreign_hook(module: nn.Module | None = None) -> bool:
    """Return True if `module`, or by default the whole process, has a hook that is not listed."""
    owner, prefix = (nn.modules.module, "_global") if module is None else (module, "")
    kinds = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
    hooks = (hook for kind in kinds for hook in getattr(owner, prefix + kind).values())
    return any(not _HOOKS.match(home(hook)) for hook in hooks)


def features(module: Any) -> tuple[int, int]:
    """Return the inputs and outputs of a linear layer or of torch's attention, or else zeros."""
    for names in (("in_features", "out_features"), ("nx", "nf"), ("kdim", "embed_dim")):
        if all(isinstance(vars(module).get(name), int) for name in names):
            return getattr(module, names[0]), getattr(module, names[1])
    return 0, 0

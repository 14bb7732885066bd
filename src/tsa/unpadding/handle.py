"""`unpad`, which hooks the two levels into a model."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import nn

from tsa.errors import InputError
from tsa.hidden_hooks import HiddenHooks
from tsa.unpadding.backward import AttentionLinears, BackwardLevel, is_plain_linear, least_rows
from tsa.unpadding.forward import ForwardLevel, model_called_by, too_small
from tsa.unpadding.guards import features
from tsa.unpadding.summary import UnpaddingSummary

_HANDLES: "WeakKeyDictionary[nn.Module, Unpadding]" = WeakKeyDictionary()


def unpad(model: nn.Module, skip_forward: bool | None = None) -> "Unpadding":
    """Skip the padding in the training passes of `model`, and return the handle.

    A model of which any part is unpadded already gives the same handle again.

    Args:
        model: any module. Its class, `state_dict`, copies and evaluation stay as they are.
        skip_forward: True declares that your code masks the padded positions of a transformers
            model's outputs. False keeps to the backward pass. None skips padding in the forward
            pass only where nothing can read it.
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"unpad takes a torch.nn.Module, not a {type(model).__name__}.")
    if not isinstance(skip_forward, bool | None):
        raise InputError(f"skip_forward must be True, False or None, not {skip_forward!r}.")
    handle = Unpadding.of(model) or Unpadding(model)
    if skip_forward is not None:
        handle._forward.skip_forward = skip_forward
    return handle


class Unpadding:
    """What `unpad` returns. The model keeps it alive, so you need not."""

    def __init__(self, model: nn.Module) -> None:
        self._backward, self._forward = BackwardLevel(), ForwardLevel()
        self._hooks: list[HiddenHooks] = []
        self._layer_hooks: WeakKeyDictionary[nn.Module, HiddenHooks] = WeakKeyDictionary()
        self._attention = AttentionLinears(self._backward)
        self._hook_layers(model)
        # Narrow layers never gain, but the largest shows the summary whether there is padding.
        linears = filter(is_plain_linear, model.modules())
        if not self._layer_hooks and (
            largest := max(linears, key=lambda x: math.prod(features(x)), default=None)
        ):
            self._hooks.append(HiddenHooks(largest, None, self._backward.after_linear))
        for module in model.modules():
            _HANDLES[module] = self
            if model_called_by(module):
                self._hooks.append(HiddenHooks(module, self._forward.before, self._forward.after))
            if any(isinstance(x, nn.TransformerEncoderLayer) for x in [*module.modules()][1:]):
                self._hooks.append(HiddenHooks(module, self._clear_fast_path, self._hook_layers))

    @staticmethod
    def of(model: nn.Module) -> "Unpadding | None":
        """Return the handle that holds any part of `model`."""
        return next((_HANDLES[each] for each in model.modules() if each in _HANDLES), None)

    @property
    def summary(self) -> UnpaddingSummary:
        """What has been skipped so far, or why nothing has."""
        forward, backward = self._forward, self._backward
        padding = forward.padded / forward.positions if forward.positions else backward.padding
        level, tally, reason = "forward", forward.tally, None
        if not tally.skipped:
            level, tally, reason = "backward", backward.tally, forward.reason
        if not (padding and tally.skipped):
            narrow = "the layers are too small, or the padding too little, for skipping to pay"
            small = too_small(backward.least_rows) if backward.least_rows < math.inf else narrow
            return UnpaddingSummary(padding, reason=(reason or small) if padding else None)
        skipped, saved = tally.skipped / tally.work, max(tally.saved / tally.seconds, 0.0)
        return UnpaddingSummary(padding, min(skipped / padding, 1.0), skipped, reason, level, saved)

    def remove(self) -> None:
        """Leave the model as it was."""
        for module in [module for module, handle in _HANDLES.items() if handle is self]:
            del _HANDLES[module]
        self._forward.close()
        self._attention.close()
        for hooks in (*self._hooks, *self._layer_hooks.values()):
            hooks.remove()

    def state_dict(self) -> dict[str, Any]:
        """Return an empty dict: nothing is learned, so a run resumes exactly without any state."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Accept and ignore the state of any release."""

    def _hook_layers(self, root: nn.Module, *call: Any) -> None:
        for module in () if call and not _is_evaluating(root) else root.modules():
            if module in self._layer_hooks or least_rows(*_shape(module)) == math.inf:
                continue
            if isinstance(module, nn.MultiheadAttention):
                before, after = self._attention.before, self._attention.close
                self._layer_hooks[module] = HiddenHooks(module, before, after)
            elif is_plain_linear(module):
                self._layer_hooks[module] = HiddenHooks(module, None, self._backward.after_linear)

    def _clear_fast_path(self, root: nn.Module, *_: Any) -> None:
        """Unhook the layers for one evaluation, as torch's encoder layers are slower with hooks."""
        for module in (
            set(self._layer_hooks).intersection(root.modules()) if _is_evaluating(root) else ()
        ):
            self._layer_hooks.pop(module).remove()


def _is_evaluating(module: nn.Module) -> bool:
    return not (torch.compiler.is_compiling() or module.training or torch.is_grad_enabled())


def _shape(module: Any) -> tuple[int, int]:
    return (
        (module.embed_dim,) * 2 if isinstance(module, nn.MultiheadAttention) else features(module)
    )

"""`unpad`, which hooks the two levels into a model, and a trainer's hold on it."""

import math
from functools import partial
from statistics import median_low
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, WeakValueDictionary

import torch
from torch import nn

from tsa.errors import InputError
from tsa.hidden_hooks import HiddenHooks
from tsa.unpadding.backward import AttentionLinears, BackwardLevel, is_plain_linear, least_rows
from tsa.unpadding.forward import ForwardLevel
from tsa.unpadding.guards import features
from tsa.unpadding.listed import model_called_by
from tsa.unpadding.summary import UnpaddingSummary, too_small

HANDLES: "WeakSet[Unpadding]" = WeakSet()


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
        self._backward, self._forward = BackwardLevel(self), ForwardLevel()
        # By id, since the hash of a module such as a torchmetrics Metric changes with its state.
        self._modules = WeakValueDictionary({id(module): module for module in model.modules()})
        HANDLES.add(self)
        self._hooks: list[HiddenHooks] = []
        self._layer_hooks: WeakKeyDictionary[nn.Module, HiddenHooks] = WeakKeyDictionary()
        self._attention = AttentionLinears(self._backward)
        self._hook_layers(model)
        # Narrow layers never gain, but the widest shows the summary whether there is padding.
        widest = max(filter(is_plain_linear, model.modules()), key=features, default=None)
        if widest and not self._layer_hooks:
            self._hooks.append(HiddenHooks(widest, None, self._backward.after_linear))
        for module in model.modules():
            if model_called_by(module):
                self._hooks.append(HiddenHooks(module, self._forward.before, self._forward.after))
            if any(isinstance(x, nn.TransformerEncoderLayer) for x in [*module.modules()][1:]):
                off, on = partial(self._switch, False), partial(self._switch, True)
                self._hooks.append(HiddenHooks(module, off, on))

    @staticmethod
    def of(model: nn.Module) -> "Unpadding | None":
        """Return the handle that holds any part of `model`."""
        parts = {id(module) for module in model.modules()}
        return next((handle for handle in HANDLES if not parts.isdisjoint(handle._modules)), None)

    @property
    def summary(self) -> UnpaddingSummary:
        """What has been skipped so far, or why nothing has."""
        forward, backward = self._forward, self._backward
        # A few rows may lack a gradient without any padding: a text's last token has no label.
        zeros = median_low(each * (each >= 0.1) for each in backward.zero_fractions or [0.0])
        padding = forward.tally["padded"] / forward.tally["rows"] if forward.tally else zeros
        level, tally, reason = "forward", forward.tally, None
        if not tally["skipped"]:
            level, tally, reason = "backward", backward.tally, forward.reason
        if not (padding and tally["skipped"]):
            reason = reason or too_small(backward.least_rows)
            return UnpaddingSummary(padding, reason=reason if padding else None)
        skipped, saved = tally["skipped"] / tally["work"], max(tally["saved"] / tally["seconds"], 0)
        return UnpaddingSummary(padding, min(skipped / padding, 1.0), skipped, reason, level, saved)

    def remove(self) -> None:
        """Leave the model as it was."""
        HANDLES.discard(self)
        self._forward.close()
        self._attention.close()
        for hooks in (*self._hooks, *self._layer_hooks.values()):
            hooks.remove()

    def state_dict(self) -> dict[str, Any]:
        """Return an empty dict: nothing is learned, so a run resumes exactly without any state."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Accept and ignore the state of any release."""

    def _hook_layers(self, root: nn.Module) -> None:
        attention = self._attention.before, self._attention.close
        for module in set(root.modules()).difference(self._layer_hooks):
            is_wide = least_rows(*features(module)) < math.inf
            if is_wide and isinstance(module, nn.MultiheadAttention):
                self._layer_hooks[module] = HiddenHooks(module, *attention)
            elif is_wide and is_plain_linear(module):
                self._layer_hooks[module] = HiddenHooks(module, None, self._backward.after_linear)

    def _switch(self, is_on: bool, root: nn.Module, *_: Any) -> None:
        """Unhook the layers for one evaluation: a hook keeps torch's encoder off its fast path."""
        if torch.compiler.is_compiling() or root.training or torch.is_grad_enabled():
            return
        if is_on:
            return self._hook_layers(root)
        for module in set(self._layer_hooks).intersection(root.modules()):
            self._layer_hooks.pop(module).remove()


class HeldUnpadding:
    """A trainer's hold. It removes only what it turned on, but reports the user's `unpad` too."""

    def __init__(self) -> None:
        self._handles: list[Unpadding] = []
        self._made: list[Unpadding] = []

    def hold(self, models: list[nn.Module], turns_on: bool) -> None:
        self.release()
        if turns_on:
            self._made = [unpad(model) for model in models if Unpadding.of(model) is None]
        self._handles = [handle for model in models if (handle := Unpadding.of(model))]

    def release(self) -> None:
        while self._made:
            self._made.pop().remove()

    @property
    def summary(self) -> UnpaddingSummary | None:
        """That of the model that gained most, or None if unpadding is off."""
        summaries = (handle.summary for handle in self._handles)
        return max(summaries, key=lambda each: (each.skipped, each.padding), default=None)

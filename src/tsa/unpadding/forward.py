"""The forward level: inside a listed model, linear layers get only the positions that are needed.

Attention, norms and dropout keep the user's shapes, so they draw the user's random numbers.
"""

import inspect
import math
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from tsa.hidden_hooks import HiddenHooks
from tsa.unpadding import listed
from tsa.unpadding.guards import features, is_off
from tsa.unpadding.summary import PRICES, too_small

_CHECKPOINT = "_gradient_checkpointing_func"


class ForwardLevel:
    """The hooks of the transformers models inside a model, and what they have counted."""

    def __init__(self) -> None:
        self.skip_forward: bool | None = None
        self.reason: str | None = None
        self.tally: Any = Counter()
        self._sizes: Any = WeakKeyDictionary()
        self._caller: Any = None
        self._undo = ExitStack()

    def before(self, module: nn.Module, args: Any, kwargs: dict[str, Any]) -> Any:
        if is_off() or hasattr(module, "_is_replica"):
            return None
        if self._caller not in (None, module) and id(module) in map(id, self._caller.modules()):
            return None
        # A KeyboardInterrupt leaves a pass open.
        self.close()
        self._caller, model = module, listed.model_called_by(module)
        names = inspect.signature(model.forward).parameters if args else ()
        inputs = dict(zip(names, args, strict=False)) | kwargs
        if args and isinstance(args[0], Mapping):
            inputs = {name: x for name, x in args[0].items() if getattr(x, "ndim", 0) > 1}
        inputs = {name: value for name, value in inputs.items() if value is not None}
        if not module.training or (is_needed := self._needed(model, inputs)) is None:
            return None
        _Pass(model, is_needed).hook(model, self._undo)
        if kwargs.get("labels") is not None and listed.returns_only_scores(model, inputs):
            return args, kwargs | _hook_head(model, inputs, self._undo)
        return None

    def after(self, module: nn.Module, *_: Any) -> None:
        if not torch.compiler.is_compiling() and module is self._caller:
            self.close()

    def close(self) -> None:
        self._caller = None
        self._undo.close()

    def _needed(self, model: Any, inputs: dict[str, Any]) -> Tensor | None:
        """Count and price the batch. Return the positions to compute, or None to stand aside."""
        mask = inputs.get("attention_mask")
        if type(mask) is not Tensor or mask.dim() != 2 or mask.device.type not in PRICES:
            return None
        if model not in self._sizes:
            # A layer makes three products, or two if the model is mostly frozen, as under LoRA.
            products = 2 + next(model.parameters()).requires_grad
            self._sizes[model] = [(*features(x), products) for x in listed.linear_layers(model)]
        sizes, prices, rows = self._sizes[model], PRICES[mask.device.type], mask.numel()
        work, outputs = sum(i * o * n for i, o, n in sizes), sum(o for _, o, _ in sizes)
        padded, seconds = rows - int(mask.count_nonzero()), prices.seconds(rows, work, outputs)
        self.tally.update(rows=rows, padded=padded, work=rows * work, seconds=seconds)
        if not padded or self.skip_forward is False:
            return None
        # The activations, about a third of the time outside the linear layers, are skipped too.
        gain = prices.seconds(padded, work, outputs / 3) - 2 * rows * outputs * prices.copy
        if gain <= (overhead := 2 * len(sizes) * prices.overhead):
            self.reason = too_small(rows * overhead / gain if gain > 0 else math.inf)
        elif reason := listed.obstacle(self._caller, model, inputs, bool(self.skip_forward)):
            self.reason = reason
        else:
            is_needed = listed.needed(model, inputs, mask != 0)
            cut = int((~is_needed).sum())
            self.tally.update(skipped=cut * work, saved=gain * cut / padded - overhead)
            return is_needed
        return None


class _Pass:
    """The positions of one forward pass, and the hooks that gather and scatter them."""

    def __init__(self, model: nn.Module, is_needed: Tensor) -> None:
        self._layers, self._shape = listed.linear_layers(model), is_needed.shape
        self._index = is_needed.flatten().nonzero()[:, 0]
        self._last: dict[tuple[str, Tensor], Tensor] = {}

    def hook(self, root: nn.Module, undo: ExitStack, is_rerun: bool = False) -> None:
        undo.callback(self._last.clear)
        for module in root.modules():
            if not is_rerun and (checkpoint := vars(module).get(_CHECKPOINT)):
                undo.callback(setattr, module, _CHECKPOINT, checkpoint)
                setattr(module, _CHECKPOINT, partial(self._checkpoint, module, checkpoint))
            if (name := self._layers.get(module)) is not None:
                parent = name.rpartition(".")[0]
                after = self._gather if listed.WIDENING.search(name) else self._scatter
                _hook(module, undo, partial(self._gather_once, parent), after)
                # LoRA's dropout must see the padded shape to draw the user's numbers.
                for dropout in (x for x in module.modules() if isinstance(x, nn.Dropout)):
                    _hook(dropout, undo, self._scatter, self._gather)

    def _checkpoint(self, layer: nn.Module, checkpoint: Any, function: Any, *args: Any) -> Any:
        """Checkpoint a layer so that its second run, in the backward pass, has these hooks too."""

        def run(*args: Any) -> Any:
            with ExitStack() as undo:
                self.hook(layer, undo, is_rerun=True)
                return function(*args)

        return checkpoint(run, *args)

    def _gather(self, values: Tensor) -> Tensor:
        """Return the needed rows. Rows that are gathered already, and chunks, pass through."""
        is_padded = values.shape[:-1] == self._shape
        return values.flatten(0, 1).index_select(0, self._index) if is_padded else values

    def _gather_once(self, parent: str, values: Tensor) -> Tensor:
        """Gather, and let the query, the key and the value share one copy."""
        if values.dim() > 2 and (parent, values) not in self._last:
            self._last.clear()
            self._last[parent, values] = self._gather(values)
        return self._last.get((parent, values), values)

    def _scatter(self, rows: Tensor) -> Tensor:
        if rows.dim() != 2:
            return rows
        padded = rows.new_zeros(self._shape.numel(), rows.size(1))
        return padded.index_put_((self._index,), rows).unflatten(0, self._shape)


def _hook_head(model: Any, inputs: dict[str, Any], undo: ExitStack) -> dict[str, Tensor]:
    """Give the head and the loss the labelled positions as one sequence. Return its labels."""
    targets = listed.targets(model, inputs)
    is_kept, end = targets != -100, None if "shift_labels" in inputs else -1
    # A batch with no label still needs a row, for its loss to have a gradient.
    is_kept[0, 0] = True

    def gather(output: Any) -> None:
        output.last_hidden_state = output.last_hidden_state[is_kept][None]

    def scatter(output: Any) -> None:
        for name in [name for name, scores in output.items() if scores.dim()]:
            padded = output[name].new_zeros(is_kept.shape).masked_scatter(is_kept, output[name])
            output[name] = padded[:, :end]

    _hook(model.base_model, undo, None, gather)
    if inputs.get("fused_lm_head"):
        _hook(model, undo, None, scatter)
    names = ["labels", "shift_labels"] if model.config.model_type in listed.DECODERS else ["labels"]
    return dict.fromkeys(names, targets[is_kept][None])


def _hook(module: nn.Module, undo: ExitStack, before: Any, after: Any) -> None:
    """Apply `before` to a module's input and `after` to its output, until `undo` closes."""
    hooks = HiddenHooks(
        module,
        before and (lambda _, args, kwargs: ((before(args[0]), *args[1:]), kwargs)),
        lambda _, _args, output: None if output is None else after(output),
        prepend=before is None,
    )
    undo.callback(hooks.remove)

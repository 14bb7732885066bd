"""The forward level: inside a listed model, linear layers get only the positions that are needed.

Each layer's input is gathered and its output scattered, but for the inside of a feed-forward block.
Attention, norms and dropout keep the user's shapes, so they draw the user's random numbers.
"""

import inspect
import re
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cache, partial
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor, nn

from tsa.hidden_hooks import HiddenHooks
from tsa.unpadding import listed
from tsa.unpadding.guards import features, is_off
from tsa.unpadding.summary import CPU, PRICES, Prices, Tally

# The models whose outputs go to listed code just now, which reads no padding and no logits.
READ_BY_LISTED_CODE: "WeakSet[nn.Module]" = WeakSet()
# The first layers of a feed-forward block. Only an activation lies between them and its last.
_WIDENING = re.compile(r"\.(gate_proj|up_proj|c_fc|dense_h_to_4h|intermediate\.dense|lin1|ffn)$")
_CHECKPOINT = "_gradient_checkpointing_func"


def model_called_by(module: Any) -> Any:
    """Return the transformers model that a call of `module` runs, or None."""
    # sentence-transformers calls its model's `forward` directly, past any hook.
    is_wrapper = type(module).__module__ == "sentence_transformers.base.modules.transformer"
    model = module.model if is_wrapper else module._modules.get("_orig_mod", module)
    return model if listed.library_class(model) else None


class ForwardLevel:
    """The hooks of the transformers models inside a model, and what they have counted."""

    def __init__(self) -> None:
        self.skip_forward: bool | None = None
        self.reason: str | None = None
        self.tally, self.positions, self.padded = Tally(), 0, 0
        self._sizes: WeakKeyDictionary[nn.Module, _Sizes] = WeakKeyDictionary()
        self._caller: nn.Module | None = None
        self._undo = ExitStack()

    def before(self, module: nn.Module, args: Any, kwargs: dict[str, Any]) -> Any:
        if is_off() or hasattr(module, "_is_replica"):
            return None
        if self._caller not in (None, module) and module in self._caller.modules():
            return None
        # A KeyboardInterrupt leaves a pass open.
        self.close()
        self._caller, model = module, model_called_by(module)
        inputs = dict(zip(_parameters(type(model)), args, strict=False)) | kwargs
        if model is not module and args and isinstance(args[0], Mapping):
            inputs = {
                name: value for name, value in args[0].items() if getattr(value, "ndim", 0) > 1
            }
        inputs = {name: value for name, value in inputs.items() if value is not None}
        if not module.training or (is_needed := self._needed(model, inputs)) is None:
            return None
        labels = _Pass(model, is_needed, self._undo).hook_head(inputs, "labels" in kwargs)
        return args, kwargs | labels

    def after(self, module: nn.Module, *_: Any) -> None:
        if not torch.compiler.is_compiling() and module is self._caller:
            self.close()

    def close(self) -> None:
        self._caller = None
        self._undo.close()

    def _needed(self, model: Any, inputs: dict[str, Any]) -> Tensor | None:
        """Count the batch, and return the positions to compute, or None to stand aside."""
        mask = inputs.get("attention_mask")
        if type(mask) is not Tensor or mask.dim() != 2 or mask.device.type not in PRICES:
            return None
        sizes = self._sizes.get(model) or self._sizes.setdefault(model, _Sizes(model))
        rows, real, prices = mask.numel(), int(mask.count_nonzero()), PRICES[mask.device.type]
        self.positions, self.padded = self.positions + rows, self.padded + rows - real
        self.tally.work += rows * sizes.multiply_adds
        self.tally.seconds += sizes.seconds(prices, rows)
        if real == rows or self.skip_forward is False:
            return None
        if reason := sizes.why_not(prices, rows, real) or self._why_not(model, inputs):
            self.reason = reason
            return None
        is_needed = listed.needed(model, inputs, mask != 0)
        kept = int(is_needed.sum())
        self.tally.skipped += (rows - kept) * sizes.multiply_adds
        self.tally.saved += sizes.seconds(prices, rows) - sizes.seconds(prices, rows, kept)
        return is_needed

    def _why_not(self, model: Any, inputs: dict[str, Any]) -> str | None:
        if hasattr(self._caller, "_orig_mod"):
            return "the model is compiled, and each new count of tokens would compile it again"
        if listed.head_of(model) is None:
            return f"{type(model).__name__} is not a listed architecture"
        if part := listed.foreign_part(model, inputs):
            return f"{part} could read the padding"
        if self.skip_forward or model in READ_BY_LISTED_CODE:
            return None
        advice = "your code could read the outputs there. If it masks them, use tsa.unpad(model, "
        return f"{advice}skip_forward=True)" if listed.has_position_axis(model, inputs) else None


class _Sizes:
    """What a model's linear layers compute for one position, in both passes."""

    def __init__(self, model: Any) -> None:
        self.layers = self.multiply_adds = self.outputs = 0
        for layer in _layers(model):
            ins, outs = features(layer)
            self.layers, self.outputs = self.layers + 1, self.outputs + outs
            self.multiply_adds += (2 + layer.weight.requires_grad) * ins * outs

    def seconds(self, prices: Prices, rows: int, kept: int | None = None) -> float:
        """Return the time for `rows` positions, of which the forward level computes `kept`."""
        launches = self.layers * (prices.launch + (0 if kept is None else 2 * prices.overhead))
        products, rest = prices.multiply_add * self.multiply_adds, prices.output * self.outputs
        arithmetic = rows * (products + rest)
        if kept is not None:
            # The activations, about a third of the rest, are skipped too.
            arithmetic += 2 * rows * prices.copy * self.outputs - (rows - kept) * (
                products + rest / 3
            )
        # A GPU computes while the next kernels are launched, so it gains nothing until it is full.
        return launches + arithmetic if prices is CPU else max(launches, arithmetic)

    def why_not(self, prices: Prices, rows: int, real: int) -> str | None:
        def pays(times: int) -> bool:
            before = self.seconds(prices, times * rows)
            return self.seconds(prices, times * rows, times * real) < 0.97 * before

        if not pays(1024):
            return "the layers are too small, or the padding too little, for skipping to pay"
        times = next(2**power for power in range(11) if pays(2**power))
        return None if times == 1 else too_small(times * rows)


def too_small(tokens: float) -> str:
    return f"the batches are too small. Skipping would pay at about {tokens:,.0f} tokens a batch"


class _Positions:
    """Some positions of a padded batch."""

    def __init__(self, is_kept: Tensor) -> None:
        self.shape, self.index = is_kept.shape, is_kept.flatten().nonzero()[:, 0]

    def gather(self, padded: Tensor) -> Tensor:
        return padded.flatten(0, 1).index_select(0, self.index.to(padded.device))

    def scatter(self, rows: Tensor) -> Tensor:
        padded = rows.new_zeros(self.shape.numel(), *rows.shape[1:])
        return padded.index_put_((self.index.to(rows.device),), rows).unflatten(0, self.shape)


class _Pass(_Positions):
    """The hooks of one forward pass. They return when checkpointing runs a layer again."""

    def __init__(self, model: Any, is_needed: Tensor, undo: ExitStack) -> None:
        super().__init__(is_needed)
        self._model, self._undo, self._layers = model, undo, _layers(model)
        self._hooked: set[nn.Module] = set()
        self._last: dict[tuple[str, Tensor], Tensor] = {}
        self._hook(model, undo)
        for layer in model.modules():
            if checkpoint := vars(layer).get(_CHECKPOINT):
                undo.callback(setattr, layer, _CHECKPOINT, checkpoint)
                setattr(layer, _CHECKPOINT, partial(self._checkpoint, layer, checkpoint))

    def hook_head(self, inputs: dict[str, Any], may_replace: bool) -> dict[str, Tensor]:
        """If no logits are read, give the head only the labelled positions. Return their labels."""
        model, targets = self._model, listed.targets(self._model, inputs)
        is_fused = listed.is_fused(model, inputs)
        is_dict = inputs.get("return_dict", True) and model.config.return_dict
        if targets is None or not (may_replace and is_dict and listed.head_of(model) == "tokens"):
            return {}
        if not (is_fused or model in READ_BY_LISTED_CODE):
            return {}
        is_labelled = targets != -100
        # A batch with no label still needs a row, for its loss to have a gradient.
        is_labelled[0, 0] = True
        positions, end = _Positions(is_labelled), None if "shift_labels" in inputs else -1

        def gather(_: Any, _args: Any, output: Any) -> None:
            if output is not None:
                output.last_hidden_state = positions.gather(output.last_hidden_state)[None]

        def scatter(_: Any, _args: Any, output: Any) -> None:
            for name, value in [*output.items()] if is_fused and output is not None else []:
                output[name] = positions.scatter(value[0])[:, :end] if value.dim() else value

        self._undo.callback(HiddenHooks(model.base_model, None, gather).remove)
        self._undo.callback(HiddenHooks(model, None, scatter).remove)
        labels, is_causal = (
            positions.gather(targets)[None],
            model.config.model_type in listed.DECODERS,
        )
        return {"labels": labels} | ({"shift_labels": labels} if is_causal else {})

    def _hook(self, root: nn.Module, undo: ExitStack) -> None:
        for layer in (self._layers.keys() - self._hooked).intersection(root.modules()):
            hooks = [HiddenHooks(layer, self._gather_input, self._scatter_output, prepend=False)]
            # LoRA's dropout must see the padded shape to draw the user's numbers.
            dropouts = (part for part in layer.modules() if isinstance(part, nn.Dropout))
            hooks += [HiddenHooks(x, self._scatter_input, self._gather_output) for x in dropouts]
            self._hooked.add(layer)
            undo.callback(self._hooked.remove, layer)
            for each in hooks:
                undo.callback(each.remove)
        undo.callback(self._last.clear)

    def _checkpoint(self, layer: nn.Module, checkpoint: Any, function: Any, *args: Any) -> Any:
        def run(*args: Any) -> Any:
            with ExitStack() as undo:
                self._hook(layer, undo)
                return function(*args)

        return checkpoint(run, *args)

    def _gather_input(self, layer: nn.Module, args: Any, kwargs: Any) -> Any:
        # Rows that are gathered already pass through, and so do chunks of the positions.
        if args[0].shape[:-1] != self.shape:
            return None
        # Query, key and value share one copy.
        if (key := (self._layers[layer].rpartition(".")[0], args[0])) not in self._last:
            self._last.clear()
            self._last[key] = self.gather(args[0])
        return (self._last[key], *args[1:]), kwargs

    def _scatter_output(self, layer: nn.Module, _args: Any, output: Any) -> Any:
        is_kept = output is None or output.dim() != 2 or _WIDENING.search(self._layers[layer])
        return None if is_kept else self.scatter(output)

    def _scatter_input(self, _: nn.Module, args: Any, kwargs: Any) -> Any:
        return ((self.scatter(args[0]),), kwargs) if args[0].dim() == 2 else None

    def _gather_output(self, _: nn.Module, _args: Any, output: Any) -> Any:
        return None if output is None or output.shape[:-1] != self.shape else self.gather(output)


def _layers(model: Any) -> dict[Any, str]:
    """Return the layers that skip positions, with their names."""
    layers = {layer: name for name, layer in listed.linear_layers(model)}
    if listed.head_of(model) == "tokens" and not model.config.is_encoder_decoder:
        layers[model.get_output_embeddings()] = "head"
    return layers


@cache
def _parameters(kind: Any) -> list[str]:
    return list(inspect.signature(kind.forward).parameters)[1:]

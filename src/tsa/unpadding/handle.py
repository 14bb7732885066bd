"""`unpad`, and the hooks that lead a model's calls through its forward passes.

A first pass runs padded, and shows at which linear layers no gradient reaches the padding. From
then on those layers get only the real positions, and give a `Packed`, which carries them through
norms, activations and residuals until something, such as attention, needs the padded tensor.
"""

import math
import weakref
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from tsa.errors import InputError
from tsa.hidden_hooks import HiddenHooks
from tsa.unpadding import operations  # noqa: F401 (it gives `Packed` its handlers)
from tsa.unpadding.forward_pass import ForwardPass
from tsa.unpadding.layers import AttentionLinears, is_linear, may_be_checkpointed, takes_rows
from tsa.unpadding.masks import tensors_in
from tsa.unpadding.packed import Packed, as_stored, pack, plain, positions_of
from tsa.unpadding.plan import Call
from tsa.unpadding.planner import Planner
from tsa.unpadding.summary import UnpaddingSummary

_COMPILED = "the model is compiled, and each new count of real positions would compile it again"
_CAPACITY = "the experts have a capacity, so the padding decides which tokens they drop"
_HANDLES: "weakref.WeakSet[Unpadding]" = weakref.WeakSet()
_IS_PAUSED = ContextVar("is_paused", default=False)


def unpad(model: nn.Module) -> "Unpadding":
    """From now on, training passes of `model` skip their padding, where that keeps the gradient.

    Its class, `state_dict`, copies, evaluation and generation stay as they were. A model of which
    any part is unpadded already gives the same `Unpadding` again.
    """
    if not isinstance(model, nn.Module):
        raise InputError(
            f"unpad takes a torch.nn.Module, not a {type(model).__name__}. Give it the model "
            "that you train."
        )
    return Unpadding.of(model) or Unpadding(model)


@contextmanager
def paused() -> Iterator[None]:
    """Inside, no pass is unpadded, observed or counted."""
    token = _IS_PAUSED.set(True)
    try:
        yield
    finally:
        _IS_PAUSED.reset(token)


class Unpadding:
    """What `unpad` returns. The model keeps it alive, so you need not."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._names = {
            module: name or type(model).__name__ for name, module in model.named_modules()
        }
        configs = (getattr(module, "config", None) for module in self._names)
        self._planner = Planner(any(getattr(c, "is_encoder_decoder", False) for c in configs))
        self._blocks = set(_blocks(model))
        self._layers = {
            m for m in self._names if is_linear(m) or isinstance(m, nn.MultiheadAttention)
        }
        self._hooks: dict[nn.Module, HiddenHooks] = {}
        # The blocks that have begun a pass, and those that only ever run inside one.
        self._outermost: set[nn.Module] = {model}
        self._inner: set[nn.Module] = set()
        self._opener: Any = None
        self._pass: ForwardPass | None = None
        self._finishers: dict[nn.Module, Callable[[Any], Any]] = {}
        self._is_compiled = self._is_idle = False
        _HANDLES.add(self)
        self._attach(is_idle=True)

    @staticmethod
    def of(model: nn.Module) -> "Unpadding | None":
        """The one that holds any part of `model`."""
        return next((h for h in _HANDLES if any(m in h._names for m in model.modules())), None)

    @property
    def summary(self) -> UnpaddingSummary:
        """What has been skipped so far, or why nothing has."""
        self._check_model()
        return self._planner.summary()

    def remove(self) -> None:
        """Leave the model as it was."""
        _HANDLES.discard(self)
        self._hook(set())

    def state_dict(self) -> dict[str, Any]:
        """What this process has learned. With it, a resumed run repeats bit for bit."""
        return self._planner.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._planner.load_state_dict(state)

    @contextmanager
    def forward_pass(self, batch: Any) -> Iterator[None]:
        """Makes one pass of the calls inside, for a step that keeps the mask from its modules."""
        if self._opener is not None or self not in _HANDLES or _is_off():
            yield
            return
        self._open(self, self._model, batch, is_training=True)
        try:
            yield
        finally:
            self._close()

    # Hooks

    def _attach(self, is_idle: bool) -> None:
        """While nothing is unpadded or observed, only the outermost modules have hooks."""
        self._is_idle = is_idle
        blocks = self._blocks - (self._inner - self._outermost if is_idle else set())
        self._hook(blocks | {self._model} | (set() if is_idle else self._layers))

    def _hook(self, modules: set[nn.Module]) -> None:
        for module in self._hooks.keys() - modules:
            self._hooks.pop(module).remove()
        for module in modules - self._hooks.keys():
            self._hooks[module] = HiddenHooks(module, self._before, self._after)

    def _before(self, module: nn.Module, args: Any, kwargs: Any) -> Any:
        if torch.compiler.is_compiling():
            self._is_compiled = True
            return None
        # DataParallel's replicas share the hooks, and are not known by name.
        if module not in self._names or _is_off():
            return None
        is_recomputed = torch._C._current_graph_task_id() != -1
        # A pass that a KeyboardInterrupt has cut short is still open.
        if self._opener in (None, module) and module in self._blocks and not is_recomputed:
            self._open(module, module, (args, kwargs), self._model.training)
            return None
        if isinstance(module, nn.MultiheadAttention):
            return self._before_attention(module)
        if module not in self._layers:
            return self._before_block(module, args, kwargs)
        if not (args and isinstance(args[0], Tensor)):
            return None
        weight = module._parameters.get("weight")
        first, self._finishers[module] = self._linear(
            self._names[module], args[0], takes_rows(module), weight
        )
        return (first, *args[1:]), kwargs

    def _after(self, module: nn.Module, _args: Any, output: Any) -> Any:
        if torch.compiler.is_compiling():
            return None
        if finish := self._finishers.pop(module, None):
            output = finish(output)
        if module is self._opener:
            is_unpadded = self._pass is not None and self._pass.plan
            self._close()
            return _plain_outputs(output) if is_unpadded else None
        # Another hook may keep the output, and ask for its gradient later.
        is_seen = len(module._forward_hooks) > 1 and module not in self._layers
        return _plain_outputs(output) if is_seen else output

    def _before_block(self, module: nn.Module, args: Any, kwargs: Any) -> Any:
        if self._pass is not None and torch._C._current_graph_task_id() == -1:
            key = self._pass.note_call(self._names[module], None).key
            self._pass.read_arguments(key, (args, kwargs), is_outermost=False)
        if args and type(args[0]) is Packed and may_be_checkpointed(module):
            # An input that is offloaded comes back as an ordinary tensor, and must take one path.
            return (plain(args[0]), *args[1:]), kwargs
        return None

    def _before_attention(self, module: nn.Module) -> None:
        numbers = count()

        def linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
            name = f"{self._names[module]}#{next(numbers)}"
            inputs, finish = self._linear(name, inputs, True, weight)
            return finish(functional.linear(inputs, weight, bias))

        def finish(output: Any) -> Any:
            mode.close()
            return output

        if self._pass is not None or torch._C._current_graph_task_id() != -1:
            mode, self._finishers[module] = ExitStack(), finish
            mode.enter_context(AttentionLinears(linear))

    def _linear(
        self, name: str, inputs: Tensor, as_rows: bool, weight: Tensor | None
    ) -> tuple[Tensor, Callable[[Any], Any]]:
        """What a linear layer is given in place of `inputs`, and what to do with its output."""
        found = self._recomputed(name)
        with as_stored():
            shape = inputs.shape if inputs.layout == torch.strided and not inputs.is_nested else ()
            if found is None and self._pass is not None and shape:
                found = self._pass, self._pass.linear_call(name, inputs)
        if found is None or not shape:
            return inputs, lambda output: output
        own, call = found
        positions = call.positions
        if positions is not None and positions.count * shape[-1] != math.prod(shape):
            positions = None
        if positions is not None:
            positions.layer = name.partition("#")[0]

        def finish(output: Any) -> Any:
            if not isinstance(output, Tensor):
                return output
            if own.is_observed and output.shape[:-1] == shape[:-1]:
                own.observe(call, shape[-1], output, weight is None or weight.requires_grad)
            if positions is not None and as_rows:
                return pack(output.flatten(0, -2), positions, shape[:-1])
            return output

        if positions is None or (positions_of(inputs) is positions and not as_rows):
            return inputs, finish
        rows = own.rows(inputs, positions)
        return rows if as_rows else pack(rows, positions, shape[:-1]), finish

    def _recomputed(self, name: str) -> tuple[ForwardPass, Call] | None:
        """Under activation checkpointing, a layer must take the path of its own forward pass."""
        if (node := torch._C._current_autograd_node()) is None:
            return None
        own = next(
            (p for p in reversed(self._planner.passes) if p.start <= node._sequence_nr()), None
        )
        call = own and own.recomputed(name, node)
        return (own, call) if own and call else None

    # Passes

    def _open(self, opener: Any, module: nn.Module, arguments: Any, is_training: bool) -> None:
        self._opener, self._pass = opener, None
        if not is_training:
            # torch's encoder layers leave their fast path if they find a hook.
            layers = (m for m in module.modules() if isinstance(m, nn.TransformerEncoderLayer))
            self._hook(self._hooks.keys() - ({m for x in layers for m in x.modules()} - {module}))
            return
        name = self._names[module]
        own = self._planner.begin(" ".join([name, *sorted(p for p, _ in tensors_in(arguments))]))
        if own.is_observed or self._is_compiled:
            self._check_model()
        if self._planner.is_stopped:
            own.plan, own.is_observed = None, False
        if own.is_observed:
            self._outermost.add(module)
            self._inner.update(module.modules())
        if own.is_observed or self._planner.is_idle != self._is_idle:
            self._attach(self._planner.is_idle)
        self._pass = own
        own.read_arguments(name, arguments, is_outermost=True)

    def _close(self) -> None:
        own, self._opener, self._pass = self._pass, None, None
        if own is not None:
            self._planner.end(own)
        else:
            self._attach(self._is_idle)

    def _check_model(self) -> None:
        modules = [*self._model.modules()]
        if self._is_compiled or any(
            hasattr(m, "_orig_mod") or m._compiled_call_impl for m in modules
        ):
            self._planner.stop(_COMPILED)
        elif any(getattr(module, "expert_capacity", None) for module in modules):
            self._planner.stop(_CAPACITY)


def _is_off() -> bool:
    is_traced = torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()
    return _IS_PAUSED.get() or is_traced


def _blocks(module: nn.Module, is_stacked: bool = False) -> Iterator[nn.Module]:
    """The modules that may be given a mask: those with parts, down to the layers of a stack."""
    if not module._modules or isinstance(module, nn.MultiheadAttention) or is_linear(module):
        return
    yield module
    siblings = [type(child) for child in module.children()]
    for child in () if is_stacked else module.children():
        is_list = isinstance(module, nn.ModuleList | nn.Sequential)
        yield from _blocks(child, is_list and siblings.count(type(child)) > 1)


def _plain_outputs(value: Any) -> Any:
    """The user's code outside the model gets ordinary tensors."""
    if type(value) is Packed:
        return plain(value)
    if isinstance(value, MutableMapping | list):
        for key, part in [*(enumerate(value) if isinstance(value, list) else value.items())]:
            if (changed := _plain_outputs(part)) is not part:
                value[key] = changed
    elif isinstance(value, tuple):
        parts = [_plain_outputs(part) for part in value]
        if any(new is not old for new, old in zip(parts, value, strict=True)):
            return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    return value

"""A user's module as a function from a batch to a loss, which can be called without a trace."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from tsa.errors import InputError
from tsa.optim.buckets import flatten
from tsa.ranks import Ranks
from tsa.replacing import replaced
from tsa.resizing.chunk_reader import as_is
from tsa.seeds import kept_random_state
from tsa.unpadding import paused


class MeasuredModel:
    """A module as a function from a batch to its loss.

    Args:
        module: holds the weights.
        to_device: takes a loaded batch to the form that `training_step` gets.
        precision: makes the context that `training_step` runs in.
        skips_frozen: whether flat vectors leave out the weights that are frozen now.
        owners: other objects in whose attributes `training_step` may count or gather things.

    Attributes:
        gives_more: whether the last call gave more than a loss.
    """

    def __init__(
        self,
        module: Any,
        ranks: Ranks | None = None,
        to_device: Callable[[Any], Any] = as_is,
        precision: Callable[[], AbstractContextManager[Any]] = nullcontext,
        skips_frozen: bool = False,
        owners: Sequence[Any] = (),
    ) -> None:
        self.module = module
        self.ranks = ranks or Ranks()
        self.to_device = to_device
        self.precision = precision
        # With the frozen ones, vectors keep their length when a user unfreezes a layer.
        self.parameters: list[nn.Parameter] = [
            p for p in module.parameters() if p.requires_grad or not skips_frozen
        ]
        self.owners = owners
        self.gives_more = False
        self._takes_index = len(inspect.signature(module.training_step).parameters) > 1

    def loss(self, batch: Any, batch_index: int = 0) -> Tensor:
        """The mean loss of a batch that is on the device."""
        index = [batch_index] if self._takes_index else []
        with self.precision():
            output = self.module.training_step(batch, *index)
        self.gives_more = isinstance(output, Mapping) and len(output) > 1
        loss = loss_in(output)
        if loss is None or loss.numel() != 1:
            raise InputError(
                "training_step must return the mean loss of its batch, as a single number, for "
                "the model to be measured."
            )
        return loss.reshape(())

    def gradient(self, value: Tensor, create_graph: bool = False) -> Tensor:
        """The flat gradient of `value`."""
        return self.flatten(self.gradients(value, create_graph=create_graph))

    def gradients(
        self, values: Any, directions: Sequence[Tensor] | None = None, create_graph: bool = False
    ) -> list[Tensor | None]:
        """`torch.autograd.grad` for each parameter, whose own `grad` is left alone."""
        trained = [p for p in self.parameters if p.requires_grad]
        found = iter(
            torch.autograd.grad(
                values, trained, directions, create_graph=create_graph, allow_unused=True
            )
        )
        return [next(found) if p.requires_grad else None for p in self.parameters]

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        return flatten(tensors, self.parameters)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([p.numel() for p in self.parameters])
        return [part.view(p.shape) for part, p in zip(parts, self.parameters, strict=True)]

    def has_batch_norm(self) -> bool:
        """Whether a sample's loss depends on the others in its forward pass."""
        batch_norm = nn.modules.batchnorm._BatchNorm
        return any(isinstance(m, batch_norm) and m.training for m in self.module.modules())

    def has_class_weights(self) -> str | None:
        """The name of a loss module that takes a mean weighted by class."""
        for name, part in self.module.named_modules():
            is_weighted = isinstance(part, nn.CrossEntropyLoss | nn.NLLLoss)
            if is_weighted and part.weight is not None and part.reduction == "mean":
                return name
        return None

    def is_compiled(self) -> bool:
        return getattr(self.module, "_compiler_ctx", None) is not None or any(
            hasattr(m, "_orig_mod") or getattr(m, "_compiled_call_impl", None) is not None
            for m in self.module.modules()
        )

    @contextmanager
    def muted(self) -> Iterator[None]:
        """`self.log` does nothing inside."""
        with replaced(self.module, log=_log_nothing, log_dict=_log_nothing):
            yield

    @contextmanager
    def undisturbed(self, evaluating: bool = False) -> Iterator[None]:
        """Log nothing inside, and put back buffers, metrics, modes and random state after."""
        with ExitStack() as undo:
            undo.enter_context(kept_random_state(self.ranks.device))
            undo.enter_context(self.muted())
            undo.enter_context(_uncompiled())
            undo.enter_context(paused())
            for module in self.module.modules():
                undo.callback(vars(module).update, training=module.training)
                if is_metric(module):
                    undo.callback(vars(module).update, _metric_state(module))
                for name, buffer in module.named_buffers(recurse=False):
                    undo.callback(_restore_buffer, module, name, buffer, buffer.clone())
            if evaluating:
                self.module.eval()
            with torch.set_grad_enabled(not evaluating), single_samples_explained():
                yield


Subject = MeasuredModel
"""Its released name."""


def is_metric(value: Any) -> bool:
    """By name, as importing torchmetrics takes seconds."""
    return any(cls.__module__ == "torchmetrics.metric" for cls in type(value).__mro__)


def loss_in(output: Any) -> Tensor | None:
    """The loss in what a `training_step` returned."""
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) else None


@contextmanager
def single_samples_explained() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        explain_single_sample(error)
        raise


def explain_single_sample(error: ValueError) -> None:
    """Raise a clearer error if `error` is BatchNorm's complaint about a single sample."""
    if "Expected more than 1 value per channel" in str(error):
        raise InputError(
            "BatchNorm cannot train on a single sample. Start with at least 2 samples for each "
            "process (schedule.n0) and keep micro_batch at 3 or more, or use GroupNorm "
            "(model.norm=group for resnet18)."
        ) from error


@contextmanager
def _uncompiled() -> Iterator[None]:
    """Compiled code has no second derivative, and would be compiled anew for each probe's shape."""
    if "torch._dynamo" not in sys.modules:
        yield
    elif hasattr(torch.compiler, "set_stance"):
        with torch.compiler.set_stance("force_eager"):
            yield
    else:
        # Before torch 2.6, compiled code runs unless its cache is empty.
        if getattr(torch._dynamo.utils, "counters", {}).get("stats"):
            torch._dynamo.reset_code_caches()
        with torch._dynamo.config.patch(disable=True):
            yield


def _log_nothing(*_args: Any, **_kwargs: Any) -> None:
    pass


def _restore_buffer(module: nn.Module, name: str, buffer: Tensor, value: Tensor) -> None:
    with torch.no_grad():
        buffer.copy_(value)
    setattr(module, name, buffer)


def _metric_state(metric: Any) -> dict[str, Any]:
    names = (*metric.metric_state, "_update_count", "_computed", "_forward_cache")
    state = {name: getattr(metric, name) for name in names}
    return {
        name: value.clone() if isinstance(value, Tensor) else copy.copy(value)
        for name, value in state.items()
    }

"""A user's module as a function from a batch to a loss, which can be called outside training."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from tsa.errors import InputError
from tsa.optim.buckets import flatten
from tsa.ranks import Ranks
from tsa.replacing import replaced
from tsa.resizing.probes.module_state import restore_state
from tsa.seeds import kept_random_state
from tsa.unpadding import paused


class MeasuredModel:
    """A module as a function from a batch to its loss.

    Args:
        to_device: converts a loaded batch to the form that `training_step` gets.
        precision: creates the context that `training_step` runs in.
        skips_frozen: whether flat vectors leave out the weights that are frozen now.
        owners: the optimizers and schedulers, which `training_step` may change.

    Attributes:
        has_outputs: whether the last call of `training_step` returned more than a loss.
    """

    def __init__(
        self,
        module: Any,
        ranks: Ranks | None = None,
        to_device: Callable[[Any], Any] = lambda batch: batch,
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
        self.has_outputs = False
        self._takes_index = len(inspect.signature(module.training_step).parameters) > 1

    @contextmanager
    def dry_run(self, evaluating: bool = False) -> Iterator[None]:
        """Log nothing inside, and restore the module's state and the random state on exit."""
        with (
            restore_state(self.module, self.owners),
            kept_random_state(self.ranks.device),
            self.muted(),
            _uncompiled(),
            paused(),
            torch.set_grad_enabled(not evaluating),
        ):
            if evaluating:
                self.module.eval()
            try:
                yield
            except ValueError as error:
                explain_single_sample(error)
                raise

    def muted(self) -> AbstractContextManager[None]:
        """Return a context in which `self.log` does nothing."""
        return replaced(self.module, log=lambda *_, **__: None, log_dict=lambda *_, **__: None)

    def loss(self, batch: Any, batch_index: int = 0) -> Tensor:
        """Return the mean loss of a batch that is on the device."""
        index = [batch_index] if self._takes_index else []
        with self.precision():
            output = self.module.training_step(batch, *index)
        self.has_outputs = isinstance(output, Mapping) and len(output) > 1
        loss = loss_in(output)
        if loss is None or loss.numel() != 1:
            raise InputError(
                "training_step must return the mean loss of its batch, as a single number, for "
                "the model to be measured."
            )
        return loss.reshape(())

    def gradients(
        self, values: Any, directions: Sequence[Tensor] | None = None, create_graph: bool = False
    ) -> list[Tensor | None]:
        """Return the gradient for each parameter, and leave its `grad` alone."""
        trained = [p for p in self.parameters if p.requires_grad]
        gradients = iter(
            torch.autograd.grad(
                values, trained, directions, create_graph=create_graph, allow_unused=True
            )
        )
        return [next(gradients) if p.requires_grad else None for p in self.parameters]

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        return flatten(tensors, self.parameters)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        pieces = vector.split([p.numel() for p in self.parameters])
        return [piece.view(p.shape) for piece, p in zip(pieces, self.parameters, strict=True)]

    def has_batch_norm(self) -> bool:
        """Return True if a sample's loss depends on the others in its forward pass."""
        batch_norm = nn.modules.batchnorm._BatchNorm
        return any(isinstance(m, batch_norm) and m.training for m in self.module.modules())

    def is_compiled(self) -> bool:
        return getattr(self.module, "_compiler_ctx", None) is not None or any(
            hasattr(m, "_orig_mod") or getattr(m, "_compiled_call_impl", None) is not None
            for m in self.module.modules()
        )


def loss_in(output: Any) -> Tensor | None:
    """Return the loss from the output of a `training_step`."""
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) else None


def explain_single_sample(error: ValueError) -> None:
    """Raise a clearer error if `error` is BatchNorm's complaint about a single sample."""
    if "Expected more than 1 value per channel" in str(error):
        raise InputError(
            "BatchNorm cannot train on a single sample. Start with at least 2 samples for each "
            "process (schedule.n0) and keep micro_batch at 3 or more, or use GroupNorm "
            "(model.norm=group for resnet18)."
        ) from error


def _uncompiled() -> Any:
    # Compiled code has no second derivative, and would be compiled again for each probe's shape.
    if "torch._dynamo" not in sys.modules:
        return nullcontext()
    if hasattr(torch.compiler, "set_stance"):
        return torch.compiler.set_stance("force_eager")
    # Before torch 2.6, compiled code runs unless its cache is empty.
    if getattr(torch._dynamo.utils, "counters", {}).get("stats"):
        torch._dynamo.reset_code_caches()
    return torch._dynamo.config.patch(disable=True)

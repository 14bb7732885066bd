"""Lets DDP's all-reduce wait for the update, where the user's step cannot tell the difference."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch._utils import _take_tensors
from torch.nn.parallel import DistributedDataParallel

from tsa.batching.ranks import Ranks
from tsa.optim.accumulator import Accumulator
from tsa.optim.scaling import is_adaptive

_BUCKET_BYTES = 25 * 2**20


class Reduction:
    """A step that is not reduced shows the user's code this process's gradient alone.

    So DDP goes on reducing at every step under a loss scaler, whose overflows all processes must
    see, and where SGD's gradient is clipped, since a noisier one would be clipped more. The first
    step is always reduced: it shows which is the case, and a static graph is recorded in it.

    Attributes:
        obstacle: why every step is reduced; "" for nothing, and None before the first step.
        is_local: whether the step under way is left unreduced.
    """

    def __init__(self, ddp: DistributedDataParallel | None, ranks: Ranks) -> None:
        self.ddp, self.ranks = ddp, ranks
        self.obstacle: str | None = None
        self.is_local = self.has_scaler = False
        self._is_edited = self._has_run = False
        self._watched: Tensor | None = None
        self._version: int | None = None
        self._handle: Any = None

    def plan(self, accumulators: Sequence[Accumulator], is_wanted: bool) -> None:
        """Before a step's forward pass."""
        if (ddp := self.ddp) is None:
            return
        if self._handle is None and not all(is_adaptive(a.optimizer) for a in accumulators):
            self._watch([p for a in accumulators for p in a.parameters() if p.requires_grad])
        is_ready = self._has_run or not ddp.static_graph
        was_local, self.is_local = self.is_local, is_wanted and is_ready and self.obstacle == ""
        if self.is_local or was_local:
            ddp.require_backward_grad_sync = not self.is_local

    def note_step(self, accumulators: Sequence[Accumulator], is_update: bool) -> None:
        """At the first step, and before each update of local sums, the processes agree anew."""
        if self.ddp is None:
            return
        self._has_run = True
        if self._watched is not None and self._watched.grad is not None:
            self._is_edited |= self._version not in (None, self._watched.grad._version)
            self._version = None
        if self.obstacle is None or (is_update and self.is_local):
            obstacles = self._obstacles(accumulators)
            found = self.ranks.sum_numbers(*obstacles.values())
            self.obstacle = next((o for o, n in zip(obstacles, found, strict=True) if n), "")

    def average(self, accumulator: Accumulator) -> None:
        """Make the sums, and the counts that go with them, the same on all processes."""
        if self.ddp is None or not accumulator.is_local:
            return
        parameters, sums = accumulator.parameters(), accumulator.sums
        counts = [accumulator.k, *(accumulator.counts[p] for p in parameters)]
        k, *counts = self.ranks.most(counts)
        # Each process's mean has the same weight, as each one's batch has under DDP.
        factor = k / (accumulator.weight or 1)
        accumulator.k, accumulator.weight = k, k
        for parameter, count in zip(parameters, counts, strict=True):
            accumulator.counts[parameter] = count
            if count and parameter not in sums:
                sums[parameter] = torch.zeros_like(parameter)
        tensors = [sums[p] for p in parameters if p in sums]
        for tensor in tensors:
            if tensor.is_sparse:
                self.ranks.sum(tensor.mul_(factor)).div_(self.ranks.count)
        buckets = list(_take_tensors([t for t in tensors if not t.is_sparse], _BUCKET_BYTES))
        for index, tensors in enumerate(buckets):
            bucket = _Bucket(tensors, index, index == len(buckets) - 1)
            bucket.buffer().mul_(factor)
            for tensor, mean in zip(tensors, bucket.split(self._reduce(bucket)), strict=True):
                tensor.copy_(mean)
        # DDP then sends the first process's buffers, as it does after each step of its own.
        self.ddp.require_forward_param_sync = True

    def close(self) -> None:
        if self.ddp is not None and self.is_local:
            self.ddp.require_backward_grad_sync, self.is_local = True, False
        if self._handle is not None:
            self._handle.remove()

    def _reduce(self, bucket: "_Bucket") -> Tensor:
        for hook, state in self._comm_hooks():
            result = hook(state, bucket).wait()
            return result if isinstance(result, Tensor) else result[0]
        return self.ranks.sum(bucket.buffer()).div_(self.ranks.count)

    def _comm_hooks(self) -> list[Any]:
        return getattr(self.ddp, "_comm_hooks", [])

    def _obstacles(self, accumulators: Sequence[Accumulator]) -> dict[str, bool]:
        assert self.ddp is not None
        ours = {p for accumulator in accumulators for p in accumulator.parameters()}
        homes = [type(state).__module__ for _, state in self._comm_hooks()]
        return {
            "a loss scaler must see every process's overflows": self.has_scaler,
            "the gradient is clipped or edited, and the optimizer is not adaptive": self._is_edited,
            "another optimizer trains a part of the model": any(
                p.requires_grad and p not in ours for p in self.ddp.parameters()
            ),
            "DDP's communication hook keeps a state": any(".algorithms." in h for h in homes),
            "DDP spans only some of the processes": (
                self.ddp.process_group.size() != self.ranks.count
            ),
        }

    def _watch(self, parameters: list[Tensor]) -> None:
        """Clipping by norm or by value writes to every gradient, so one of them tells."""
        after_backward = torch.autograd.Variable._execution_engine.queue_callback

        def note() -> None:
            self._version = watched.grad._version  # type: ignore[union-attr]

        if parameters:
            self._watched = watched = parameters[0]
            # Queued twice, so as to come after DDP's own write.
            self._handle = watched.register_post_accumulate_grad_hook(
                lambda _: after_backward(lambda: after_backward(note))
            )


class _Bucket:
    """What a communication hook expects of `torch.distributed.GradBucket`."""

    def __init__(self, tensors: list[Tensor], index: int, is_last: bool) -> None:
        self._tensors, self._index, self._is_last = tensors, index, is_last
        self._buffer = torch.cat([tensor.reshape(-1) for tensor in tensors])

    def buffer(self) -> Tensor:
        return self._buffer

    def set_buffer(self, buffer: Tensor) -> None:
        self._buffer = buffer

    def index(self) -> int:
        return self._index

    def is_last(self) -> bool:
        return self._is_last

    def gradients(self) -> list[Tensor]:
        return self.split(self._buffer)

    def split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([tensor.numel() for tensor in self._tensors])
        return [part.view(t.shape) for part, t in zip(parts, self._tensors, strict=True)]

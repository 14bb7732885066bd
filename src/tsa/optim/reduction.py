"""Lets DDP's all-reduce wait for the update, where the user's step cannot tell the difference."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn
from torch._utils import _take_tensors
from torch.nn.parallel import DistributedDataParallel

from tsa.hidden_hooks import HiddenHooks
from tsa.optim.gradient_sum import GradientSum
from tsa.optim.rules import is_adaptive
from tsa.ranks import BUCKET_BYTES, Ranks


class Reduction:
    """A step that is not reduced shows the user's code this rank's gradient alone.

    So DDP goes on reducing at every step wherever the ranks could act differently on that:
    `_obstacles` has the cases. The first step is always reduced. It shows which is the case, and a
    static graph is recorded in it. DDP's own flag is changed only during a forward pass.

    Attributes:
        before_pass: set in a user's own loop. It returns whether a pass's all-reduce can wait.
        is_local: whether the step under way is left unreduced.
    """

    def __init__(self, models: Sequence[nn.Module], ranks: Ranks, has_scaler: bool) -> None:
        modules = {module for model in models for module in model.modules()}
        self._wrappers = [each for each in modules if isinstance(each, DistributedDataParallel)]
        self._sharded: list[Any] = [m for m in modules if hasattr(m, "set_requires_gradient_sync")]
        self._ddp = self._wrappers[0] if len(self._wrappers) == 1 else None
        self._ranks, self.has_scaler = ranks, has_scaler
        self.before_pass: Callable[[], bool] | None = None
        self._sums: Sequence[GradientSum] = ()
        # Why every step is reduced; "" for nothing, and None before the first step.
        self._obstacle: str | None = None
        self.is_local = self._has_cleared_flag = False
        self._is_edited = self._has_run = self._is_irregular = False
        self._passes = 0
        self._watched: Tensor | None = None
        self._version: int | None = None
        self._handles: list[Any] = []

    @property
    def may_wait(self) -> bool:
        """Whether nothing is known yet that needs an all-reduce at every step."""
        return not self._obstacle and not self.is_joined

    @property
    def is_waiting(self) -> bool:
        return self._obstacle is not None and self.may_wait

    @property
    def is_needed_now(self) -> bool:
        return self._ddp is not None and not self.is_local

    @property
    def is_joined(self) -> bool:
        return any(each._join_config.enable for each in self._wrappers)

    def notes(self) -> list[str]:
        return [f"DDP reduced at every step: {self._obstacle}."] if self._obstacle else []

    def state_dict(self) -> str | None:
        return self._obstacle

    def load_state_dict(self, state: str | None) -> None:
        self._obstacle = state

    def attach(self, sums: Sequence[GradientSum]) -> None:
        self._sums = sums
        if self._ddp is None:
            return
        self._handles.append(HiddenHooks(self._ddp, self._before_forward, self._after_forward))
        if self.before_pass or not all(is_adaptive(each.optimizer) for each in sums):
            self._watch([p for each in sums for p in each.parameters() if p.requires_grad])

    def detach(self) -> None:
        self.is_local = False
        while self._handles:
            self._handles.pop().remove()

    def plan(self, is_wanted: bool) -> None:
        """Decide whether the coming forward pass is left unreduced."""
        if self._ddp is not None:
            is_ready = self._has_run or not self._ddp.static_graph
            self.is_local = is_wanted and is_ready and self.is_waiting

    def require_sync(self) -> None:
        """Make the coming backward pass leave the ranks' mean gradient in `grad`."""
        for wrapper in self._wrappers:
            wrapper.require_backward_grad_sync = True
        for module in self._sharded:
            module.set_requires_gradient_sync(True, recurse=False)
            module.set_is_last_backward(True)
            # Gathered weights that FSDP2 kept would be stale after the update.
            module.set_reshard_after_backward(True, recurse=False)

    def record_skipped_step(self) -> bool:
        """Return True if the step counts all the same, as another rank may have made it."""
        self._is_irregular |= bool(self.before_pass)
        return self.is_local

    def record_step(self, is_update: bool) -> None:
        """At the first step, and before each update of local sums, the ranks agree anew."""
        if self._ddp is None or self.is_joined:
            return
        self._has_run = True
        if self._watched is not None and self._watched.grad is not None:
            self._is_edited |= self._version not in (None, self._watched.grad._version)
            self._version = None
        self._is_irregular |= bool(self.before_pass) and self._passes > 1
        if self._obstacle is None or (is_update and self.is_local):
            obstacles = self._obstacles(self._ddp)
            found = self._ranks.sum_numbers(*obstacles.values())
            self._obstacle = next((o for o, n in zip(obstacles, found, strict=True) if n), "")

    def after_step(self) -> None:
        self.is_local, self._passes = False, 0

    def average(self, total: GradientSum) -> None:
        """Make the sums, and the counts that go with them, the same on all ranks."""
        if self._ddp is None or not total.is_local:
            return
        tensors = total.align(self._ranks.most)
        for tensor in tensors:
            if tensor.is_sparse:
                self._ranks.sum(tensor).div_(self._ranks.count)
        buckets = list(_take_tensors([t for t in tensors if not t.is_sparse], BUCKET_BYTES))
        for index, tensors in enumerate(buckets):
            bucket = _Bucket(tensors, index, index == len(buckets) - 1)
            for tensor, mean in zip(tensors, bucket.split(self._reduce(bucket)), strict=True):
                tensor.copy_(mean)
        # DDP then sends the first process's buffers, as it does after each step of its own.
        self._ddp.require_forward_param_sync = True

    def average_gradients(self, parameters: Sequence[Tensor]) -> None:
        """Average `grad`, where a step has ended before the backward pass that DDP reduces."""
        if self._ddp is not None:
            is_reached = self._ranks.most([p.grad is not None for p in parameters])
            reached = list(compress(parameters, is_reached))
            for parameter in reached:
                if parameter.grad is None:
                    parameter.grad = torch.zeros_like(parameter)
            self._ranks.average([p.grad for p in reached if p.grad is not None])

    @torch._disable_dynamo
    def _before_forward(self, ddp: Any, *_: Any) -> None:
        """DDP decides in the forward pass whether the backward pass will reduce."""
        if ddp.require_backward_grad_sync and torch.is_grad_enabled():
            if self.before_pass:
                self.plan(self.before_pass())
            self._passes += 1
            if self.is_local:
                self._has_cleared_flag, ddp.require_backward_grad_sync = True, False

    @torch._disable_dynamo
    def _after_forward(self, ddp: Any, *_: Any) -> None:
        if self._has_cleared_flag:
            self._has_cleared_flag, ddp.require_backward_grad_sync = False, True

    def _reduce(self, bucket: "_Bucket") -> Tensor:
        for hook, state in getattr(self._ddp, "_comm_hooks", []):
            result = hook(state, bucket).wait()
            return result if isinstance(result, Tensor) else result[0]
        return self._ranks.sum(bucket.buffer()).div_(self._ranks.count)

    def _obstacles(self, ddp: DistributedDataParallel) -> dict[str, bool]:
        ours = {p for total in self._sums for p in total.parameters()}
        homes = [type(state).__module__ for _, state in getattr(ddp, "_comm_hooks", [])]
        # A noisier gradient would be clipped more, and a loop may skip a step for its norm.
        edited = "your loop may act on it" if self.before_pass else "the optimizer is not adaptive"
        return {
            "a loss scaler must see every process's overflows": self.has_scaler,
            f"the gradient is clipped or edited, and {edited}": self._is_edited,
            "the loop leaves out steps, or reduces several passes in one": self._is_irregular,
            "another optimizer trains a part of the model": any(
                p.requires_grad and p not in ours for p in ddp.parameters()
            ),
            "DDP's communication hook keeps a state": any(".algorithms." in h for h in homes),
            "DDP spans only some of the processes": ddp.process_group.size() != self._ranks.count,
        }

    def _watch(self, parameters: list[Tensor]) -> None:
        """Clipping by norm or by value writes to every gradient, so one of them tells."""
        after_backward = torch.autograd.Variable._execution_engine.queue_callback

        def record() -> None:
            self._version = watched.grad._version  # type: ignore[union-attr]

        if parameters:
            self._watched = watched = parameters[0]
            # Queued twice, so as to come after DDP's own write.
            hook = watched.register_post_accumulate_grad_hook
            self._handles.append(hook(lambda _: after_backward(lambda: after_backward(record))))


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

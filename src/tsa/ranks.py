"""The processes of a run, and what they must agree on."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch._utils import _take_tensors

from tsa.seeds import CPU

T = TypeVar("T")
BUCKET_BYTES = 25 * 2**20


@dataclass(frozen=True)
class Ranks:
    """This process among `count` of them. Every process must make the same calls."""

    rank: int = 0
    count: int = 1
    device: torch.device = CPU

    def sum(self, tensor: torch.Tensor) -> torch.Tensor:
        """The sum over the processes, in place."""
        if self.count > 1:
            dist.all_reduce(tensor)
        return tensor

    def sum_numbers(self, *numbers: float) -> list[float]:
        if self.count == 1:
            return list(numbers)
        return self.sum(torch.tensor(numbers, dtype=torch.float64, device=self.device)).tolist()

    def mean_numbers(self, values: Sequence[torch.Tensor | float]) -> list[float]:
        """Return the ranks' mean of each value, for one wait on the device."""
        sent = [i for i, x in enumerate(values) if self.count > 1 or isinstance(x, torch.Tensor)]
        if not sent or (self.count == 1 and (self.device.type == "cpu" or len(sent) < 2)):
            return [float(value) for value in values]
        is_double = any(getattr(value, "dtype", None) == torch.float64 for value in values)
        dtype = torch.float64 if is_double or self.count > 1 else torch.float32
        on_device = [
            value.reshape(()).to(self.device, dtype)
            if isinstance(value, torch.Tensor)
            else torch.full((), value, dtype=dtype, device=self.device)
            for value in (values[i] for i in sent)
        ]
        totals = dict(zip(sent, self.sum(torch.stack(on_device)).tolist(), strict=True))
        return [totals.get(i, value) / self.count for i, value in enumerate(values)]

    def least(self, number: int) -> int:
        if self.count == 1:
            return number
        tensor = torch.full((), number, dtype=torch.int64, device=self.device)
        dist.all_reduce(tensor, dist.ReduceOp.MIN)
        return int(tensor)

    def most(self, numbers: Sequence[int]) -> list[int]:
        """The largest of each."""
        tensor = torch.tensor(numbers, dtype=torch.int64, device=self.device)
        if self.count > 1:
            dist.all_reduce(tensor, dist.ReduceOp.MAX)
        return tensor.tolist()

    def all(self, is_true: bool) -> bool:
        return bool(self.least(int(is_true)))

    def average(self, tensors: Sequence[torch.Tensor]) -> None:
        """Replace each tensor by the processes' mean, in buckets as DDP does."""
        for tensor in tensors:
            if tensor.is_sparse:
                self.sum(tensor).div_(self.count)
        for bucket in _take_tensors([t for t in tensors if not t.is_sparse], BUCKET_BYTES):
            flat = self.sum(torch.cat([tensor.reshape(-1) for tensor in bucket])).div_(self.count)
            for tensor, part in zip(bucket, flat.split([t.numel() for t in bucket]), strict=True):
                tensor.copy_(part.view(tensor.shape))

    def gather_on_first(self, value: T) -> list[T]:
        """Each process's value, by rank, on the first process. The others get their own alone."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        with self._as_current_device():
            dist.gather_object(value, values if self.rank == 0 else None)
        return values if self.rank == 0 else [value]

    def gather(self, value: T) -> list[T]:
        """Each process's value, by rank."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        with self._as_current_device():
            dist.all_gather_object(values, value)
        return values

    def _as_current_device(self) -> AbstractContextManager[Any]:
        """NCCL sends objects from the current device, which a script may never have set."""
        return torch.cuda.device(self.device) if self.device.type == "cuda" else nullcontext()

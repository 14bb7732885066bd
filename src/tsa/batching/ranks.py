"""The processes of a run, and what they must agree on."""

from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from tsa.batching.seeds import CPU

T = TypeVar("T")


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

    def gather(self, value: T) -> list[T]:
        """Each process's value, by rank."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        dist.all_gather_object(values, value)
        return values

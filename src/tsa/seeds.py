"""Seeds that depend on where a run is, and not on how it got there."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import blake2b
from typing import Any

import numpy as np
import torch

CPU = torch.device("cpu")


def derive_seed(*keys: int | str) -> int:
    """A 32-bit seed, which is all that NumPy takes and all that torch's CPU generator reads."""
    return int.from_bytes(blake2b(repr(keys).encode(), digest_size=4).digest(), "little")


def seeded_generator(*keys: int | str) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(*keys))


def seed_globals(seed: int, device: torch.device = CPU) -> None:
    """Seed the global generators of Python, NumPy and torch."""
    random.seed(seed)
    np.random.seed(seed)
    # torch.manual_seed visits every kind of device, and costs more than a small model's step.
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index or 0].manual_seed(seed)
    elif device.type == "mps":
        torch.mps.manual_seed(seed)


def random_state(device: torch.device = CPU) -> dict[str, Any]:
    """The state of the global generators, in values that a checkpoint can hold."""
    legacy: Any = np.random.get_state()
    name, keys, *rest = legacy
    state = {
        "python": random.getstate(),
        "numpy": (name, torch.from_numpy(keys.astype(np.int64)), *rest),
        "torch": torch.get_rng_state(),
    }
    if device.type in ("cuda", "mps"):
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def set_random_state(state: dict[str, Any], device: torch.device = CPU) -> None:
    version, words, gauss = state["python"]
    random.setstate((version, tuple(words), gauss))
    name, keys, *rest = state["numpy"]
    np.random.set_state((name, keys.cpu().numpy().astype(np.uint32), *rest))
    torch.set_rng_state(state["torch"].cpu())
    if device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type].cpu(), device)


@contextmanager
def kept_random_state(device: torch.device = CPU) -> Iterator[None]:
    """Put the global generators back as they were."""
    state = random_state(device)
    try:
        yield
    finally:
        set_random_state(state, device)

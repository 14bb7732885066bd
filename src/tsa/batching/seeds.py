"""Seeds that depend on where a run is, and not on how it got there."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import blake2b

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


@contextmanager
def kept_random_state(device: torch.device = CPU) -> Iterator[None]:
    """Put the global generators back as they were."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    torch_state = torch.get_rng_state()
    backend = torch.get_device_module(device) if device.type in ("cuda", "mps") else None
    device_state = backend.get_rng_state(device) if backend else None
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        torch.set_rng_state(torch_state)
        if backend:
            backend.set_rng_state(device_state, device)

"""The CPUs and the GPU that a run may use, where it shares a machine."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from tsa.runs.lock import FolderInUse, locked


def allowed_cpus() -> int:
    """Those of this process: by its affinity, its container's quota, and Slurm's allocation."""
    from joblib import cpu_count

    given = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE")
    if given and "SLURM_CPUS_PER_TASK" not in os.environ:
        given = str(int(given) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
    return max(1, min(cpu_count(), int(given or cpu_count())))


def visible_gpus() -> list[str]:
    """Each CUDA GPU that torch finds, by its name in CUDA_VISIBLE_DEVICES."""
    import torch

    found = torch.cuda.device_count()
    names = os.environ.get("CUDA_VISIBLE_DEVICES")
    return names.split(",")[:found] if names else [str(index) for index in range(found)]


@contextmanager
def least_used_gpu() -> Iterator[int | None]:
    """The index of the GPU on which this user has the fewest runs; None if there is no choice."""
    gpus = visible_gpus()
    places = Path(tempfile.gettempdir(), f"tsa-gpus-{os.getuid()}")
    with ExitStack() as stack:
        chosen = None
        # A place that cannot be written costs only the spreading.
        with suppress(OSError):
            for turn in count() if len(gpus) > 1 else ():
                depth, index = divmod(turn, len(gpus))
                with suppress(FolderInUse):
                    stack.enter_context(locked(places / f"{gpus[index]}-{depth}"))
                    chosen = index
                    break
        yield chosen

"""Refuses data that memory cannot hold, before the system kills the run for it."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from tsa.errors import InputError, is_out_of_host_memory

# The rest is for the model, the libraries and the system.
USABLE_SHARE = 0.75


def check_fits(size: float, what: str, advice: str) -> None:
    """`what` takes `size` bytes. It is the plural subject of the message."""
    if size > USABLE_SHARE * memory_bytes():
        raise InputError(
            f"{what} need {size / 1e9:.3g} GB of memory or more, and this job has "
            f"{memory_bytes() / 1e9:.3g} GB in all. {advice}, or more memory."
        )


@contextmanager
def refused_if_too_large(what: object) -> Iterator[None]:
    """For a limit that `check_fits` cannot see, such as `ulimit -v` or strict overcommit."""
    try:
        yield
    except Exception as error:
        if not is_out_of_host_memory(error):
            raise
        # Their variables hold what was read, and the message needs memory too.
        traceback.clear_frames(error.__traceback__)
        raise InputError(
            f"{what} is too large for the memory at hand. Use a part of it, or more memory."
        ) from error


@cache
def memory_bytes() -> float:
    """The machine's memory, or less if a container or a cluster's job is limited to less."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _limit_files():
        with suppress(ValueError, OSError):
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> list[Path]:
    """Those of this process's control group and of the groups above it, in both versions."""
    files = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            files += [Path("/sys/fs/cgroup", controllers, at, name) for at in (own, *own.parents)]
    return files

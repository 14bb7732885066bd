"""A check that data fits in memory, made before the system kills the run for it."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from tsa.errors import InputError

# The rest is for the model, the libraries and the system.
USABLE_FRACTION = 0.75


def check_fits(size: float, what: str, path: object) -> None:
    """Refuse `size` bytes if they do not fit. `what` is a plural, such as "cells"."""
    if size > USABLE_FRACTION * memory_bytes():
        raise InputError(
            f"The {what} of {path} need {size / 1e9:.3g} GB of memory or more, and this job has "
            f"{memory_bytes() / 1e9:.3g} GB in all. Use less data, or more memory."
        )


@cache
def memory_bytes() -> float:
    """Return the machine's memory, or the lower limit of a container or a cluster's job."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    groups = Path("/proc/self/cgroup")
    for line in groups.read_text().splitlines() if groups.exists() else ():
        _, controllers, group = line.split(":", 2)
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (inner := Path(group.lstrip("/")), *inner.parents):
            with suppress(ValueError, OSError):
                limits.append(int(Path("/sys/fs/cgroup", controllers, folder, name).read_text()))
    return min(limits)

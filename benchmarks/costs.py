"""Measures what tsa costs in time and in memory, for docs/measurements.md. It needs Linux.

python benchmarks/costs.py [--results FOLDER] [--publish]
"""

import argparse
import ctypes
import gc
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import torch
from recipes import Recipe
from results import FOLDER, Results, percent, show, table
from small_problems import SYMBOLS, Splits, Transformer, mlp, split
from trainers import Stopwatch, in_turns, run, silence

from tsa.schedules import Constant, RecipeTSA, Schedule

BATCH, CONTEXT, STEPS = 32, 16, 600
WIDE, DEEP = 1024, 16
M_MMAP_THRESHOLD = -3
"""glibc's name for the size from which a freed block goes back to the system."""


@cache
def random_text() -> Splits:
    rows = (STEPS + 1) * BATCH
    symbols = torch.randint(SYMBOLS, (rows, CONTEXT), generator=torch.Generator().manual_seed(0))
    return split(symbols, symbols.roll(1, 1), torch.arange(rows) < BATCH)


def random_vectors() -> Splits:
    rows = 17 * BATCH
    return split(torch.randn(rows, WIDE), torch.randint(WIDE, (rows,)), torch.arange(rows) < BATCH)


SMALL = Recipe(
    random_text, partial(Transformer, 2, 48), BATCH, STEPS, torch.optim.AdamW, 1e-3, "constant", 0
)
HEAVY = replace(SMALL, data=random_vectors, model=partial(mlp, *[WIDE] * (DEEP + 1)), steps=8)
MEMORY_CASES: dict[str, Callable[[], Schedule]] = {
    "under your batch": lambda: RecipeTSA(min_batch=BATCH // 4, max_batch=BATCH),
    "at your batch": lambda: RecipeTSA(min_batch=BATCH, max_batch=BATCH),
    "over your batch": lambda: Constant(4 * BATCH),
}


def step_time() -> dict[str, str]:
    """Return what the default rule adds at k = 1. A second plain run shows the timing's noise."""
    run(replace(SMALL, steps=4), RecipeTSA(), 0, Stopwatch())
    schedules = None, None, RecipeTSA(max_batch=BATCH)
    plain, again, ours = in_turns([partial(run, SMALL, each, 0) for each in schedules], STEPS // 4)
    assert ours["loss"] == plain["loss"], "at k = 1 the run must be the user's"
    step = f"a step of {plain['seconds'] / STEPS * 1e3:.0f} ms"
    return {
        f"{step}, at your batch": percent(ours["seconds"] / plain["seconds"] - 1),
        "the same in a second plain run": percent(again["seconds"] / plain["seconds"] - 1),
    }


def peak_bytes(action: Callable[[], object], device: str) -> int:
    """Return the most memory that `action` takes at one time."""
    gc.collect()
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        action()
        return torch.cuda.max_memory_allocated() - before

    def peak() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    libc = ctypes.CDLL(None)
    libc.mallopt(M_MMAP_THRESHOLD, 65536)
    libc.malloc_trim(0)
    # This resets the peak to the present size.
    Path("/proc/self/clear_refs").write_text("5")
    before = peak()
    action()
    return peak() - before


def memory(device: str = "cpu") -> dict[str, str]:
    """Return the peak memory beyond the plain run's, in a run that accumulates."""

    def peak(schedule: Schedule | None, steps: int = HEAVY.steps) -> int:
        recipe = replace(HEAVY, micro_batches=4, steps=steps)
        return peak_bytes(partial(run, recipe, schedule, 0, Stopwatch(), device), device)

    # The first run pays for imports.
    peak(RecipeTSA(), steps=1)
    plain, weights = peak(None), 4 * DEEP * (WIDE + 1) * WIDE
    return {
        f"peak memory, {case}": f"{(peak(schedule()) - plain) / weights:+.2f} times the weights"
        for case, schedule in MEMORY_CASES.items()
    }


def costs_table(folder: Path = FOLDER) -> str:
    found = [Results("costs", folder).get(part, part=part.__name__) for part in (step_time, memory)]
    rows = ((what, cost) for each in found for what, cost in each.items() if what != "key")
    return table(["what", "cost"], ((what, cost.replace("-", "−")) for what, cost in rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--results", type=Path, default=FOLDER, help="a new folder measures anew")
    parser.add_argument("--publish", action="store_true", help="put the table into the manual")
    options = parser.parse_args()
    silence()
    show("costs", costs_table(options.results), options.publish)

"""The task that Hydra runs for each job."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from tsa.config.composed import written_overrides
from tsa.errors import Diverged
from tsa.launch.single_job import run_single_job
from tsa.launch.sweep_job import run_sweep_job


def launch(config: DictConfig) -> float:
    """The run's last objective. In a sweep, a job that fails or diverges gives infinity."""
    hydra = HydraConfig.get()
    folder, overrides = Path(hydra.runtime.output_dir), written_overrides(hydra)
    is_sweep = hydra.mode == RunMode.MULTIRUN
    # Paths and users' files are where the command was typed, wherever a launcher has gone.
    with _working_in(hydra.runtime.cwd):
        try:
            if is_sweep:
                summary = run_sweep_job(config, overrides, folder, Path(hydra.sweep.dir).absolute())
            else:
                summary = run_single_job(config, overrides, folder)
        finally:
            # Hydra has made the folder, which a refused or resumed run leaves empty.
            if not Path.cwd().is_relative_to(folder):
                with suppress(OSError):
                    folder.rmdir()
    if summary.get("status") == "diverged" and not is_sweep:
        raise Diverged(
            f"The run diverged: its loss stopped being finite at step {summary['steps']}. Lower "
            "the step size (schedule.step_size), or start with a larger batch."
        )
    objective = summary.get("objective")
    return math.inf if objective is None else float(objective)


@contextmanager
def _working_in(folder: str) -> Iterator[None]:
    previous = Path.cwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(previous)

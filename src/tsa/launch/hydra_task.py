"""The task that Hydra runs for each job."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from tsa.config.composed import overridden_keys, written_overrides
from tsa.errors import Diverged
from tsa.launch import jobs, other_ranks, signals, slurm, sweep
from tsa.training.job import launched_rank


def launch(config: DictConfig) -> float:
    """Run one job and return its `optimized_metric`. In a sweep, a failed job returns the worst."""
    hydra, previous = HydraConfig.get(), Path.cwd()
    folder, is_sweep = Path(hydra.runtime.output_dir), hydra.mode == RunMode.MULTIRUN
    if is_sweep:
        sweep.check_direction(config, hydra)
    # Relative paths start where the command was typed, wherever a launcher has gone.
    os.chdir(hydra.runtime.cwd)
    try:
        with signals.stopping_job():
            slurm.make_tasks_ranks()
            if launched_rank():
                other_ranks.follow(is_sweep)
                return math.inf
            summary = _run_as_rank_zero(config, hydra, folder)
    finally:
        # Hydra has made the folder, which a refused or resumed run leaves empty.
        if not Path.cwd().is_relative_to(folder):
            with suppress(OSError):
                folder.rmdir()
        os.chdir(previous)
    if summary["status"] == "diverged" and not is_sweep:
        raise Diverged(
            f"The run diverged: its loss stopped being finite at step {summary['steps']}. Lower "
            "the step size (schedule.step_size), or start with a larger batch."
        )
    if summary["status"] not in sweep.FINISHED and "SUBMITIT_FOLDER" in os.environ:
        # Slurm would list a job that returns a value as completed.
        raise SystemExit(1)
    return sweep.job_score(summary, config, hydra)


def _run_as_rank_zero(config: DictConfig, hydra: Any, folder: Path) -> dict[str, Any]:
    overrides = written_overrides(hydra)
    written: Any = OmegaConf.to_container(hydra.overrides.hydra)
    given = overridden_keys(written)
    if hydra.mode == RunMode.MULTIRUN:
        return jobs.run_in_sweep(config, overrides, folder, "hydra.sweep.dir" in given, hydra)
    if hydra.job.config_name != "train":
        # To a resumed run, another primary config is one more preset.
        overrides.append(f"config_name={hydra.job.config_name}")
    if config.get("resume") == "auto" and "${now:" in OmegaConf.to_yaml(hydra.run):
        print("Warning: resume=auto finds no run, as hydra.run.dir is new.", file=sys.stderr)
    with other_ranks.leading():
        return jobs.run_alone(config, overrides, folder, "hydra.run.dir" in given)

"""The task that Hydra runs for each job."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from tsa.config.composed import overridden_keys, written_overrides
from tsa.errors import Diverged
from tsa.launch import other_ranks, signals, slurm, sweep
from tsa.launch.single_job import run_single_job
from tsa.launch.sweep_job import run_sweep_job
from tsa.training.job import launched_rank


def launch(config: DictConfig) -> float:
    """The run's `optimized_metric`. In a sweep, a job that fails or diverges gives the worst."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    is_sweep = hydra.mode == RunMode.MULTIRUN
    metric = str(config.get("optimized_metric", "objective"))
    if is_sweep:
        sweep.check_direction(hydra, metric)
    # Paths and users' files are where the command was typed, wherever a launcher has gone.
    with _working_in(hydra.runtime.cwd):
        try:
            with signals.stopping_job():
                slurm.make_tasks_ranks()
                if launched_rank():
                    other_ranks.follow(config, is_sweep)
                    return math.inf
                summary = _lead(config, hydra, folder)
        except signals.NotRequeued as refusal:
            print(f"{refusal} Launch the sweep again to go on.", file=sys.stderr)
            sweep.record(Path(hydra.sweep.dir), folder, "interrupted")
            summary = {"status": "interrupted"}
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
    return sweep.job_score(summary, metric, hydra)


def _lead(config: DictConfig, hydra: Any, folder: Path) -> dict[str, Any]:
    overrides = written_overrides(hydra)
    written: Any = OmegaConf.to_container(hydra.overrides.hydra)
    told = overridden_keys(written)
    if hydra.mode == RunMode.MULTIRUN:
        root = Path(hydra.sweep.dir).absolute()
        return run_sweep_job(config, overrides, folder, root, "hydra.sweep.dir" in told)
    if hydra.job.config_name != "train":
        # To a resumed run, another primary config is one more preset.
        overrides.append(f"config_name={hydra.job.config_name}")
    is_dated = "${now:" in OmegaConf.to_yaml(hydra.run)
    if config.get("resume") == "auto" and is_dated:
        print("Warning: resume=auto finds no run, as hydra.run.dir is new.", file=sys.stderr)
    with other_ranks.leading():
        return run_single_job(config, overrides, folder, "hydra.run.dir" in told)


@contextmanager
def _working_in(folder: str) -> Iterator[None]:
    previous = Path.cwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(previous)

"""tsa-train: one run, or a sweep."""

import logging
import sys

import hydra
from omegaconf import DictConfig

from tsa.cli.hydra_command import run_hydra_command
from tsa.launch.hydra_task import launch
from tsa.runs.redaction import redact_streams


@hydra.main(config_path="pkg://tsa.conf", config_name="train", version_base="1.3")
def train(config: DictConfig) -> float:
    """Run one job, and return the value that `optimized_metric` names, for Hydra's sweepers."""
    # A launcher may call this in a new process, and hydra/job_logging may have opened a file.
    logs = [h.stream for h in logging.root.handlers if isinstance(h, logging.FileHandler)]
    redact_streams(sys.stdout, sys.stderr, *filter(None, logs))
    return launch(config)


def main() -> None:
    run_hydra_command(train)


if __name__ == "__main__":
    main()

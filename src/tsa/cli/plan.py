"""tsa-plan: the stages, samples and bound of a schedule, with no training."""

import sys

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from tsa.cli.hydra_command import run_hydra_command
from tsa.config.checking import checked, stop_rule
from tsa.config.composed import overridden_keys, plain_values, written_overrides
from tsa.config.targets import build_schedule
from tsa.errors import InputError
from tsa.schedules import Constants
from tsa.theory.plan_text import format_plan
from tsa.theory.planning import plan


@hydra.main(config_path="pkg://tsa.conf", config_name="train", version_base="1.3")
def show_plan(composed: DictConfig) -> None:
    overrides = written_overrides(HydraConfig.get())
    config = checked(plain_values(composed, overrides))
    schedule = build_schedule(config.schedule)
    constants, set_size = Constants(**config.constants.model_dump()), config.plan.set_size
    needed = schedule.needed_constants(owns_step_size=True)
    is_measured = schedule.plannable and not set(needed) <= set(constants.known())
    if is_measured:
        from tsa.training.trained_model import measure_constants

        constants, size = measure_constants(config, (*needed, "L", "w", "D"))
        set_size = set_size or size
    stop = stop_rule(config)
    # The default stop.steps is not to cut a plan short of its target.
    is_given = {"stop.steps", "trainer.max_steps"} & set(overridden_keys(overrides))
    limits = (stop.samples, stop.epochs and set_size and stop.epochs * set_size)
    if stop.epochs and not (set_size or stop.steps or stop.samples or config.plan.epsilon):
        raise InputError("A plan by stop.epochs needs the training set's size. Set plan.set_size.")
    course = plan(
        schedule,
        constants,
        steps=stop.steps if is_given or config.plan.epsilon is None else None,
        samples=min(filter(None, limits), default=None),
        epsilon=config.plan.epsilon,
        set_size=set_size,
    )
    print(format_plan(course))
    if set_size is None and not is_measured:
        print(
            "No data was read, so no training set caps the batch. Give its size as plan.set_size."
        )


def main() -> None:
    # tsa_auto, the default for training, cannot be planned.
    if not {"schedule", "experiment"} & set(overridden_keys(sys.argv[1:])):
        sys.argv.append("schedule=tsa_convex")
    # Hydra makes its output folder, and a plan writes nothing.
    sys.argv.append("hydra.run.dir=.")
    run_hydra_command(show_plan)

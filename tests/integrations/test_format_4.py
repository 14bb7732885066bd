"""Checkpoints of the release a572ad5. ends.json has what that release went on to from each."""

import json
from pathlib import Path

import pytest
import torch
from format_4_runs import lightning_run, loop_run, trainer_run
from tiny_transformers import weights

FOLDER = Path(__file__).parent / "format_4"
ENDS = json.loads((FOLDER / "ends.json").read_text())


def resumed(name, folder):
    """Return six of the last weights, and the number of updates."""
    kind, _, rest = name.partition("_")
    if kind == "trainer":
        trainer = trainer_run(rest, folder, FOLDER / name)
        return weights(trainer)[-6:], trainer.updates
    if kind == "loop":
        module, optimizer = loop_run(rest, torch.load(FOLDER / f"{name}.pt", weights_only=True))
        return module.weights()[:6], optimizer.updates
    callback, module = lightning_run(name, ckpt_path=FOLDER / f"{name}.ckpt")
    return module.weights()[:6], callback.updates


# The default rule has changed since, and so has Adam's rate for an epoch's leftover micro-batch.
CHANGED = {"default_inside", "default_grown", "loop_default", "trainer_default", "inside_adam"}


@pytest.mark.parametrize("name", sorted(ENDS.keys() - CHANGED))
def test_a_run_goes_on_as_the_release_did(name, tmp_path):
    found, updates = resumed(name, tmp_path)
    assert found.tolist() == pytest.approx(ENDS[name]["weights"], abs=1e-5)
    assert updates == ENDS[name]["updates"]


def test_a_gradient_from_inside_a_step_is_used_as_in_a_run_that_was_never_stopped(tmp_path):
    callback, module = lightning_run("inside_adam")
    found, updates = resumed("inside_adam", tmp_path)
    assert found.tolist() == pytest.approx(module.weights()[:6].tolist(), abs=1e-5)
    assert updates == callback.updates


@pytest.mark.parametrize("name", ["default_inside", "default_grown"])
def test_the_default_rule_takes_over_in_lightning_and_counts_each_sample_once(name):
    callback, module = lightning_run(name, ckpt_path=FOLDER / f"{name}.ckpt")
    assert callback.state_dict()["samples"] == 3 * 50 and module.weights().isfinite().all()
    assert callback.summary.steps == module.trainer.global_step


@pytest.mark.parametrize("name", ["loop_default", "trainer_default"])
def test_the_default_rule_ends_a_short_run_near_the_release(name, tmp_path):
    found, _ = resumed(name, tmp_path)
    assert found.tolist() == pytest.approx(ENDS[name]["weights"], abs=0.01)

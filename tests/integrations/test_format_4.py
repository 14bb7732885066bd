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


@pytest.mark.parametrize("name", ENDS)
def test_a_run_goes_on_as_the_release_did(name, tmp_path):
    found, updates = resumed(name, tmp_path)
    assert found.tolist() == pytest.approx(ENDS[name]["weights"], abs=1e-5)
    assert updates == ENDS[name]["updates"]

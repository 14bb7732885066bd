"""Every schedule on a device that is not the CPU, and how often each waits for it."""

import json
import subprocess
import sys

import pytest
import torch
from commands import REPO

pytestmark = [
    pytest.mark.xdist_group("pretend device"),
    pytest.mark.skipif(
        not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
        reason="this torch cannot have a device that is written in Python",
    ),
]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("device")
    words = [sys.executable, REPO / "tests/pretend_device.py", folder]
    outcome = subprocess.run(words, capture_output=True, text=True, cwd=folder)
    assert outcome.returncode == 0, outcome.stderr[-3000:]
    return json.loads((folder / "results.json").read_text())


def test_every_schedule_trains_and_resumes_to_the_same_bits(results):
    assert len(results["resumes"]) >= 13
    assert [name for name, is_same in results["resumes"].items() if not is_same] == []


def test_tsa_auto_and_tsa_recipe_wait_once_an_update(results):
    waits = {name: waits for name, (waits, _) in results["transfers"].items() if "tsa" in name}
    assert waits == dict.fromkeys(waits, 1)
    assert {name: n for name, n in results["trials"].items() if n} == {"tsa_recipe, joined": 1}


def test_no_rule_copies_a_gradient_to_the_host(results):
    assert max(largest for _, largest in results["transfers"].values()) < 10


@pytest.mark.parametrize("size", ["large", "small", "whole"])
def test_a_batch_waits_once_if_it_makes_an_update_and_else_never(results, size):
    assert results["batches"][size] == [[0], [1]]


def test_a_loss_scaler_adds_only_its_own_wait_at_each_optimizer_step(results):
    assert results["batches"]["large, scaled"] == [[1], [2]]
    assert results["batches"]["small, scaled"] == [[0], [2]]

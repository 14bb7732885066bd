"""Bad input ends in a message, and leaves what was stored as it was."""

import errno
import os
import subprocess
import sys

import pytest
import torch


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("constants.L=1 constants.ell=2", "greater than constants.L"),
        ("schedule=tsa_convex constants.ell=99", "greater than constants.L"),
        ("schedule=tsa_convex schedule.beta=0", "beta"),
        ("schedule=tsa_convex schedule.m=1", "schedule.m"),
        ("schedule=tsa_convex schedule.step_size=9", "promise nothing"),
        ("schedule=tsa_convex model=cnn", "the model cnn states none"),
        ("schedule=tsa_nonconvex model=resnet18 constants.L=1 constants.w=1", "single sample"),
        ("schedule=constant schedule.n=2.5", "whole number"),
        ("schedule=constant schedule.n=99999999999", "limit"),
        ("data.classes=[0,11]", "11"),
        ("data=quadratic", "fit only each other"),
        ("model.l2=nan", "model.l2 is nan"),
        ("model.l2=-1", "model.l2 is -1"),
        ("stop.steps=null", "never end"),
        ("stop.steps=null stop.loss=1 eval.every=0", "never end"),
        ("stop.steps=ten", "stop.steps is 'ten'"),
        ("micro_batch=0", "micro_batch is 0"),
        ("seed=1.5", "seed is 1.5"),
        ("stop=3", "stop"),
        ("stop.step=3", "Did you mean stop.steps?"),
        ("+stop.hours=3", "patience, samples, steps"),
        ("schedule=constant schedule.beta=3", "schedule.n,"),
        ("+schedule.speed=3", "It takes: "),
        ("model=cnnn", "Did you mean cnn?"),
        ("experiment=critical_batch model=mpl seed=1,2", "Did you mean mlp?"),
        ("experiment=critcal_batch seed=1,2", "Did you mean critical_batch?"),
        ("case=recipe/mnist_cn", "Did you mean mnist_cnn?"),
        ("modle=cnn", "Did you mean model?"),
        ("model._target_=nowhere.Net", "cannot be imported"),
        ("+optimizer.lr=0.1", "schedule.step_size"),
        ("lr_schedule=cosine lr_schedule.warmup=2", "lr_schedule.warmup is 2"),
        ("lr_schedule=cosine stop.steps=null stop.loss=1", "needs the run's length"),
        ("stop.patience=2", "data.val=0.1"),
        ("+trainer.gradient_clip=1", "Did you mean trainer.gradient_clip_val?"),
        ("+trainer.gradient_clip_val=much", "Lightning refuses trainer.gradient_clip_val"),
        ("+trainer.devices=2", "device.count"),
        ("+trainer.max_epochs=0.5", "whole number"),
        ("+callbacks.patience=3", "names no class"),
        ("+callbacks.a._target_=torch.nn.ReLU", "must give a Lightning Callback"),
        ("logger._target_=torch.nn.ReLU", "must give a Lightning Logger"),
        ("schedule=tsa_recipe +trainer.accumulate_grad_batches=3", "must be a multiple"),
        ("seed=1,2", "multirun"),
        ("label=${nothing}", "nothing"),
        ("+model.api_key=hunter2", "looks like a secret"),
        ("resume=nowhere", "not a run folder"),
        ("label=" + "[" * 500 + "]" * 500, "nested too deeply"),
    ],
    ids=lambda value: value[:40],
)
def test_an_impossible_setting_is_refused_and_leaves_no_folder(workspace, words, cause):
    assert cause in workspace.refusal(*words.split(), "logger=none", "hydra.run.dir=run")
    assert not (workspace.path / "run").exists()


@pytest.mark.skipif(torch.cuda.is_available() or torch.backends.mps.is_available(), reason="a GPU")
@pytest.mark.parametrize("device", ["gpu", "multi_gpu"])
def test_a_gpu_that_is_not_there_is_refused(workspace, device):
    assert "needs a GPU" in workspace.refusal(f"device={device}")


@pytest.mark.parametrize(
    ("command", "word"),
    [
        ("train", "--help"),
        ("train", "stop.step=1"),
        ("train", "stop.steps=x"),
        ("report", "--help"),
    ],
)
def test_help_and_mistakes_do_not_wait_for_torch(workspace, command, word):
    program = [sys.executable, "-X", "importtime", "-c", f"from tsa.cli.{command} import *; main()"]
    imports = subprocess.run([*program, word], capture_output=True, text=True).stderr
    assert "tsa.errors" in imports
    assert " torch\n" not in imports


def test_a_new_run_never_overwrites_an_old_one(workspace):
    run = workspace.train("stop.steps=3", into="run")
    before = run.contents()
    assert "already holds a run" in workspace.refusal("hydra.run.dir=run")
    assert run.contents() == before


def test_an_output_folder_that_cannot_be_made_is_named(workspace):
    workspace.write("file", "")
    assert "file/run cannot be used" in workspace.refusal("hydra.run.dir=file/run")


def test_a_full_disk_is_named_and_the_last_checkpoint_still_resumes(workspace, monkeypatch):
    run, sync = workspace.train("stop.steps=5"), os.fsync

    def full(descriptor):
        if list(run.path.glob("checkpoints/.*partial")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        message = workspace.refusal(f"resume={run.path}", "stop.steps=9")
    assert "last.ckpt cannot be used: No space left" in message
    assert run.summary["status"] == "interrupted"
    assert workspace.resume(run).steps_taken == workspace.train("stop.steps=9").steps_taken


def test_a_picture_that_cannot_be_drawn_does_not_cost_the_result(workspace):
    (workspace.path / "run/curves.png").mkdir(parents=True)
    outcome = workspace.command(
        "train", "stop.steps=3", "logger=none", "hydra.run.dir=run", draws=True
    )
    assert (outcome.status, workspace.folder("run").summary["status"]) == (0, "budget")
    assert "curves.png could not be drawn" in outcome.err


class Payload:
    def __reduce__(self):
        return os.mkdir, ("code-ran",)


def flip_a_weight(path):
    weight = torch.load(path, weights_only=True)["state_dict"]["weight"].numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(weight, bytes(len(weight))))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:999]), "truncated"),
        (flip_a_weight, "checksum"),
        (lambda path: torch.save({"x": Payload()}, path), "could run code"),
        (lambda path: torch.save([1], path), "not written by tsa-train"),
    ],
)
def test_a_spoiled_checkpoint_is_refused(workspace, spoil, cause):
    run = workspace.train("stop.steps=3")
    spoil(run.path / "checkpoints/last.ckpt")
    before = run.contents()
    assert cause in workspace.refusal(f"resume={run.path}", "stop.steps=5")
    assert cause in workspace.refusal(run.path, command="eval")
    assert run.contents() == before
    assert not (workspace.path / "code-ran").exists()

"""What resume= does with the rest of its command."""

import torch


def test_resume_auto_starts_a_run_and_then_goes_on_with_it(workspace, monkeypatch):
    words = ["resume=auto", "schedule._target_=own_things.Signalling", "stop.steps=9", "seed=2"]
    straight = workspace.train(*words[1:])
    monkeypatch.setenv("SIGNAL", "SIGUSR2@5")
    assert workspace.train(*words, into="run", status=140).summary["steps"] == 5
    for _ in range(2):
        run = workspace.train(*words, into="run")
        assert run.steps_taken == straight.steps_taken
        assert torch.equal(run.weights, straight.weights)
    assert "seed=2, which cannot" in workspace.refusal(*words, "seed=3", "hydra.run.dir=run")


def test_an_option_or_a_preset_is_obeyed_or_refused_key_by_key(workspace):
    workspace.write("mine/experiment/longer.yaml", "# @package _global_\nstop: {steps: 5}")
    workspace.write("mine/experiment/other.yaml", "# @package _global_\nmodel: {l2: 0.3}")
    run = workspace.train("schedule=fixed/8", "optimizer=adamw", "optimizer.lr=0.2", "stop.steps=2")
    resume = [f"resume={run.path}", "--config-dir", "mine"]
    refused = {
        "schedule=diminishing": "schedule.name=constant",
        "experiment=other": "model.l2=0.01",
        "case=mnist_0_8": "cannot be changed",
        "lr_schedule=cosine": "lr_schedule.name=constant",
        "optimizer=momentum": "optimizer.name=adamw",
    }
    for word, cause in refused.items():
        assert cause in workspace.refusal(*resume, word)
    repeated = [
        "schedule=fixed/8",
        "optimizer=adamw",
        "experiment=longer",
        "label=new",
        "device=cpu",
    ]
    config = workspace.resume(run, *resume[1:], *repeated).summary["config"]
    assert (len(run.rows), config["label"], config["optimizer"]["lr"]) == (5, "new", 0.2)


def test_a_fixed_batch_goes_on_at_another_size_under_a_label_that_says_so(workspace):
    run = workspace.train("schedule=fixed/8", "stop.steps=2")
    workspace.resume(run, "schedule=fixed/32", "stop.steps=4")
    assert run.column("batch_size") == [8, 8, 32, 32]
    assert run.summary["config"]["label"] == "constant n=8, then n=32"


def test_with_another_folder_it_goes_on_there_and_leaves_the_original(workspace):
    run = workspace.train("stop.steps=2")
    before = run.contents()
    copy = workspace.train(f"resume={run.path}", "stop.steps=4", into="copy")
    assert copy.steps_taken == workspace.train("stop.steps=4").steps_taken
    assert "already holds" in workspace.refusal(f"resume={run.path}", "hydra.run.dir=copy")
    words = ["-m", f"resume={run.path}", "stop.steps=3,4", "hydra.sweep.dir=sweep"]
    assert workspace.command("train", *words).status == 0
    lengths = [len(p.read_text().splitlines()) - 1 for p in workspace.path.glob("sweep/*/*.csv")]
    assert sorted(lengths) == [3, 4]
    assert run.contents() == before

"""Arguments as W&B's own code writes them for its agent."""

import json

import pytest
import yaml
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

VALUES = {
    "optimizer": "adamw",
    "optimizer.lr": 1e-05,
    "seed": -3,
    "keep_recipe": True,
    "label": None,
    "data": {"classes": ["l'eau", "None", "a\\b"], "val": 0.25},
    "stop": {"steps": 5, "loss": None},
    "trainer.gradient_clip_val": 1,
    "callbacks": {"early": {"_target_": "a.B", "limits": [None, {"a b": False}], "more": {}}},
}
MACROS = ["", "_no_equals", "_no_hyphens", "_no_boolean_flags", "_json", "_json_file"]


def composed(workspace, *words):
    outcome = workspace.command("train", *words, "--cfg", "job")
    assert outcome.status == 0, outcome
    return yaml.safe_load(outcome.out)


@pytest.mark.parametrize("macro", [*MACROS, "_append_hydra", "_override_hydra"])
def test_every_macro_gives_the_values_of_the_sweep(workspace, macro):
    args = {key: {"value": value} for key, value in {**VALUES, "experiment": None}.items()}
    written = create_sweep_command_args({"args": args})
    written["args_json_file"] = [workspace.write("args.json", json.dumps(written["args_dict"]))]
    config = composed(workspace, *written[f"args{macro}"])
    assert (config["optimizer"]["name"], config["optimizer"]["lr"]) == ("adamw", 1e-05)
    assert config["trainer"] == {"gradient_clip_val": 1}
    for key in ("seed", "keep_recipe", "label", "callbacks"):
        assert config[key] == VALUES[key]
    for key in ("data", "stop"):
        assert VALUES[key].items() <= config[key].items()


def test_an_agents_text_may_hold_a_comma(workspace, monkeypatch):
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep1")
    assert composed(workspace, "+model.prompt=yes,no")["model"]["prompt"] == "yes,no"


def test_none_stays_a_word_in_quotes_and_in_a_list_of_a_files_words(workspace):
    config = composed(workspace, "data=csv", "label='None'", "data.missing=[None]")
    assert (config["label"], config["data"]["missing"]) == ("None", ["None"])


def test_a_run_takes_none_and_a_dict_and_so_does_resuming(workspace):
    run = workspace.train("stop.loss=None", "stop={'steps': 5}")
    assert (run.summary["steps"], run.summary["config"]["stop"]["loss"]) == (5, None)
    assert workspace.resume(run, "stop={'steps': 7}").summary["steps"] == 7


def test_none_for_a_group_is_no_logger_or_is_refused(workspace):
    assert composed(workspace, "logger=None")["logger"]["name"] == "none"
    assert "name of an option" in workspace.refusal("optimizer=None")

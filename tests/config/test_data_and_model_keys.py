import inspect
import json
from importlib.resources import files

import pytest
import yaml
from hydra.utils import get_class

from tsa.config.checking import check_arguments

INJECTED = {"input_shape", "num_classes", "sparse", "target_shape", "seed"}
GROUPS = [files("tsa.conf") / group for group in ("data", "model")]
# data=module has no keys of its own.
FILES = [file for group in GROUPS for file in group.glob("*.yaml") if file.name != "module.yaml"]


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_the_yaml_and_the_constructor_have_the_same_keys_and_defaults(file):
    config = yaml.safe_load(file.read_text(encoding="utf-8"))
    check_arguments(file.parent.name, config)
    assert f"{config.pop('name')}.yaml" == file.name
    arguments = inspect.signature(get_class(config.pop("_target_"))).parameters
    defaults = {name: arguments[name].default for name in arguments.keys() - INJECTED}
    assert json.loads(json.dumps(defaults)) == config


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("data=csv data.path=nowhere.csv model=mlp model.hidden=[0]", "model.hidden is 0"),
        ("data.val=1", "data.val is 1"),
        ("data.augment=blur", "data.augment is 'blur'"),
        ("+data.vall=0.1", "Did you mean val?"),
        ("data._target_=own_things.Blobs +data.val=2", "data.val is 2"),
        ("model._target_=own_things.dropout_net +model.l2=-1", "model.l2 is -1"),
    ],
)
def test_a_bad_value_is_refused_before_the_data_is_read(workspace, words, cause):
    assert cause in workspace.refusal(*words.split(), "logger=none")


@pytest.mark.parametrize("preset", ["model.name=mine", "case=recipe/fashion_mlp"])
def test_a_users_model_gets_no_key_of_the_option_that_it_replaces(workspace, preset):
    words = ["data._target_=own_things.Blobs", "model._target_=own_things.dropout_net"]
    run = workspace.train(preset, *words, "stop.steps=1")
    assert run.summary["config"]["model"].keys() <= {"name", "_target_"}

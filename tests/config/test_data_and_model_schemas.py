import inspect
from importlib.resources import files

import pytest
import yaml
from hydra.utils import get_class

from tsa.config.target_schemas import SCHEMAS

INJECTED = {"input_shape", "num_classes", "sparse", "target_shape", "seed"}
GROUPS = [files("tsa.conf") / group for group in ("data", "model")]
# data=module has no keys of its own.
FILES = [file for group in GROUPS for file in group.iterdir() if file.name != "module.yaml"]


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_yaml_schema_and_constructor_have_the_same_keys_and_defaults(file):
    config = yaml.safe_load(file.read_text(encoding="utf-8"))
    assert f"{config.pop('name')}.yaml" == file.name
    target = config.pop("_target_")
    arguments = inspect.signature(get_class(target)).parameters
    defaults = {name: arguments[name].default for name in arguments.keys() - INJECTED}
    assert SCHEMAS[target]().model_dump() == config
    assert SCHEMAS[target](**config) == SCHEMAS[target].model_validate(defaults, strict=False)
    assert defaults.keys() == config.keys()

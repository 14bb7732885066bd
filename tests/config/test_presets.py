"""A preset's settings for its model stay with that model."""

import pytest
import yaml
from commands import REPO

PRESETS = sorted(
    f"{group}={path.relative_to(REPO / 'conf' / group).with_suffix('')}"
    for group in ("experiment", "case")
    for path in (REPO / "conf" / group).rglob("*.yaml")
)


def composed(workspace, *words):
    return yaml.safe_load(workspace.command("train", *words, "--cfg", "job", "--resolve").out)


@pytest.mark.parametrize("preset", PRESETS)
def test_another_model_has_its_own_settings_and_constants_under_any_preset(workspace, preset):
    config = composed(workspace, preset, "model=resnet18")
    assert config["model"] == yaml.safe_load((REPO / "conf/model/resnet18.yaml").read_text())
    assert not any(config["constants"].values()) and config["eval"]["optimum"] is None


def test_a_preset_keeps_its_model_and_its_constants_unless_they_are_changed(workspace):
    assert composed(workspace, "case=recipe/fashion_mlp")["model"]["hidden"] == [64]
    assert composed(workspace, "case=mnist_0_8")["eval"]["optimum"] == pytest.approx(0.061987, 1e-5)
    assert composed(workspace, "case=mnist_0_8", "model.l2=0.1")["eval"]["optimum"] is None

"""A finished run in Python: its module, its table's preprocessing, and its errors."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from commands import REPO
from sklearn.metrics import mean_absolute_error, mean_squared_error
from torch.testing import assert_close

import tsa
from tsa.data.table import CSV

RANDOM = np.random.default_rng(0)
FLATS = pd.DataFrame(
    {
        "id": range(40),
        "area": RANDOM.integers(120, 6000, 40) / 4,
        "zone": ["01", "02", "03", "02"] * 10,
        "sold": pd.date_range("2024-01-02", periods=40).strftime("%d/%m/%Y"),
        "lift": ["yes", "no", "", "no", "no"] * 8,
    }
)
FLATS["rent"] = 3 * FLATS.area + RANDOM.normal(500, 50, 40)
TABLE = ("data=csv", "data.path=flats.csv", "data.categorical=[zone]", "stop.steps=30")


@pytest.fixture
def flats(workspace):
    FLATS.to_csv("flats.csv", index=False, sep=";", decimal=",")
    return workspace.path / "flats.csv"


def weights_of(module):
    return torch.cat([value.flatten().double() for value in module.state_dict().values()])


def test_the_module_has_the_last_or_the_best_weights_and_leaves_the_seed_alone(workspace):
    words = ["model=mlp", "schedule=fixed/512", "data.val=0.2", "checkpoint.mode=max"]
    run = workspace.train(*words, "stop.epochs=3")
    first_epoch = workspace.train(*words, "stop.epochs=1")
    state = torch.get_rng_state()
    last, best = tsa.load_model(run.path), tsa.load_model(str(run.path), best=True)
    assert torch.equal(weights_of(last), run.weights)
    assert torch.equal(weights_of(best), first_epoch.weights)
    assert not any(module.training for module in last.modules())
    assert torch.equal(torch.get_rng_state(), state)


def test_a_released_folder_loads_and_says_what_it_lacks(workspace):
    shutil.copytree(REPO / "tests/runs/format_1", "old")
    assert torch.equal(weights_of(tsa.load_model("old")), workspace.folder("old").weights)
    with pytest.raises(tsa.InputError, match=r"no checkpoints/best\.ckpt"):
        tsa.load_model("old", best=True)
    with pytest.raises(tsa.InputError, match="only data=csv"):
        tsa.load_preprocessing("old")


def test_a_module_gets_the_layers_that_its_setup_adds(workspace):
    workspace.write(
        "late.py",
        """
        import pytorch_lightning as pl, torch
        class Late(pl.LightningModule):
            def setup(self, stage):
                if stage == "fit":
                    self.head = torch.nn.Linear(64, self.trainer.datamodule.num_classes)
            def training_step(self, batch, index):
                return torch.nn.functional.cross_entropy(self.head(batch[0].flatten(1)), batch[1])
            def configure_optimizers(self):
                return torch.optim.Adam(self.parameters())
        """,
    )
    run = workspace.train("model._target_=late.Late", "stop.steps=2", "device.precision=64-true")
    assert torch.equal(weights_of(tsa.load_model(run.path)), run.weights)


def test_new_rows_in_any_form_become_the_inputs_that_training_made_of_them(workspace, flats):
    run = workspace.train(*TABLE, "data.target=rent")
    source = CSV(flats, "rent", categorical=["zone"])
    source.setup()
    flats.unlink()
    # Alone, these dates do not tell the day from the month.
    rows = FLATS.drop(columns=["id", "rent"]).iloc[:4, ::-1]
    rows.to_csv("new.csv", index=False)
    table = tsa.load_preprocessing(run.path)
    for form in ("new.csv", pd.read_csv("new.csv"), rows.to_dict("records")):
        assert_close(table.transform(form), source.train_set.inputs[:4])
    assert_close(table.transform(rows[2:3]), source.train_set.inputs[2:3])
    with pytest.raises(tsa.InputError, match="no column area"):
        table.transform(rows.drop(columns="area"))
    with pytest.raises(tsa.InputError, match="line 1: 'big' in the column area"):
        table.transform(rows.assign(area="big"))


def test_errors_are_those_of_the_predictions_in_the_targets_units(workspace, flats):
    FLATS[30:].to_csv("test.csv", index=False)
    FLATS[:30].to_csv("flats.csv", index=False)
    run = workspace.train(*TABLE, "data.target=rent", "data.test_path=test.csv", "data.val=0.2")
    evaluated = json.loads(workspace.command("eval", run.path, "--json").out)
    flats.unlink()
    table = tsa.load_preprocessing(run.path)
    rents = table.decode(tsa.load_model(run.path)(table.transform("test.csv")))
    expected = {
        "rmse": mean_squared_error(FLATS.rent[30:], rents) ** 0.5,
        "mae": mean_absolute_error(FLATS.rent[30:], rents),
    }
    for name, error in expected.items():
        assert run.summary[f"test_{name}"] == pytest.approx(error, rel=1e-4) == evaluated[name]
    assert run.summary["val_rmse"] >= run.summary["val_mae"] > 1


@pytest.mark.parametrize("model", ["logistic", "mlp"])
def test_classes_get_their_names_also_where_the_checkpoint_has_no_preprocessing(workspace, model):
    workspace.write(
        "sizes.csv", "".join(f"{x / 2},{'big' if x > 9 else 'small'}\n" for x in range(20))
    )
    run = workspace.train(*TABLE[::3], "data.path=sizes.csv", "data.target=2", f"model={model}")
    checkpoint = torch.load(path := run.path / "checkpoints/last.ckpt", weights_only=True)
    del checkpoint["tsa_run"]["preprocessing"], checkpoint["tsa_run"]["data_facts"]
    torch.save(checkpoint, path)
    table = tsa.load_preprocessing(run.path)
    inputs = table.transform(workspace.write("new.csv", "0.5\n9\n"))
    assert table.decode(tsa.load_model(run.path)(inputs)).tolist() == ["small", "big"]

"""Each row of the manual's table, against the same model without unpadding."""

import re
import warnings

import pytest
import torch
from architectures import READ, UNPADDED, real_share
from commands import REPO

import tsa


@pytest.mark.parametrize("name", UNPADDED)
def test_the_gradient_is_the_users_from_the_real_positions_products(name):
    case = UNPADDED[name]
    theirs, ours = case.build(), case.build()
    unpadding = tsa.unpad(ours)
    for seed in range(3):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Unpadding")
            gradient, products = case.gradient(ours, seed)
        expected, all_products = case.gradient(theirs, seed)
        assert (gradient - expected).norm() <= 2e-6 * expected.norm()
        # So that weights which start at zero, as LoRA's do, leave it.
        for model in (theirs, ours):
            torch.optim.SGD(model.parameters(), 0.1 / float(expected.norm())).step()
        ours.load_state_dict(theirs.state_dict())
    assert products / all_products <= real_share(case.batch(2)) + 0.05
    assert unpadding.summary.skipped > 0 and unpadding.summary.reason is None


@pytest.mark.parametrize("name", READ)
def test_a_loss_that_reads_the_padding_keeps_its_bits_and_is_warned_of_once(name):
    case = READ[name]
    theirs, ours = case.build(), case.build()
    unpadding = tsa.unpad(ours)
    with pytest.warns(UserWarning, match="stopped: the loss reads padded positions") as caught:
        for seed in range(4):
            assert torch.equal(case.gradient(ours, seed)[0], case.gradient(theirs, seed)[0])
    (message,) = [str(each.message) for each in caught if "Unpadding" in str(each.message)]
    assert re.search(r"of ([\w.]+)\.$", message)[1] in dict(ours.named_modules())
    assert unpadding.summary.skipped == 0 and unpadding.summary.padding > 0.5
    assert "reads padded positions" in str(unpadding.summary)


def test_the_manuals_table_names_every_tested_model():
    page = (REPO / "docs/unpadding.md").read_text(encoding="utf-8").lower()
    assert not [name for name in UNPADDED | READ if name.split(",")[0].lower() not in page]

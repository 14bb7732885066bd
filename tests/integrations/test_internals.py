"""Lightning's private names: they stay in one file, and the installed Lightning has them."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest
import pytorch_lightning as pl

import tsa
from tsa.integrations.lightning import internals

INTERNALS = Path(internals.__file__)
# torch.compile's, and our own.
NOT_LIGHTNINGS = {"_orig_mod", "_access"}


def private_names(path):
    """Those that the file takes from other objects, as an attribute or by a string."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") not in ("self", "cls"):
            found.add(node.attr)
        elif isinstance(node, ast.Call):
            found.update(each.value for each in node.args if isinstance(each, ast.Constant))
    return {name for name in found if re.fullmatch(r"_[a-z]\w+", str(name))} - NOT_LIGHTNINGS


@cache
def defined_by_lightning():
    text = "".join(path.read_text() for path in Path(pl.__file__).parent.rglob("*.py"))
    return set(re.findall(r"(?:def |\w\.)(_[a-z]\w+)(?:\(\s*self|(?:: [^=\n]+)? = )", text))


# It came with Lightning 2.5.5, and is read with a default.
@pytest.mark.parametrize("name", sorted(private_names(INTERNALS) - {"_val_check_time_interval"}))
def test_the_installed_lightning_still_has(name):
    assert name in defined_by_lightning(), (
        f"Lightning {pl.__version__} has moved or renamed {name}. Follow it in {INTERNALS.name}."
    )


def test_no_other_file_uses_one():
    # torch's and torchmetrics' classes have these too.
    shared = {
        "_backward_hooks",
        "_forward_hooks",
        "_forward_pre_hooks",
        "_version",
        "_iterator",
        "_forward_cache",
        "_computed",
        "_compiler_ctx",
    }
    used = {
        path.name: names
        for path in Path(tsa.__file__).parent.rglob("*.py")
        if path != INTERNALS and (names := private_names(path) & defined_by_lightning() - shared)
    }
    assert used == {}

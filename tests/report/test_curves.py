import math

import matplotlib
import pytest
from made_up_runs import write_run
from PIL import Image

from tsa.report.curves import draw_run


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "objectives",
    [[], [0.5], [1, 1e300, math.inf, math.nan], [1, 0, -1] * 5],
    ids=["no step", "one step", "diverged", "not positive"],
)
def test_any_run_gets_a_picture_and_leaves_nothing_else_behind(tmp_path, objectives):
    folder = write_run(tmp_path / "run", objectives)
    (folder / "summary.json").unlink()
    before = matplotlib.rcParams["axes.grid"]
    draw_run(folder)
    Image.open(folder / "curves.png").verify()
    assert {path.name for path in folder.iterdir()} == {"metrics.csv", "curves.png"}
    assert matplotlib.rcParams["axes.grid"] == before

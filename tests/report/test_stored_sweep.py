"""A sweep that release 0.3.0 trained, with the CSV files that its tsa-report wrote."""

from pathlib import Path

import pandas as pd
import pytest

from tsa.cli.report import main

STORED = Path(__file__).parent / "release_0_3_0"
OPTIONS = {
    "default": [],
    "with_options": ["--target", "0.3", "--budgets", "30", "500", "--no-charge-probes"],
}


@pytest.mark.parametrize("name", OPTIONS)
def test_a_stored_sweep_gives_the_csv_files_of_its_release(name, tmp_path):
    main([str(STORED / "sweep"), "--no-figures", "--out", str(tmp_path), *OPTIONS[name]])
    stored = sorted((STORED / name).glob("*.csv"))
    assert len(stored) == 5
    assert sorted(path.name for path in tmp_path.glob("*.csv")) == [path.name for path in stored]
    for path in stored:
        written, expected = pd.read_csv(tmp_path / path.name), pd.read_csv(path)
        pd.testing.assert_frame_equal(written, expected, rtol=1e-6, obj=path.name)

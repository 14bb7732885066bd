"""Rows and columns are dropped for their values, and numbers are read at their true size."""

import numpy as np
import pandas as pd
import pytest
from torch.testing import assert_close

from tsa.data.table import CSV
from tsa.data.table_preprocessing import TablePreprocessing
from tsa.errors import InputError

RANDOM = np.random.default_rng(0)
FIRMS = pd.DataFrame(
    {
        "firm": ["North"] * 12 + ["South"] * 12,
        "kind": ["shop", "depot", "depot"] * 8,
        "sites": RANDOM.integers(1, 90, 24),
        "y": RANDOM.integers(-900, 9000, 24) / 4,
    }
)
NORTH, SOUTH = FIRMS[:12], FIRMS[12:]


@pytest.fixture
def read(tmp_path):
    def loaded(*parts, sep=",", **options):
        text = (
            parts[0] if isinstance(parts[0], str) else pd.concat(parts).to_csv(index=False, sep=sep)
        )
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        source = CSV(tmp_path / "a.csv", "y", **options)
        source.setup()
        return source

    return loaded


def total(label, rows, how="sum", **cells):
    numbers = {name: rows[name].agg(how).round(2) for name in ("sites", "y")}
    return pd.DataFrame([{"firm": label, "kind": ""} | numbers | cells])


TOTALS = {
    "last": (FIRMS, total("Total", FIRMS)),
    "first": (total("Total", FIRMS), FIRMS),
    "nested": (
        NORTH,
        total("Subtotal", NORTH),
        SOUTH,
        total("Subtotal", SOUTH),
        total("Grand total", FIRMS),
    ),
    "above their groups": (total("North total", NORTH), NORTH, total("South total", SOUTH), SOUTH),
    "unknown word": (NORTH, total("Yhteensä", NORTH), SOUTH),
    "no label": (NORTH, total("", NORTH), SOUTH, total("", SOUTH)),
    "like a sample": (NORTH, total("North", NORTH, kind="shop"), SOUTH),
    "target alone": (FIRMS, total("Sum", FIRMS, sites="")),
    "one column is no sum": (FIRMS, total("Total", FIRMS, sites=3)),
    "mean": (FIRMS, total("Total", FIRMS), total("Average", FIRMS, "mean")),
}


@pytest.mark.parametrize("form", TOTALS)
def test_rows_that_add_up_are_left_out_whatever_their_label(read, form):
    source = read(*TOTALS[form])
    assert source.fingerprint() == read(FIRMS).fingerprint()
    assert "sums or remarks: line" in " ".join(source.describe())


@pytest.mark.parametrize("label", ["Total Energies", "Sum Ting Ltd", "Mean Machine", "Totally"])
@pytest.mark.parametrize("place", [0, 12, 24])
def test_a_row_whose_name_has_such_a_word_is_a_sample(read, label, place):
    row = total(label, FIRMS[:1], kind="shop", sites=4, y=1234.5)
    assert len(read(FIRMS[:place], row, FIRMS[place:]).train_set) == 25


def test_a_category_named_total_or_average_is_kept(read):
    assert len(read(FIRMS.assign(kind=["total", "partial", "average"] * 8)).train_set) == 24


@pytest.mark.parametrize("label", ["Total", "Subtotal:", "North total", "Count"])
def test_a_row_named_as_a_total_that_does_not_add_up_is_refused_by_its_line(read, label):
    parts = NORTH, total(label, NORTH, sites=7, y=99999.5), SOUTH
    with pytest.raises(InputError, match=r"line 14: this row may be a total.*data\.categorical"):
        read(*parts)
    assert len(read(*parts, categorical=["firm"]).train_set) == 25


def test_samples_are_not_taken_for_totals_by_chance(read):
    for seed in range(20):
        draw, size = np.random.default_rng(seed), 5 + 10 * seed
        sparse = draw.choice([0, 0, 0, 15024, -15024], size)
        columns = {"n": range(size), "small": draw.integers(0, 4, size), "sparse": sparse}
        table = pd.DataFrame(columns | {"y": draw.normal(0, 30, size).round(1)})
        assert len(read(table, drop=["n"]).train_set) == size


@pytest.mark.filterwarnings("ignore:.*row numbers")
@pytest.mark.parametrize("name", ["amount_paid", "grid", "COVID", "price index", "votes_no", "key"])
def test_a_column_is_not_dropped_for_a_fragment_of_its_name(read, name):
    values = RANDOM.permutation(9000)[:24] + 1000
    inputs = read(FIRMS[["y"]].assign(**{name: values})).train_set.inputs[:, 0]
    assert inputs.numpy() == pytest.approx((values - values.mean()) / values.std(), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("x;y\n1;5,897\n2;1,103\n3;2,000\n", 3),
        ("x;y\n1,5;5.897\n2;1.103\n3;2.000\n", 3000),
        ("x;y\n1.5;5,897\n2;1,103\n3;2,000\n", 3000),
        ("x,y\n1,5.897\n2,1.103\n3,2.000\n", 3),
        ('x,y\n"1,5","5,897"\n2,"1,103"\n3,"2,000"\n', 3),
        ('x,y\n1,"5,897"\n2,"2,603"\n3,500\n', 3000),
    ],
)
def test_a_target_with_three_decimals_or_thousands_has_its_true_size(read, text, mean):
    assert read(text).target_mean == pytest.approx(mean)


@pytest.mark.parametrize(
    "text",
    [
        "x;y\n1;5.897\n2;1.103\n3;2.000\n",
        "x\ty\n1\t5,897\n2\t1,103\n3\t2,000\n",
        'x,y\n1,"5,897"\n2,"1,103"\n3,"2,000"\n',
        'x,y\n"1,2",5.897\n2,1.103\n3,2.000\n',
    ],
)
def test_a_target_that_can_be_read_in_two_ways_is_refused(read, text):
    with pytest.raises(InputError, match=r"line 2: '5.897'.*data\.decimal"):
        read(text)
    assert {round(read(text, decimal=x).target_mean) for x in ("point", "comma")} == {3, 3000}


def test_new_rows_have_the_scale_of_training_or_are_refused(read):
    source = read("x;y\n5,897;a\n1,103;b\n")
    table = TablePreprocessing(**source.preprocessing)
    assert_close(table.transform([{"x": 5.897}, {"x": "1,103"}]), source.train_set.inputs)
    table = TablePreprocessing(**read("x\ty\n5,897\ta\n1,103\tb\n").preprocessing)
    with pytest.raises(InputError, match=r"line 1.*data\.decimal"):
        table.transform([{"x": 5.8}])


@pytest.mark.parametrize(
    ("columns", "text"),
    [
        (["kind", "sites"], "kind,sites\nshop,1\n,\nshop,3\n"),
        (["kind", "sites"], "New firms\n\nkind;sites\nshop;1\n;\nshop;3\n  \n"),
        (["sites"], "sites\n1\n\n3\n"),
        (["sites"], 'sites\n1\n""\n3\n'),
    ],
)
def test_an_empty_row_has_an_input_so_that_predictions_stay_beside_their_rows(
    read, tmp_path, columns, text
):
    table = TablePreprocessing(**read(FIRMS[[*columns, "y"]]).preprocessing)
    (tmp_path / "new.csv").write_text(text)
    rows = [{"kind": "shop", "sites": 1}, {}, {"kind": "shop", "sites": 3}]
    expected = (np.array([1, FIRMS.sites.mean(), 3]) - FIRMS.sites.mean()) / FIRMS.sites.std(ddof=0)
    for form in (tmp_path / "new.csv", rows):
        assert table.transform(form)[:, -2].numpy() == pytest.approx(expected, abs=1e-6)

import io

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from torch.testing import assert_close

from tsa.data import memory
from tsa.data.classes import is_regression
from tsa.data.table import CSV
from tsa.errors import InputError

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "income": RANDOM.integers(-9000, 900_000, 24) / 4,
        "staff": RANDOM.integers(500, 4000, 24),
        "city": ["Zürich", "São Paulo", "Oslo"] * 8,
        "label": ["no", "yes"] * 12,
    }
)
CLEAN = TABLE.to_csv(index=False)
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def loaded(content, target="label", test=None, **options):
        for name, stored in (("a.csv", content), ("test.csv", test or "")):
            (tmp_path / name).write_bytes(stored.encode() if isinstance(stored, str) else stored)
        source = CSV(tmp_path / "a.csv", target, test and tmp_path / "test.csv", **options)
        source.setup()
        return source

    return loaded


def spelled(number, sep=",", **columns):
    numbers = {name: TABLE[name].map(number) for name in ("income", "staff")}
    return TABLE.assign(**numbers | columns).to_csv(index=False, sep=sep)


def grouped(marks):
    return lambda value: f"{value:,}".translate(str.maketrans(",.", marks))


def workbook():
    with pd.ExcelWriter(stored := io.BytesIO(), engine="openpyxl") as writer:
        pd.DataFrame({"about": ["a survey"]}).to_excel(writer, sheet_name="notes")
        TABLE.to_excel(writer, sheet_name="rows", index=False, startrow=2, startcol=1)
    return stored.getvalue()


FORMS = {
    "clean": CLEAN,
    "semicolons, decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "tabs in UTF-16": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "bars": TABLE.to_csv(index=False, sep="|"),
    "spaces": TABLE.to_csv(index=False, sep=" "),
    "cp1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "declared": "sep=;\n" + TABLE.to_csv(index=False, sep=";"),
    "title": "Survey, spring\nTarget:,label\n\n" + CLEAN,
    "padded title": "Survey,,,\n,,,\n" + CLEAN + ",,,\n\n",
    "units": HEADER + "EUR,people,,\n" + "".join(ROWS),
    "one unit": HEADER + "$,-,,\n" + "".join(ROWS),
    "footer": CLEAN + f"Total,{TABLE.staff.sum()},,yes\nSource: our survey\n",
    "comments": "# made today\n" + HEADER + "".join(ROWS[:5]) + "# more\n" + "".join(ROWS[5:]),
    "joined files": HEADER + "".join(ROWS[:5]) + HEADER + "".join(ROWS[5:]),
    "capitals": HEADER.upper().replace(",", " , ") + "".join(ROWS),
    "thousands commas": spelled(grouped(",.")),
    "thousands points": spelled(grouped(".,"), ";"),
    "thousands spaces": spelled(grouped("\xa0,"), ";"),
    "thousands apostrophes": spelled(grouped("'.")),
    "money": spelled(lambda value: f"${value:,}" if value > 0 else f"(${-value:,})"),
    "per cent": spelled(lambda value: f"{value}%"),
    "a unit in each cell": spelled(lambda value: f"{value} kg"),
    "labels as floats": spelled(str, label=[1.0, 2.0] * 12),
    "labels in any case": spelled(str, label=["No", "yes ", "NO", "Yes."] * 6),
    "a label called none": spelled(str, label=["none", "some"] * 12),
    "pandas' index": TABLE.to_csv(),
    "R's row names": TABLE.to_csv(index_label=False),
    "identifiers": spelled(str, CustomerID=range(7, 175, 7), name=[f"n{n}" for n in range(24)]),
    "an empty and a constant column": spelled(str, empty="", year=2024),
    "a row with no label": CLEAN + "1,2,Rome,NA\n",
    "workbook": workbook(),
}


@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_people_save_it_gives_what_scikit_learn_makes_of_the_clean_one(read, form):
    samples = read(FORMS[form]).train_set
    numbers = StandardScaler().fit_transform(TABLE[["income", "staff"]])
    cities = OneHotEncoder(sparse_output=False).fit_transform(TABLE[["city"]])
    assert_close(samples.inputs, torch.tensor(np.c_[numbers, cities, np.ones(24)]).float())
    assert samples.labels.tolist() == [0, 1] * 12


def test_only_the_training_part_decides_the_scales(read):
    source = read(CLEAN, "income", val=0.25)
    for values in (source.train_set.inputs[:, 0], source.train_set.labels):
        assert_close(
            [values.mean().item(), values.std(correction=0).item()], [0.0, 1.0], atol=1e-6, rtol=0
        )
    assert (source.num_classes, len(source.val_set)) == (None, 6)
    assert abs(source.val_set.labels.mean()) > 0.01


def test_a_test_file_is_matched_by_name_and_may_have_new_categories_and_gaps(read):
    source = read(CLEAN, test=f"Label;City;staff;income\nyes;Rome;n/a;{TABLE.income.mean()}\n")
    assert_close(source.test_set[0], (torch.tensor([0.0, 0, 0, 0, 0, 1]), torch.tensor(1)))
    assert source.describe() == [
        "Data: 24 training, 1 test samples of shape 6.",
        "2 classes: no (12), yes (12).",
        "Target: label.",
        "Numbers: income, staff.",
        "Categories: city (3).",
    ]
    with pytest.raises(InputError, match=r"test\.csv, line 2.*'maybe'"):
        read(CLEAN, test=HEADER + "1,2,Oslo,maybe\n")


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "NaN", "null", "?", "-", "#DIV/0!", "-999"])
def test_a_missing_number_is_the_mean_and_has_an_input_that_says_so(read, gap):
    inputs = read(f"x,label\n1,a\n{gap},b\n3,a\n", missing=[-999]).train_set.inputs
    assert inputs.tolist() == [[-1, 0, 1], [0, 1, 1], [1, 0, 1]]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y %H:%M"])
def test_dates_are_numbers(read, form):
    days = pd.to_datetime(["2024-01-02", "2024-01-30"]).strftime(form)
    inputs = read(f"day,label\n{days[0]},a\n{days[1]},b\n").train_set.inputs
    assert inputs[:, 0].tolist() == [-1, 1]


def test_skipped_columns_and_lines_are_named(read):
    text = "A title\nid,day,x,x,z,label\n1,1/2/2024,1,5,1,a\n2,3/2/2024,2,4,2,b\n3,,3,3,3,\n"
    said = " ".join(read(text, drop=["Z"]).describe())
    for part in ("remarks: line 1", "line 5", "x, x (column 4)", "id (an id", "day (is", "z (data"):
        assert part in said


def test_a_file_with_no_header_takes_a_columns_number(read):
    for target in (4, -1):
        assert read("".join(ROWS), target).fingerprint() == read(CLEAN).fingerprint()


def test_a_header_of_numbers_a_first_row_of_words_and_a_bare_sum_are_told_apart(read):
    assert len(read("2023,2024\n1,0\n2,1\n", 2024).train_set) == 2
    assert len(read("e,x\np,y\ne,x\np,x\n", 1).train_set) == 4
    assert len(read("x,label\n1,1.5\n2,2.5\n4,3.25\n7,7.25\n").train_set) == 3


def test_settings_decide_what_the_file_leaves_open(read):
    grades = "x,label\n1,1\n2,2\n3,3\n4,4+\n"
    with pytest.raises(InputError, match=r"line 5.*data\.task=classification"):
        read(grades)
    assert read(grades, task="classification").class_names == ["1", "2", "3", "4+"]
    text = "x;label\n1.500;a\n2;b\n"
    assert read(text, decimal="comma").train_set.inputs[:, 0].tolist() == [1, -1]
    assert read(text, decimal="point").train_set.inputs[:, 0].tolist() == [-1, 1]
    assert read(CLEAN, categorical=["staff"]).input_shape == (1 + TABLE.staff.nunique() + 3 + 1,)
    assert read(CLEAN, classes=["Yes", "No"]).train_set.labels.tolist() == [1, 0] * 12
    assert read("x,label\n1,0\n2,1\n", task="regression").train_set.labels.tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (CLEAN, {"target": "lable"}, "Did you mean label.*income, staff"),
        (CLEAN, {"target": None}, "Set data.target.*income, staff"),
        (CLEAN, {"drop": ["town"]}, "data.drop has town"),
        (CLEAN, {"target": "city", "task": "regression"}, "line 2: 'Zürich'.*not a number"),
        ("".join(ROWS), {}, "no header.*1 to 4"),
        (CLEAN + "12 or so,2,Oslo,no\n", {}, "line 26: '12 or so' in the column income"),
        (CLEAN + "inf,2,Oslo,no\n", {}, "line 26.*not finite"),
        (CLEAN + "1,5,2,Oslo,no\n", {}, "line 26: 5 cells"),
        (HEADER + '1,2,"Oslo,no\n' + "".join(ROWS), {}, "line 2: a quote"),
        ("x;label\n1.500;a\n2;b\n", {}, "line 2: '1.500'.*data.decimal"),
        ("label,x,label\na,1,a\nb,2,b\n", {}, "two columns named label"),
        (HEADER, {}, "no rows"),
        ("", {}, "empty"),
        (workbook()[:-99], {}, "Cannot read .* as a table"),
        ("@relation r\n@attribute label real\n@data\n1\n", {}, "ARFF"),
        (bytes(range(256)), {}, "not a text file"),
    ],
    ids=lambda value: (
        "" if isinstance(value, dict) else ascii(value[-12:]) if isinstance(value, str) else "bytes"
    ),
)
def test_a_refusal_names_its_cause(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)


def test_a_table_that_memory_cannot_hold_is_refused_while_it_is_read(read, monkeypatch):
    monkeypatch.setattr(memory, "memory_bytes", lambda: 10**6)
    with pytest.raises(InputError, match=r"cells of .*0\.001 GB"):
        read(CLEAN + "".join(ROWS) * 200)


@pytest.mark.parametrize(
    ("values", "regresses"),
    [
        ([1.0, 2.0] * 3, False),
        ([0.5, 1.5, 2.5] * 9, False),
        ([3, 5, 8] * 9, False),
        ([*range(100)] * 5, False),
        ([0.1, 0.7, 0.4, 0.9], True),
        ([120_000, 95_000, 310_000], True),
        ([*range(18, 80)] * 9, True),
    ],
)
def test_auto_tells_classes_from_quantities(values, regresses):
    assert is_regression("auto", None, np.array(values, float)) == regresses


def test_a_linear_target_is_regressed_on_by_the_default_model(workspace):
    TABLE.assign(price=3 * TABLE.staff + 5000.5).to_csv(workspace.path / "a.csv", index=False)
    words = ("data=csv", "data.path=a.csv", "data.target=Price", "model.l2=0", "stop.steps=100")
    assert workspace.train(*words).summary["objective"] < 0.01


SURNAMES = [f"Name{number % 150}" for number in range(600)]


@pytest.mark.parametrize(
    ("cells", "finding"),
    [
        (SURNAMES, "150 different values in 600 rows"),
        (RANDOM.permutation(600) + 1000, "row numbers"),
        (np.arange(600) * 7, "row numbers"),
        ([f"State{number % 40}" for number in range(600)], None),
        (RANDOM.permutation(60_000)[:600], None),
        (pd.date_range("2020-01-01", periods=600), None),
    ],
)
def test_names_and_row_numbers_that_become_inputs_are_warned_of(read, recwarn, cells, finding):
    text = pd.DataFrame({"who": cells, "x": RANDOM.random(600), "label": ["a", "b"] * 300})
    read(text.to_csv(index=False))
    said = [str(each.message) for each in recwarn.list]
    assert [finding in one and "who" in one and "data.drop" in one for one in said] == (
        [True] if finding else []
    )
    recwarn.clear()
    read(text.to_csv(index=False), categorical=["who"])
    assert not recwarn.list


def test_a_workbook_that_memory_cannot_hold_is_refused_before_it_is_read(read, monkeypatch):
    stored = workbook()
    monkeypatch.setattr(pd, "read_excel", lambda *_, **__: np.empty(2**60, np.uint8))
    with pytest.raises(MemoryError):
        read(stored)
    monkeypatch.setattr(memory, "memory_bytes", lambda: 10**4)
    with pytest.raises(InputError, match="cells of"):
        read(stored)

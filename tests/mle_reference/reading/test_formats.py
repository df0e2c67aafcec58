import datetime

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

import mle_reference as mle

WORDS = {1: "poor", 2: "fair", 3: "good", 4: "excellent"}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "sav": pyreadstat.write_sav,
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "dta": pyreadstat.write_dta,
    "xpt": pyreadstat.write_xport,
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_table_whatever_its_name(tmp_path, suffix):
    """Identity: the table comes back, also under a wrong ending; cut short, it is refused."""
    table, path = mle.datasets.load("hiv_aids"), tmp_path / f"data.{suffix}"
    WRITERS[suffix](table, str(path))
    path = path.rename(tmp_path / "data.csv")
    pd.testing.assert_frame_equal(mle.read_table(path), table, check_dtype=False)
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(mle.InputError, match="damaged"):
        mle.read_table(path)


def test_older_formats(tmp_path):
    """Identity: SPSS portable and Stata 12 files, which only their endings identify."""
    table = mle.datasets.load("wine")
    pyreadstat.write_por(table, str(tmp_path / "a.por"))
    table.to_stata(tmp_path / "a.DTA", version=114, write_index=False)
    for name in ("a.por", "a.DTA"):
        np.testing.assert_array_equal(mle.read_table(tmp_path / name), table)


def test_sheets(tmp_path):
    """Behaviour: a cover sheet is passed over, a second table warns, and sheet= takes a name or a number."""
    one, two = [["y", "x"], [1, 2], [3, 4]], [["y", "x"], [5, 6], [7, 8]]
    path = workbook(tmp_path / "a.xlsx", Notes=[["About this file"]], First=one, Second=two)
    with pytest.warns(mle.FitWarning, match="Read the sheet 'First'"):
        assert mle.read_table(path)["y"].tolist() == [1, 3]
    assert mle.read_table(path, sheet="second")["y"].tolist() == mle.read_table(path, sheet=3)["y"].tolist() == [5, 7]
    with pytest.raises(mle.InputError, match="Did you mean 'First'"):
        mle.read_table(path, sheet="Frist")


def test_a_sheet_as_people_lay_it_out(tmp_path):
    """Behaviour: a title, a margin, numbers typed as text beside stored ones, dates and truth values."""
    day = datetime.date(2024, 1, 2)
    rows = [[], [None, "Results"], [None, "x ", "w", "day", "ok"]]
    rows += [[None, 1.234, 1.234, day, True], [], [None, "2,5", 2.345, day, False], [None, " 3 ", 3, day, True]]
    table = mle.read_table(workbook(tmp_path / "a.xlsx", Data=rows), row_numbers=True)
    assert table.index.tolist() == [4, 6, 7]
    assert table.to_dict("list") == {
        "x": [1.234, 2.5, 3],
        "w": [1.234, 2.345, 3],
        "day": [pd.Timestamp(day)] * 3,
        "ok": [True, False, True],
    }


def test_spss_labels_keep_their_order_and_missing_codes_go(tmp_path):
    """Behaviour: the levels follow the codes and not the alphabet, and an empty level stays."""
    path = str(tmp_path / "a.sav")
    pyreadstat.write_sav(
        pd.DataFrame({"y": [4.0, 1, 2, 9, -2], "age": [30.0, 41, 999, 52, 28], "s": ["a", "", "x", "b", "a"]}),
        path,
        variable_value_labels={"y": {**WORDS, 9: "refused"}, "age": {999: "unknown", 30: "thirty"}},
        missing_ranges={"y": [{"lo": -5, "hi": -1}, 9], "age": [999], "s": ["x"]},
    )
    table = mle.read_table(path)
    assert table["y"].cat.ordered
    assert table["y"].cat.categories.tolist() == list(WORDS.values())
    assert table["y"].cat.codes.tolist() == [3, 0, 1, -1, -1]
    assert table.isna().sum().tolist() == [2, 1, 2]
    assert table["age"].dtype == float
    assert mle.read_table(path, labels=False)["y"].tolist()[:3] == [4, 1, 2]


def test_a_label_does_not_hide_a_stray_code(tmp_path):
    """Behaviour: an undeclared 99 warns, and missing= takes the code or its label."""
    path = str(tmp_path / "a.dta")
    pyreadstat.write_dta(pd.DataFrame({"y": [1, 2, 3, 4, 99]}), path, variable_value_labels={"y": {**WORDS, 99: "DK"}})
    with pytest.warns(mle.FitWarning, match=r"99 \('DK'\) in y"):
        mle.read_table(path)
    for missing in ([99], "dk"):
        assert mle.read_table(path, missing=missing)["y"].cat.categories.tolist() == list(WORDS.values())


def test_stata_extended_missing_values(tmp_path):
    """Behaviour: .a is missing, and its label is no level."""
    path = str(tmp_path / "a.dta")
    pyreadstat.write_dta(
        pd.DataFrame({"y": [1, 2, "a", 3]}, dtype=object),
        path,
        variable_value_labels={"y": {**WORDS, "a": "refused"}},
        missing_user_values={"y": ["a"]},
    )
    column = mle.read_table(path)["y"]
    assert (column.cat.codes.tolist(), column.cat.categories.tolist()) == ([0, 1, -1, 2], list(WORDS.values()))


def test_parquet_keeps_an_ordered_factor_and_a_named_index(tmp_path):
    """Behaviour: a declared code leaves the levels too."""
    levels = pd.Categorical(["low", "high", "n/a"], ["low", "high", "n/a"], ordered=True)
    pd.DataFrame({"y": levels}, pd.Index([5, 6, 7], name="id")).to_parquet(tmp_path / "a.parquet")
    table = mle.read_table(tmp_path / "a.parquet", missing="n/a")
    assert (table["id"].tolist(), table["y"].cat.categories.tolist()) == ([5, 6, 7], ["low", "high"])


@pytest.mark.parametrize("width", [1, 20, 255, 256, 504, 505, 600])
def test_a_stored_weight_is_named_to_every_model_that_lacks_it(tmp_path, width):
    """Behaviour: the header gives the weight's place among the dictionary's records, which are counted here."""
    path = tmp_path / "a.sav"
    table = pd.DataFrame({"s": "a" * width, "y": [1.0, 2, 3, 1, 2, 3], "w": [2.0, 1, 3, 1, 1, 2], "z": 1.0})
    pyreadstat.write_sav(table, str(path))
    assert mle.read_table(path).attrs["notes"] == ()
    raw = path.read_bytes()
    place = (raw.index(b"W       ") - 176) // 32 + 1
    path.write_bytes(raw[:76] + place.to_bytes(4, "little") + raw[80:])
    with pytest.warns(mle.FitWarning, match="weighted by w .*weights='w'"):
        data = mle.read_table(path)
    for weights, expected in ((None, ["warning"]), ("w", [])):
        notes = mle.OrdinalMixed("y ~ 1", data, weights=weights).notes
        assert [note.severity for note in notes if note.code == "stored_weight"] == expected


def test_a_stored_weight_in_a_portable_file(tmp_path):
    """Behaviour: record 6 names it, before the variables' records."""
    path = tmp_path / "a.por"
    pyreadstat.write_por(pd.DataFrame({"Y": [1.0, 2], "W7": [2.0, 1]}), str(path))
    text = b"".join(path.read_bytes().splitlines()).replace(b"/70/1/Y", b"/62/W770/1/Y")
    path.write_bytes(b"".join(text[i : i + 80].ljust(80, b"Z") + b"\r\n" for i in range(0, len(text), 80)))
    with pytest.warns(mle.FitWarning, match="weighted by W7 "):
        assert mle.read_table(path)["W7"].tolist() == [2, 1]


@pytest.mark.parametrize(
    ("suffix", "style", "unit"),
    [("sav", "TIME8", 1), ("sav", "DTIME11", 1), ("xpt", "TIME8", 1), ("dta", "%tcHH:MM", 1e3)],
)
def test_durations_pass_24_hours(tmp_path, suffix, style, unit):
    """Identity: the stored seconds come back."""
    path, seconds = str(tmp_path / f"a.{suffix}"), np.array([3600, 90_000.5, 400_000, -5, np.nan])
    write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    write(pd.DataFrame({"t": seconds * unit, "y": 1.0}), path, variable_format={"t": style})
    np.testing.assert_allclose(mle.read_table(path)["t"].dt.total_seconds(), seconds)


def test_an_open_range_of_missing_codes_and_a_missing_date(tmp_path):
    """Behaviour: SPSS's LO THRU -1, and a code in a column of dates."""
    path, ranges = str(tmp_path / "a.sav"), {"y": [{"lo": -np.inf, "hi": -1}], "day": [0]}
    table = pd.DataFrame({"y": [1.0, -9, -1], "day": [13_166_064_000.0, 0, np.nan]})
    pyreadstat.write_sav(table, path, missing_ranges=ranges, variable_format={"day": "DATE11"})
    assert mle.read_table(path).isna().sum().tolist() == [2, 2]


def test_large_ids_stay_distinct_beside_a_missing_one(tmp_path):
    """Identity: in a file, under missing=, and in an Arrow or polars table that goes straight to a model."""
    ids = [2**53, 2**53 + 1, 2**53 + 2, 2**53 + 3]
    stored = pa.table({"id": [*ids * 3, None], "coded": [*ids * 3, -9], "y": [1, 2, 3] * 4 + [None]})
    pyarrow.parquet.write_table(stored, tmp_path / "a.parquet")
    table = mle.read_table(tmp_path / "a.parquet", missing=-9)
    assert table["id"].dropna().tolist() == table["coded"].dropna().tolist() == ids * 3
    assert table["y"].dtype == float
    assert mle.read_table(tmp_path / "a.parquet", text=["id"])["id"][:4].tolist() == list(map(str, ids))
    for data in (table, stored, pl.from_arrow(stored), pl.from_arrow(stored).lazy()):
        assert mle.OrdinalMixed("y ~ 1 + (1 | id)", data).data["id"].tolist() == ids * 3


def test_parquet_with_an_index_that_is_a_column_and_with_lists(tmp_path):
    """Behaviour: a copy is left out, an index that differs is kept, and lists hold no missing code."""
    path, table = tmp_path / "a.parquet", pd.DataFrame({"id": [5, -9], "tags": [[1, -9], []], "more": [{"a": 1}, None]})
    table.set_index("id", drop=False).to_parquet(path)
    found = mle.read_table(path, missing=[-9])
    assert (list(found), found["id"].count(), list(found["tags"][0])) == (list(table), 1, [1, -9])
    table.set_axis(pd.Index([1, 3], name="id")).to_parquet(path)
    assert mle.read_table(path)[["id_1", "id_2"]].to_dict("list") == {"id_1": [1, 3], "id_2": [5, -9]}


def test_statas_long_text_and_empty_columns(tmp_path):
    """Identity: strL is text, and a column with no value is missing throughout."""
    table = pd.DataFrame({"essay": ["a" * 3000, "b"], "blank": "", "none": np.nan})
    table.to_stata(tmp_path / "a.dta", version=118, write_index=False)
    found = mle.read_table(tmp_path / "a.dta")
    assert (found["essay"].tolist(), found.count().tolist()) == (table["essay"].tolist(), [2, 0, 0])

import datetime

import numpy as np
import openpyxl
import pandas as pd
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

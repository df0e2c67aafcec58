"""Sound files that are awkward to read, and unsound ones, whose true cause must be named."""

import gzip
import io
import os
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

import mle_reference as mle
from mle_reference.reading.repacking import repacked

TABLE = pd.DataFrame({"y": np.arange(120.0) % 4, "x": np.arange(120) / 7, "town": ["Bern", "Chur", "Sion"] * 40})


def outside(name):
    path = Path(os.environ.get("BAYES_MODELS_REFERENCE_DATA", "")) / "files" / name
    if not path.is_file():
        pytest.skip(f"{name} is another project's file: set BAYES_MODELS_REFERENCE_DATA (docs/validation.md)")
    return path


def archive(**files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as packed:
        for name, content in files.items():
            packed.writestr(name.replace("_", "."), content)
    return io.BytesIO(buffer.getvalue())


def test_public_workbooks():
    """Outside files: the test files of readxl and calamine."""
    for sheet in ("arts", "other"):
        with pytest.warns(mle.FitWarning, match="rows 16, 17, 18 and 19"):
            deaths = mle.read_table(outside("deaths.xlsx"), sheet=sheet)
        assert (deaths.shape, deaths["Age"].dtype, deaths["Has kids"].dtype) == ((10, 6), np.int64, bool)
    assert list(mle.read_table(outside("unnamed-duplicated-columns.xlsx"))) == [
        "column_1",
        "var2_2",
        "column_3",
        "var2_4",
    ]
    assert mle.read_table(outside("datasets.xls"), sheet="quakes").shape == (1000, 5)
    for name in ("any_sheets.ods", "any_sheets.xlsb"):
        with pytest.warns(mle.FitWarning, match="footnotes"):
            assert mle.read_table(outside(name), names=["a", "b"])["b"].tolist() == [2, 4, 6]
    with pytest.raises(mle.InputError, match="has a password"):
        mle.read_table(outside("pass_protected.xlsx"))


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
def test_a_workbook_whose_archive_is_untidy():
    """Outside file: its zip headers disagree on a time."""
    assert mle.read_table(outside("Ekaterinburg_IP_9.xlsx"), columns=["ФИО"]).shape[0] > 2000


def test_public_sas_files():
    """Outside files: haven's. A fault in the catalogue is not blamed on the table."""
    data, catalog = outside("hadley.sas7bdat"), outside("formats.sas7bcat")
    assert mle.read_table(data, catalog=catalog)["workshop"].cat.categories.tolist() == ["R", "SAS"]
    with pytest.raises(mle.InputError, match=r"catalog=.*no such file.*formats\.sas7bcat"):
        mle.read_table(data, catalog=catalog.with_name("format.sas7bcat"))
    with pytest.raises(mle.InputError, match="is a SAS catalogue"):
        mle.read_table(catalog)


@pytest.mark.parametrize(
    ("suffix", "style", "good"), [("sav", "DATE11", 13_166_064_000), ("dta", "%td", 14_610), ("xpt", "DATE9", 14_610)]
)
def test_a_date_out_of_range(tmp_path, suffix, style, good):
    """Behaviour: it is missing, with a warning only if its column is read."""
    write = getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")
    path = str(tmp_path / f"a.{suffix}")
    write(pd.DataFrame({"y": [1.0, 2], "day": [good, good * 1e3]}), path, variable_format={"day": style})
    assert mle.read_table(path, columns=["y"])["y"].tolist() == [1, 2]
    with pytest.warns(mle.FitWarning, match="row 2 of day"):
        assert mle.read_table(path)["day"].tolist() == [pd.Timestamp("2000-01-01"), pd.NaT]


@pytest.mark.parametrize("kind", ["xpt5", "xpt8", "sav", "dta", "por"])
def test_a_file_cut_short_is_refused(tmp_path, kind):
    """Behaviour: wherever the cut falls among the rows, also at the end of a record."""
    path = tmp_path / f"a.{kind[:3]}"
    options = {"file_format_version": int(kind[3])} if kind[3:] else {}
    getattr(pyreadstat, f"write_{kind[:3].replace('xpt', 'xport')}")(TABLE.assign(z="abc"), str(path), **options)
    raw = path.read_bytes()
    assert len(mle.read_table(path)) == 120
    for lost in (160, 333, 800, 851, 1000):
        path.write_bytes(raw[:-lost])
        with pytest.raises(mle.InputError, match="cut short"):
            mle.read_table(path)


def test_encodings_go_by_any_of_their_names(tmp_path):
    """Behaviour: also in an old Stata file that is compressed."""
    pd.DataFrame({"town": ["Zürich"]}).to_stata(tmp_path / "a.dta", write_index=False)
    packed = gzip.compress((tmp_path / "a.dta").read_bytes())
    for encoding in (None, "latin-1", "latin_1", "ISO-8859-15", "cp1252", "windows-1250"):
        assert mle.read_table(io.BytesIO(packed), encoding=encoding)["town"].tolist() == ["Zürich"]
    for encoding, message in (("klingon", "no encoding"), ("utf-8", "cannot be read as UTF-8")):
        with pytest.raises(mle.InputError, match=message):
            mle.read_table(tmp_path / "a.dta", encoding=encoding)


def test_archives():
    """Behaviour: papers beside a table are passed over, and sheet= chooses among tables."""
    text = TABLE.to_csv(index=False)
    assert len(mle.read_table(archive(README_txt="About", data_csv=text, paper_pdf="%PDF-"))) == 120
    assert len(mle.read_table(archive(README="About", data_txt=text))) == 120
    assert len(mle.read_table(archive(a_csv="y\n1\n", b_csv=text), sheet="b.csv")) == 120
    with pytest.raises(mle.InputError, match=r"several tables.*sheet="):
        mle.read_table(archive(a_csv=text, b_csv=text))
    locked = bytearray(archive(a_csv=text).getvalue())
    locked[locked.rindex(b"PK\x01\x02") + 8] |= 1
    with pytest.raises(mle.InputError, match="has a password"):
        mle.read_table(io.BytesIO(locked))


@pytest.mark.parametrize(("place", "value"), [("Z1048576", "x"), ("XFD1048576", 5), ("A900000", 7)])
def test_a_stray_cell_far_away(tmp_path, place, value):
    """Behaviour: the parser gets a small sheet, and the message has the cell's true row."""
    book = openpyxl.Workbook()
    for row in [list(TABLE), *TABLE.to_numpy().tolist()]:
        book.active.append(row)
    book.active[place] = value
    book.save(tmp_path / "a.xlsx")
    assert len(repacked((tmp_path / "a.xlsx").read_bytes())[1]["Sheet"]) == 122
    with pytest.warns(mle.FitWarning, match=f"Skipped row {place.lstrip('ADFXZ')}"):
        pd.testing.assert_frame_equal(mle.read_table(tmp_path / "a.xlsx"), TABLE, check_dtype=False)


def test_a_sheet_past_the_limit(tmp_path):
    """Behaviour: the limit is named, and the file is not called damaged."""
    book = openpyxl.Workbook()
    for k in range(1, 10_100):
        book.active.cell(k, k, 1)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(mle.InputError, match="limit of 100 million cells"):
        mle.read_table(tmp_path / "a.xlsx")


def test_a_date_out_of_range_in_parquet(tmp_path):
    """Behaviour: as in the other formats."""
    days = pa.array([1, 9_000_000], pa.int32()).cast(pa.date32())
    pyarrow.parquet.write_table(pa.table({"y": [1, 2], "day": days}), tmp_path / "a.parquet")
    assert len(mle.read_table(tmp_path / "a.parquet", columns=["y"])) == 2
    with pytest.warns(mle.FitWarning, match="row 2 of day"):
        assert mle.read_table(tmp_path / "a.parquet")["day"].tolist() == [pd.Timestamp("1970-01-02"), pd.NaT]

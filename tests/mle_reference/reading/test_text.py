import contextlib
import gzip
import io
import itertools
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mle_reference as mle

CLEAN = "score,town,dose,id\n2,Zürich,1.4142,1\n3,Bern,1200.5,1\n1,Bern,-0.5,2\n4,Zürich,7.25,2\n2,Bern,3.5,3\n"
EXPECTED = pd.read_csv(io.StringIO(CLEAN))
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEAD, _, BODY = CLEAN.partition("\n")


def read(content, **options):
    return mle.read_table(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", text)
    return buffer.getvalue()


SAME = {
    "clean": (CLEAN, None),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), None),
    "UTF-16": (CLEAN.replace(",", "\t").encode("utf-16"), "UTF-16"),
    "UTF-16 unmarked": (CLEAN.encode("utf-16-be"), "encoding="),
    "UTF-32": (CLEAN.encode("utf-32"), "encoding="),
    "cp1252": (CLEAN.encode("cp1252"), "WINDOWS-1252"),
    "Windows line ends": (CLEAN.replace("\n", "\r\n"), None),
    "Mac line ends": (CLEAN.replace("\n", "\r"), None),
    "decimal commas": (GERMAN, "decimal commas in dose"),
    "thousands points": (GERMAN.replace("1200", "1.200"), "thousands"),
    "thousands spaces": (GERMAN.replace("1200", "1\u00a0200"), "thousands"),
    "thousands commas": (CLEAN.replace("1200.5", '"1,200.5"'), "thousands"),
    "bars": (CLEAN.replace(",", "|"), "vertical bars"),
    "aligned": (CLEAN.replace(",", "   ").replace("\n", " \n  "), "spaces"),
    "separator line": ("sep=;\n" + GERMAN, "semicolons"),
    "title": ("Trial of 2024, wave 2\n\n" + CLEAN, "row 3 as the header"),
    "padded title": ("Trial;;;\nExported;2024-01-01;;\n;;;\n" + GERMAN, "row 4 as the header"),
    "group names": ("Outcome,Design,Design,Design\n" + CLEAN, "row 2 as the header"),
    "blank rows": (CLEAN.replace("\n1,", "\n\n  \n,,,\n1,") + ",,,\n\n", None),
    "trailing separators": (CLEAN.replace("\n", ",\n"), None),
    "trailing separators in the data": (HEAD + "\n" + BODY.replace("\n", ",\n"), None),
    "spaces": (CLEAN.replace(",", " , "), None),
    "quotes after spaces": (CLEAN.replace(",Bern", ', "Bern"'), None),
    "decomposed accent": (CLEAN.replace("ü", "u\u0308", 1), None),
    "other digits": (CLEAN.replace("-0.5", "−０.５").replace("7.25", "725E-2"), None),
    "whole numbers with decimals": (CLEAN.replace("\n3,", "\n3.0,"), None),
    "repeated header": (CLEAN.replace("\n1,", f"\n{HEAD}\n1,"), "repeated header in row 4"),
    "gzip": (gzip.compress(CLEAN.encode(), mtime=0), None),
    "zip": (zipped(CLEAN), None),
}


@pytest.mark.parametrize("name", SAME)
def test_ordinary_variants_give_the_clean_table(name):
    """Identity: the table is what pandas reads from the clean file, and the notes say what was detected."""
    content, note = SAME[name]
    table = read(content)
    pd.testing.assert_frame_equal(table, EXPECTED)
    assert note in " ".join(table.attrs["notes"]) if note else table.attrs["notes"] == ()


@pytest.mark.parametrize(
    ("content", "warning", "override"),
    [
        (f"{HEAD}\npoints,,mg,\n{BODY}", "row 2 .* as units", {"first_row": 3}),
        (CLEAN + "Total,,1212.2,\n", "row 7 .* totals", {"last_row": 6}),
        (CLEAN + "\nSource: our survey\n", "row 8 .* footnotes", {"last_row": 6}),
        (CLEAN.replace("-0.5", "(0.5)"), "as negative", None),
        (GERMAN.replace("7,25", "7.25"), "mixes decimal points and commas", None),
        (CLEAN.replace("Bern", "BERN", 1), "Merged labels of town", {"merge_case": True}),
        (CLEAN.replace("Bern", "Bern.", 1), "full stop", {"merge_case": True}),
        (CLEAN.replace("Bern", "Ｂｅｒｎ", 1), "width", {"merge_case": True}),
    ],
)
def test_bolder_guesses_warn(content, warning, override):
    """Behaviour: a guess that could cost a row warns, and saying the same outright does not."""
    with pytest.warns(mle.FitWarning, match=warning):
        pd.testing.assert_frame_equal(read(content), EXPECTED)
    if override:
        pd.testing.assert_frame_equal(read(content, **override), EXPECTED)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEAD, {}, "no rows of data"),
        (BODY.replace("Bern", "1").replace("Zürich", "2"), {}, "no names"),
        (CLEAN.replace("7.25", "7,25"), {}, "line 5 has 5 fields where the header has 4"),
        (CLEAN.replace("Bern", '"Bern', 1), {}, "line 3 opens a quotation mark"),
        (CLEAN.replace(",Bern,1200", ',"Bern,1200').replace("Bern,3.5", 'Bern",3.5'), {}, "line 3 opens"),
        ('a,b\n1,"1,234"\n2,"5,678"\n', {}, "'1,234' in row 2.*decimal="),
        (CLEAN.encode() + "1,Zürich,1,1\n".encode("cp1252"), {}, "mixes two.*encoding="),
        (CLEAN, {"encoding": "ascii"}, "cannot be decoded.*encoding="),
        (CLEAN, {"encoding": "klingon"}, "no encoding"),
        (CLEAN, {"decimal": ","}, "'1.4142' in row 2"),
        (CLEAN, {"missing": {"scor": 9}}, "Did you mean 'score'"),
        (CLEAN, {"sheet": 2}, "no meaning"),
        (CLEAN, {"header": 0}, "from 1"),
        (CLEAN, {"names": ["a"], "header": 1}, "4 columns, but names= gives 1"),
        (bytes(range(256)) * 4, {"encoding": "latin-1"}, "neither text"),
        ("<html><table>", {}, "HTML"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "cut short"),
    ],
)
def test_refusals_name_the_cause(content, options, message):
    """Behaviour: what is ambiguous or broken is refused with its line and the remedy."""
    with pytest.raises(mle.InputError, match=message):
        read(content, **options)


def test_a_missing_file_gets_its_neighbour(tmp_path):
    """Behaviour: a misspelt name is offered the nearest file."""
    (tmp_path / "ratings.csv").write_text("a\n1\n")
    with pytest.raises(mle.InputError, match=r"no such file.*'ratings\.csv'"):
        mle.read_table(tmp_path / "rating.csv")


def test_three_digits_after_a_mark():
    """Behaviour: the rest of the file, the separator or decimal= settles what 1,234 means."""
    assert read("a;b\n1,234;0,5\n2,345;1,5\n")["a"].tolist() == [1.234, 2.345]
    assert read("a;b\n1.234;0,5\n2.345;1,5\n", columns=["a"])["a"].tolist() == [1234, 2345]
    assert read('a,b\n"1,234",0.5\n12,1.5\n')["a"].tolist() == [1234, 12]
    assert read('a,b\n"1,234",1\n12,1\n', decimal=",")["a"].tolist() == [1.234, 12]
    assert read("a,b\n1.234,1\n2.345,2\n").attrs["notes"] == ()
    with pytest.warns(mle.FitWarning, match="read as decimal"):
        assert read("a;b\n1.234;1\n950;2\n")["a"].tolist() == [1.234, 950]


def test_missing_values():
    """Behaviour: None is a level; markers and declared codes are missing, in any spelling, and are counted."""
    text = "y;pain;x\n1;None;-9,0\n-9;Mild;.\n2;NA;1,5\n3;refused;n/a\n"
    table = read(text, missing=[-9, "Refused"])
    assert table.isna().sum().tolist() == [1, 2, 3]
    assert table.loc[0, "pain"] == "None"
    assert "a code in missing= as missing, in pain (1), x (1) and y (1)" in " ".join(table.attrs["notes"])
    assert read(text, missing={"y": -9})["x"].iloc[0] == -9
    assert read(text, text=["pain"]).loc[2, "pain"] == "NA"


def test_a_word_among_numbers_is_named():
    """Behaviour: the column stays text, with plain numbers, and declaring the word mends it."""
    text = GERMAN.replace("7,25", "<0,1")
    with pytest.warns(mle.FitWarning, match="'<0,1' in row 5"):
        assert read(text)["dose"].tolist() == ["1.4142", "1200.5", "-0.5", "<0,1", "3.5"]
    assert read(text, missing="<0,1")["dose"].dtype == float


def test_identifiers_stay_distinct():
    """Behaviour: codes that would collide as numbers, or by letter case, stay apart."""
    table = read("a,b,c\n007,90071992547409931,1\n7,90071992547409932,2\n")
    assert table[["a", "b"]].nunique().tolist() == [2, 2]
    with pytest.warns(mle.FitWarning, match="kept apart"):
        assert read("g,y\nAA,1\nAa,2\naa,3\n")["g"].nunique() == 3
    assert read("g,y\nyes,1\nYes,2\nno,3\n", merge_case=False)["g"].nunique() == 3


def labelled(labels, **options):
    return read("y,g\n" + "".join(f"{i % 3},{text}\n" for i, text in enumerate(labels)), **options)["g"].tolist()


@pytest.mark.parametrize(
    "labels",
    [
        ["AA", "Aa", "aa", "unknown"],
        ["AA"] * 40 + ["Aa", "unknown"],
        ["AABB", "aabb", "Aabb", "wild type"],
        ["genotype AA", "Genotype AA", "genotype Aa", "other"],
        ["NPK", "npk", "Npk", "control"],
        [*map("".join, itertools.product("nN", "pP", "kK", "dD")), *map("".join, itertools.product("oO", "aA", "tT"))],
        ["ABD", "abd", "none"],
        ["Sox2", "SOX2", "none"],
        ["A", "a", "B", "b"],
        ["N", "n", "M", "m", "F"],
        ["LIME dung", "lime DUNG", "LIME DUNG", "none"],
        ["10 mM", "10 mm", "none"],
        ["Lime", "lime"],
    ],
)
def test_labels_whose_case_may_be_their_meaning_stay_apart(labels):
    """Behaviour: genotypes, factorial treatments, genes and units come back as written, with a warning."""
    with pytest.warns(mle.FitWarning, match="kept apart"):
        assert labelled(labels) == labels
    assert labelled(labels, merge_case=False) == labels
    assert len(set(labelled(labels, merge_case=True))) == len({text.lower() for text in labels})


def test_slips_in_words_are_merged_and_codes_beside_them_are_not():
    """Behaviour: a slip takes the commonest spelling."""
    with pytest.warns(mle.FitWarning, match="Merged"):
        assert labelled(["yes", "Yes", "YES", "yes", "No", "no", "no"]) == ["yes"] * 4 + ["no"] * 3
        assert labelled(["M", "m", "M", "F", "unknown"]) == ["M"] * 3 + ["F", "unknown"]
        assert labelled(["Drug A", "drug a", "Drug A", "Drug B"]) == ["Drug A"] * 3 + ["Drug B"]
    with pytest.warns(mle.FitWarning) as seen:
        assert labelled(["AA", "Aa", "aa", "unknown", "Unknown", "unknown"]) == ["AA", "Aa", "aa"] + ["unknown"] * 3
    assert [each.message.note.code for each in seen] == ["labels_kept_apart", "labels_merged"]


def test_ids_that_look_like_powers_of_ten():
    """Behaviour: they stay text if two would become one, and are numbers otherwise."""
    for ids in (["1E2", "10E1", "100", "7"], ["12E345", "13E400", "5"], ["1e2", "1E2", "3"]):
        with pytest.warns(mle.FitWarning, match="Kept g as text"):
            assert labelled(ids) == ids
    assert labelled(["1E2", "10E1", "100"], decimal=".") == labelled(["1e+02", "1.0E2", "100"]) == [100] * 3
    assert labelled(["1e2", "1e3", "10"]) == [100, 1000, 10]


def test_dates_are_ordered_as_dates():
    """Behaviour: one day over 12 settles the order; otherwise dayfirst= must."""
    days = pd.to_datetime(["2023-12-15", "2024-01-02"]).tolist()
    for spelt in ("15/12/2023 02/01/2024", "12/15/2023 1/2/2024", "15.12.2023 02.01.2024", "2023-12-15 2024-01-02"):
        assert read("y,day\n1,{}\n2,{}\n".format(*spelt.split()))["day"].tolist() == days
    text = "y,day\n1,01/02/2024\n2,03/04/2024\n"
    with pytest.warns(mle.FitWarning, match="dayfirst"):
        read(text)
    assert read(text, dayfirst=True)["day"].dt.month.tolist() == [2, 4]


def test_headers():
    """Behaviour: R's row labels, years as names, repeated names, given names and the file's row numbers."""
    assert list(read('"","a","b"\n"1",2,"x"\n"2",3,"y"\n')) == ["column_1", "a", "b"]
    with pytest.warns(mle.FitWarning, match="one name short"):
        assert read('"a" "b"\n"1" 2 5\n"2" 3 6\n')["b"].tolist() == [5, 6]
    assert list(read("Sales by year\nshop,2019,2020\nA,1,2\nB,3,4\nC,5,6\n")) == ["shop", "2019", "2020"]
    assert list(read("x,y,x\n1,2,3\n")) == ["x_1", "y", "x_3"]
    assert list(read("g,h\nu,v\nw,z\n")) == ["g", "h"]
    pd.testing.assert_frame_equal(read(BODY, names=list(EXPECTED)), EXPECTED)
    assert read('Title\n\na,b\n1,"two\nlines"\n2,x\n', row_numbers=True).index.tolist() == [4, 6]


def test_other_types():
    """Behaviour: truth values, percentages and a code page that has to be named."""
    table = read("ok,share\nTRUE,12%\nfalse,0.5 %\n")
    assert (table["ok"].tolist(), table["share"].tolist()) == ([True, False], [12, 0.5])
    raw = "y,town\n1,Москва\n2,Казань\n".encode("cp1251")
    assert "encoding=" in read(raw).attrs["notes"][0]
    assert read(raw, encoding="cp1251").loc[0, "town"] == "Москва"


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8), st.sampled_from([",.", ";,"])
)
def test_floats_come_back_exactly(values, marks):
    """Identity: every double survives a file, to the last bit."""
    frame = pd.DataFrame({"x": values, "half": 0.5})
    found = read(frame.to_csv(index=False, sep=marks[0], decimal=marks[1]))
    np.testing.assert_array_equal(found["x"].to_numpy(float), values)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(st.sampled_from([*'ab12.,,,;"-%( \t\n\n\né', "NA", "1e999", "1/2/2024", "Total", "inf"]), max_size=40))
def test_any_text_is_read_or_refused(pieces):
    """Behaviour: no text ends in any other exception."""
    with warnings.catch_warnings(), contextlib.suppress(mle.InputError):
        warnings.simplefilter("ignore", mle.FitWarning)
        assert len(read("".join(pieces)))

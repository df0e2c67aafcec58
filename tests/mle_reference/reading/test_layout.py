"""Rows that are not data, headers, identifiers and missing values. All tables are simulated."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import mle_reference as mle

RNG = np.random.default_rng(14)
COUNTS = pd.DataFrame(
    {
        "district": [f"District {k}" for k in range(1, 25)],
        "zone": RNG.choice(["north", "south"], 24),
        "cases": RNG.negative_binomial(2, 0.2, 24),
        "people": RNG.integers(200, 900, 24),
        "rate": RNG.uniform(1, 9, 24).round(2),
    }
)
RATINGS = pd.DataFrame({"id": range(1, 31), "rating": RNG.integers(1, 6, 30), "age": RNG.integers(18, 70, 30)})
CASES, PEOPLE = COUNTS["cases"].sum(), COUNTS["people"].sum()


def read(text, **options):
    return mle.read_table(io.StringIO(text), **options)


def csv(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def statistics(labels, digits=2, names=("mean", "std", "count")):
    values = RATINGS[["rating", "age"]].agg(list(names)).round(digits).to_numpy()
    return "".join(f"{label},{a:.12g},{b:.12g}\n" for label, (a, b) in zip(labels, values, strict=True))


NAMED = RATINGS.assign(id=[f"P{k}" for k in range(30)])
FOOTERS = {
    **{label: (COUNTS, f"{label},,{CASES},{PEOPLE},\n") for label in ("Total cases", "Overall", "", "Итого", "合計")},
    "one sum beside a rate": (COUNTS, f"Insgesamt,,{CASES},,4.44\n"),
    "sums and a mean": (COUNTS, f"All,both,{CASES},{PEOPLE},{COUNTS['rate'].mean():.2f}\n"),
    "nothing but numbers": (COUNTS[["cases", "people"]], f"{CASES},{PEOPLE}\n"),
    "one column of counts": (COUNTS[["district", "cases"]], f"Toplam,{CASES}\n"),
    "thousands marked": (COUNTS, f'Razem,,{CASES},"{PEOPLE:,}",\n'),
    "a note of two cells": (COUNTS, f"Total,,{CASES},{PEOPLE},\nSource,Ministry of Health,,,\n"),
    "a note with a year": (COUNTS, f"Ogółem,,{CASES},{PEOPLE},\n\nUpdated,,2024,,\nn.b.,,,,\n"),
    "a note as wide as the table": (COUNTS[["district", "cases"]], f"Total,{CASES}\nSource,our survey\n"),
    "a stale total": (COUNTS, f"Total,,{CASES + 3},{PEOPLE - 40},\n"),
    "statistics": (RATINGS, statistics(["Mean", "Std. dev.", "N"])),
    "statistics among names": (NAMED, statistics(["Moyenne", "Écart-type", "Effectif"], 6)),
    "statistics without labels": (RATINGS, statistics(["", "", ""], 1)),
    "the count first": (NAMED, statistics(["n", "Mittel", "Max"], 2, ("count", "mean", "max"))),
    "a heading and more": (
        RATINGS,
        "\nKennwerte,,\n" + statistics("abcde", 3, ("min", "median", "mean", "var", "skew")),
    ),
    "a mean alone": (NAMED, statistics(["Promedio"], 2, ["mean"])),
    "scattered remarks": (COUNTS, "Some,,,,\n,remarks that run on,,,\n,,at the,end,\n"),
}


@pytest.mark.parametrize("name", FOOTERS)
def test_summaries_are_skipped_with_a_warning(name):
    """Identity: the table is the one without those rows."""
    table, footer = FOOTERS[name]
    with pytest.warns(mle.FitWarning, match="Skipped row.*last_row="):
        pd.testing.assert_frame_equal(read(csv(table) + footer), table)


def test_summaries_elsewhere():
    """Identity: with decimal commas, above the rows, and after each group."""
    german = (csv(NAMED) + statistics(["Mittelwert", "Streuung", "Anzahl"], 3)).replace(",", ";").replace(".", ",")
    head, _, body = csv(COUNTS).partition("\n")
    ordered = COUNTS.sort_values("zone", ignore_index=True)
    groups = [
        csv(part, header=False) + f"Zusammen,{zone},{part['cases'].sum()},{part['people'].sum()},\n"
        for zone, part in ordered.groupby("zone")
    ]
    whole = f"Country,,{CASES},{PEOPLE},\n"
    for text, table in [
        (german, NAMED),
        (f"{head}\n{whole}{body}", COUNTS),
        (f"{head}\n{''.join(groups)}", ordered),
        (f"{head}\n{''.join(groups)}{whole}", ordered),
    ]:
        with pytest.warns(mle.FitWarning, match="Skipped row"):
            pd.testing.assert_frame_equal(read(text), table)


@pytest.mark.parametrize("row", [f"Capital,north,{CASES + 7},{3 * PEOPLE},2.5", "Capital,,9000,,", "Last,east,0,,1.5"])
def test_a_large_or_incomplete_row_is_data(row):
    """Behaviour: no warning, and no row lost."""
    assert len(read(f"{csv(COUNTS)}{row}\n")) == 25


def test_a_doubtful_row_is_kept_and_named():
    """Behaviour: one sum in a row that is otherwise like the data, and last_row= settles it either way."""
    text = csv(COUNTS[["zone", "cases", "people"]]) + f"north,{CASES},450\n"
    with pytest.warns(mle.FitWarning, match="Kept row 26.*last_row=25"):
        assert len(read(text)) == 25
    assert [len(read(text, last_row=last)) for last in (25, 26)] == [24, 25]


def ordinary_table(rng):
    rows = int(rng.choice([6, 8, 12, 20, 40, 100]))
    columns = {
        "name": [f"unit {k}" for k in range(rows)],
        "id": np.arange(rows),
        "group": np.sort(rng.choice(list("abcdef"), rows)),
        "rating": rng.integers(1, 6, rows),
        "count": rng.poisson(rng.lognormal(rng.uniform(-1, 3), 1.2, rows)),
        "rare": rng.poisson(0.3, rows),
        "treated": rng.integers(0, 2, rows),
        "x": rng.normal(5, 2, rows).round(rng.integers(1, 4)),
    }
    response = rng.choice(["rating", "count"])
    others = rng.choice([name for name in columns if name != response], rng.integers(1, 5), replace=False)
    table = pd.DataFrame({name: column for name, column in columns.items() if name in (response, *others)})
    if rng.random() < 0.3:
        table[others[0]] = table[others[0]].astype(object).mask(rng.random(rows) < 0.08)
    return table


@pytest.mark.slow
def test_ordinary_tables_are_left_alone():
    """Simulation: small tables of counts and ratings lose no row, and at most 1 in 100 draws a warning."""
    rng, warned = np.random.default_rng(1), 0
    for _ in range(200):
        table = ordinary_table(rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert len(read(csv(table))) == len(table)
        warned += bool(caught)
    assert warned <= 2


ANSWERS = "101,Good,Agree,Email,,34\n102,Poor,Agree,,Phone,51\n103,Good,Disagree,Email,,29\n104,Good,Agree,,Phone,40\n"


def test_a_header_of_two_rows():
    """Behaviour: a question keeps its name, and a grid's or a tick box's items add theirs."""
    text = "Respondent ID,Overall?,Rate us,Contact,,Age\n,Response,Response,Email,Phone,Open-Ended Response\n" + ANSWERS
    table = read(text)
    assert list(table) == ["Respondent ID", "Overall?", "Rate us", "Contact - Email", "Contact - Phone", "Age"]
    assert table["Age"].tolist() == [34, 51, 29, 40]
    wide = read("ID,Note,,,,\n,Preis,Tempo,Service,Lage,Ruhe\n1,gut,gut,mies,gut,gut\n2,mies,gut,gut,gut,mies\n")
    assert (list(wide)[:3], len(wide)) == (["ID", "Note - Preis", "Note - Tempo"], 2)
    assert list(read(",Before,,After,\nid,x,y,x,y\n1,2,3,4,5\n2,3,4,5,7\n"))[:3] == ["id", "Before - x", "Before - y"]


@pytest.mark.parametrize("second", [",Response,Response", ",Antwort,Offene Antwort"])
def test_a_second_header_row_over_words(second):
    """Behaviour: it does not become a category."""
    with pytest.warns(mle.FitWarning, match="row 2 .* units or labels"):
        table = read(f"id,q1,q2\n{second}\n1,Good,Yes\n2,Poor,No\n3,Good,No\n")
    assert table["q1"].tolist() == ["Good", "Poor", "Good"]


def test_headers_that_numbers_do_not_show():
    """Behaviour: unnamed columns of numbers, a wordy title, and no header at all."""
    assert read(",b,,b\n1,u,1.1,uu\n2,v,2.1,vv\n").shape == (2, 4)
    assert read(",town\n1,Bern\n2,Chur\n").shape == (2, 2)
    assert "age" in read("a,few,words,,on top\nname,job,age,town,pet\nAl,cook,30,Bern,cat\nBo,cook,41,Chur,dog\n")
    with pytest.raises(mle.InputError, match="no names"):
        read("3,Bern,1.5\n2,Chur,2.5\n1,Bern,0.5\n")


def column(values, **options):
    return read("v;y\n" + "".join(f"{value};{k % 3}\n" for k, value in enumerate(values)), **options)["v"]


def test_numbered_identifiers_stay_apart():
    """Behaviour: a run of counters is text; a few of them are text with a warning, which decimal= overrides."""
    for mark in ".,":
        assert column([f"{a}{mark}{b}" for a in (1, 2) for b in range(1, 13)] + ["NA"]).nunique() == 24
    few = ["1.1", "1.10", "1.2", "2.1"] * 3
    with pytest.warns(mle.FitWarning, match="1.1 and 1.10 differ"):
        assert column(few).nunique() == 4
    with pytest.warns(mle.FitWarning, match="text="):
        assert column(few, decimal=".").nunique() == 3


@pytest.mark.parametrize(
    "values", ["1.5 1.50 2.5 2.50 " * 3, "1.1 1.10 1.05 2.3", "1.1 1.10 2 2.3", "0.2 0.20 0.25 0.3", "1.10 1.20 1.11"]
)
def test_measurements_stay_numbers(values):
    """Identity, and no warning."""
    assert column(values.split()).tolist() == [float(value) for value in values.split()]


def test_the_missing_values_of_stata_and_sas():
    """Behaviour: they are no level, among labels or among a few numbers."""
    assert column(["low", ".", "high", ".b", "#REF!", "low"]).dropna().tolist() == ["low", "high", "low"]
    assert column([1, ".a", ".Z", "._", ".a", 2]).dropna().tolist() == [1, 2]
    assert column(["+", "-", "+"]).tolist() == ["+", "-", "+"]

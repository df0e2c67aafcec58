"""A journal's table, against the fit's own tables and against cells that are written out here."""

import docx
import numpy as np
import pandas as pd
import pytest

import mle_reference as mle
from mle_reference.results.exporting.paper import _estimate, _p


@pytest.fixture(scope="module")
def data():
    table = mle.layouts.cluster_randomised(12, 15, arms=["usual", "low", "high"], dropout=0.1)
    figures = {"shares": [0.3, 0.4, 0.3], "effect": {"arm[T.high]": 1.2}, "icc": 0.2}
    data = mle.plan("ordinal", "y ~ arm + (1 | cluster)", table, **figures).simulate(3)
    return data.assign(age=np.random.default_rng(1).normal(50, 10, 180), n=np.random.default_rng(1).poisson(2, 180))


def rows_of(given, path, **keywords):
    mle.export(given, path / "table.docx", style="paper", **keywords)
    return [[cell.text for cell in row.cells] for row in docx.Document(path / "table.docx").tables[0].rows]


def cell(row):
    return "{:.2f} ({:.2f} to {:.2f})".format(*row[["estimate", "lower", "upper"]]).replace("-", "−")


def test_the_rows_of_a_mixed_model(data, tmp_path):
    fit = mle.OrdinalMixed("y ~ arm + (1 | cluster)", data).fit()
    rows, ratios = rows_of(fit, tmp_path, labels={"arm": "Treatment", "cluster": "Clinic"}), fit.ratios()
    assert [row[:2] for row in rows] == [
        ["", "Odds ratio (95% CI)"],
        ["Treatment", ""],
        ["usual", "1 (reference)"],
        ["low", cell(ratios.iloc[0])],
        ["high", cell(ratios.iloc[1])],
        ["Random effects", ""],
        ["SD by Clinic", cell(fit.table().iloc[-1])],
        ["Observations", "162"],
        ["Clusters: Clinic", "12"],
    ]
    assert float(rows[4][2]) == pytest.approx(fit.pvalues["arm[T.high]"], rel=0.05, abs=5e-4)
    assert ["Threshold 1|2", cell(fit.table().iloc[0]), ""] in rows_of(fit, tmp_path, thresholds=True)


def test_fits_of_any_families_stand_side_by_side(data, tmp_path):
    fits = {
        "Hazard": mle.OrdinalMixed("y ~ arm", data, link="cloglog").fit(),
        "GEE": mle.OrdinalGEE("y ~ age + arm", data, groups="cluster", link="probit").fit(),
        "Counts": mle.NegativeBinomial("n ~ arm", data, tau=0).fit(),
    }
    names, headings, *body = rows_of(fits, tmp_path)
    rows = {row[0]: row[1::2] for row in body}
    assert names[1::2] == list(fits)
    assert headings[1::2] == ["Hazard ratio (95% CI)", "Coefficient (95% CI)", "Rate ratio (95% CI)"]
    own = [fits["Hazard"].ratios().iloc[0], fits["GEE"].table().loc["arm[T.low]"], fits["Counts"].ratios().iloc[0]]
    assert rows["low"] == list(map(cell, own)) and rows["usual"] == ["1 (reference)", "0 (reference)", "1 (reference)"]
    assert rows["age"][::2] == ["", ""] and rows["Clusters: cluster"] == ["", "12", ""]


def test_an_unbounded_estimate_is_no_number_and_its_note_follows():
    data = pd.DataFrame({"y": [0, 0, 0, 0, 1, 0, 1, 1], "x": [0, 0, 0, 1, 1, 1, 1, 1]})
    with pytest.warns(mle.FitWarning):
        fit = mle.OrdinalMixed("y ~ x", data).fit()
    text = mle.export(fit, "csv", style="paper")
    assert "not estimable" in text and fit.notes[0].finding[:30] in text


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((1.853, 1.2, 2.856), "1.85 (1.20 to 2.86)"),
        ((1.0021, 0.9984, 1.0058), "1.002 (0.998 to 1.006)"),
        ((-0.5, -np.inf, -0.001), "−0.50 (−∞ to 0.00)"),
        ((0.004, 0.001, 0.03), "0.004 (0.001 to 0.030)"),
    ],
)
def test_an_estimate_shows_its_intervals_width(numbers, text):
    assert _estimate(*numbers, None, "") == text


def test_p_values_have_their_own_precision():
    values = [1e-9, 0.0042, 0.031, 0.0496, 0.05, 0.234, 0.999]
    assert list(map(_p, values)) == ["<0.001", "0.004", "0.031", "0.0496", "0.050", "0.23", ">0.99"]


@pytest.mark.parametrize(("format", "shown"), [("latex", r"\textless{}b\textgreater{} \& 5\%"), ("csv", "'=1+1")])
def test_labels_stay_text(data, format, shown):
    fit = mle.OrdinalMixed("y ~ arm + age", data).fit()
    assert shown in mle.export(fit, format, style="paper", labels={"arm": "<b> & 5%", "arm[low]": "=1+1"})


def test_fits_side_by_side_share_their_notes(data):
    """Identity."""
    formulas = {"Crude": "y ~ arm", "Adjusted": "y ~ arm + age", "Mixed": "y ~ arm + (1 | cluster)"}
    text = mle.export({name: mle.OrdinalMixed(each, data).fit() for name, each in formulas.items()}, style="paper")
    assert text.count("Crude and Adjusted: Ordinal") == text.count("Mixed: Ordinal") == text.count("CI: conf") == 1

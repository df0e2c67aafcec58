"""A factor is whatever the fit took for one. Identities: no dtype, nor saving and loading, changes a result."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import mle_reference as mle
from mle_reference.tables.matching import codes_of

rng = np.random.default_rng(3)
K = pd.Series(rng.integers(1, 4, 90))
TABLE = pd.DataFrame({"k": K, "x": rng.normal(size=90), "id": np.arange(90) // 3})
TABLE["y"] = rng.negative_binomial(2, 2 / (2 + K * np.exp(TABLE["x"] / 3)))
TABLE["rating"] = TABLE["y"].clip(upper=2)
DAYS = pd.to_datetime("2020-01-01") + pd.to_timedelta(K, "D")

FAMILIES = {
    "ordinal": lambda terms, table: mle.OrdinalMixed(f"rating ~ {terms}", table),
    "gee": lambda terms, table: mle.OrdinalGEE(f"rating ~ {terms}", table, groups="id"),
    "pig": lambda terms, table: mle.PoissonInverseGaussian(f"y ~ {terms}", table),
    "eiv": lambda terms, table: mle.ErrorsInVariables(f"y ~ {terms}", table, error_var={"x": 0.1}),
}
# The term, the column, and a way to write its third level.
KINDS = {
    "whole numbers": ("k", K.astype("category"), 3.0),
    "fractions": ("k", (K / 10).astype("float32").astype("category"), 0.1 + 0.2),
    "numerals": ("k", K.astype(str), 3),
    "nullable": ("k", K.astype("Int64").astype("category"), "3.0"),
    "arrow": ("C(k)", K.astype("int64[pyarrow]"), "3"),
    "dictionary": ("k", pd.Series(pd.arrays.ArrowExtensionArray(pa.array(K.astype(str)).dictionary_encode())), 3),
    "cut": ("k", pd.cut(K, [0, 1, 2, 3]), pd.Interval(2.0, 3.0)),
    "cut of floats": ("k", pd.cut(K, 3), "(2.333, 3.0]"),
    "dates": ("k", DAYS.astype("category"), "2020-01-04"),
    "wrapped dates": ("C(k)", DAYS, datetime.date(2020, 1, 4)),
    "days": ("k", DAYS.dt.date, pd.Timestamp("2020-01-04")),
    "zoned": ("k", DAYS.dt.tz_localize("Asia/Tokyo").astype("category"), pd.Timestamp("2020-01-03 15:00", tz="UTC")),
    "periods": ("k", DAYS.dt.to_period("D").astype("category"), "2020-01-04"),
    "durations": ("C(k)", pd.to_timedelta(K, "D"), pd.Timedelta(days=3)),
}
CASES = [("ordinal", kind) for kind in KINDS] + [
    (f, kind) for f in list(FAMILIES)[1:] for kind in ("whole numbers", "cut")
]


@pytest.mark.parametrize(("family", "kind"), CASES)
def test_a_factor_of_any_dtype_predicts_alike(family, kind, tmp_path):
    term, column, third = KINDS[kind]
    plain = FAMILIES[family]("x + C(k)", TABLE).fit()
    fit = FAMILIES[family](f"x + {term}", TABLE.assign(k=column)).fit()
    fit.save(tmp_path / "fit.json")
    how = {"x": "true"} if family == "eiv" else {}
    expected = plain.predict({"x": [0.5], "k": [3]}, **how)
    first = column[K == 1].iloc[0]
    for result in (fit, mle.load(tmp_path / "fit.json")):
        assert_allclose(result.predict({"x": ["0.5"], "k": [third]}, **how), expected, atol=1e-6)
        assert_allclose(result.contrast({"k": third}, {"k": first}), plain.contrast({"k": 3}, {"k": 1}), atol=1e-5)
        if kind != "dictionary":  # its levels stand in order of appearance
            assert_allclose(result.marginal_effects(), plain.marginal_effects(), atol=1e-5)
        with pytest.raises(mle.InputError, match="has not seen"):
            result.predict({"x": [0], "k": [9]}, **how)


@pytest.mark.parametrize("dtype", [bool, "boolean", "category", "bool[pyarrow]", object])
def test_truth_values_are_a_factor_in_any_spelling(dtype, tmp_path):
    FAMILIES["ordinal"]("C(k)", TABLE.assign(k=(K > 1).astype(dtype))).fit().save(tmp_path / "fit.json")
    fit, expected = mle.load(tmp_path / "fit.json"), FAMILIES["ordinal"]("I(k > 1)", TABLE).fit().predict({"k": [2]})
    for value in (True, 1, 1.0, "TRUE"):
        assert_allclose(fit.predict({"k": [value]}), expected, atol=1e-6)


def test_a_number_stays_a_number_and_compared_text_a_factor():
    fit = FAMILIES["ordinal"]("k + I(g == 'a')", TABLE.assign(g=np.where(TABLE["x"] > 0, "a", "b"))).fit()
    assert_allclose(fit.predict({"k": pd.Categorical([7]), "g": ["b"]}), fit.predict({"k": [7], "g": ["b"]}))
    with pytest.raises(mle.InputError, match="must hold numbers"):
        fit.predict({"k": ["high"], "g": ["a"]})
    with pytest.raises(mle.InputError, match="has not seen"):
        fit.predict({"k": [1], "g": [1]})


def test_two_texts_are_one_level_only_if_spelt_alike():
    assert codes_of(pd.Series(["1", "01", 1, 2], dtype=object), ["01", "2", "2.0"]).tolist() == [-1, 0, 0, 1]


@pytest.mark.parametrize("names", [("1", "2", "10"), ("week 1", "week 2", "week 10"), ("0-4", "5-9", "10-14")])
def test_numerals_in_text_order_are_doubted(names):
    column = K.map(dict(enumerate(names, 1)))
    for order, doubted in ((sorted(names), True), (names, False), (names[::-1], False)):
        ordered = pd.Categorical(column, order, ordered=True)
        for terms, table in (("x", TABLE.assign(rating=ordered)), ("C(k, contr.poly)", TABLE.assign(k=ordered))):
            if doubted:
                with pytest.warns(mle.FitWarning, match="text order"):
                    FAMILIES["ordinal"](terms, table).fit()
            else:
                assert "text order" not in FAMILIES["ordinal"](terms, table).fit().summary()


@pytest.mark.parametrize(
    "recode",
    [
        lambda g: g.astype(object),
        lambda g: g.map("g{}".format).astype(object),
        lambda g: g.map(lambda v: v if v % 2 else f"g{v}"),
        lambda g: pd.to_datetime(g, unit="D"),
        lambda g: pd.to_datetime(g, unit="D", utc=True),
        lambda g: pd.to_datetime(g, unit="D").dt.date,
        lambda g: g.astype("Int64"),
        lambda g: g.astype("int64[pyarrow]"),
        lambda g: g.astype("float32"),
        lambda g: g.astype(">f8"),
    ],
)
def test_clusters_may_have_labels_of_any_type(recode):
    """Identity: the same clusters give the same fit."""
    wine = mle.datasets.load("wine")
    fits = [
        mle.OrdinalMixed("rating ~ warm + (1 | judge)", data).fit()
        for data in (wine, wine.assign(judge=recode(wine["judge"])))
    ]
    assert fits[1].llf == pytest.approx(fits[0].llf, abs=1e-9) and len(fits[1].random_effects()) == 9

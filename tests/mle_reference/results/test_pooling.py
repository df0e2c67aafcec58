"""Rubin's rules, against the formulas of Barnard and Rubin (1999) written out, and identities."""

import numpy as np
import pytest
from scipy import stats
from studies import MODELS, simulated

import mle_reference as mle

DATA = simulated()


def imputed(family, count=5, **options):
    rng, lost = np.random.default_rng(1), DATA.index % 4 == 0
    tables = [DATA.assign(x=DATA["x"].mask(lost, rng.normal(size=len(DATA)))) for _ in range(count)]
    return [MODELS[family]("x + f", table).fit(**options) for table in tables]


@pytest.mark.parametrize(("cov", "complete"), [("robust", np.inf), ("mancl-derouen", 59)])
def test_the_published_formulas(cov, complete):
    fits = imputed("gee", cov=cov)
    within, between = np.mean([fit.bse["x"] ** 2 for fit in fits]), np.var([fit.params["x"] for fit in fits], ddof=1)
    total, increase = within + 1.2 * between, 1.2 * between / within
    df = 4 * (1 + 1 / increase) ** 2
    if complete < np.inf:
        observed = (complete + 1) / (complete + 3) * complete * within / total
        df = df * observed / (df + observed)
    pooled = mle.pool(fits)
    row, estimate = pooled.table().loc["x"], np.mean([fit.params["x"] for fit in fits])
    expected = [estimate, np.sqrt(total), df, (increase + 2 / (df + 3)) / (increase + 1)]
    np.testing.assert_allclose(row[["estimate", "se", "df", "fmi"]], expected)
    np.testing.assert_allclose(row[["lower", "upper"]], stats.t.interval(0.95, df, estimate, np.sqrt(total)))
    assert row["p"] == pytest.approx(2 * stats.t.sf(abs(estimate) / np.sqrt(total), df))
    np.testing.assert_allclose(np.diag(pooled.cov_params()), pooled.bse**2)


@pytest.mark.parametrize("family", MODELS)
def test_equal_tables_pool_to_their_fit(family):
    fit = MODELS[family]("x + f", DATA).fit(inference="asymptotic")
    pooled, columns = mle.pool([fit] * 3), ["estimate", "se"] + ["p", "lower", "upper"] * (fit.df_inference is None)
    np.testing.assert_allclose(pooled.table()[columns], fit.table()[columns], rtol=1e-9, atol=1e-15)
    assert "Rubin" in pooled.summary() and "fmi" in mle.export(pooled)


def test_what_cannot_be_pooled_is_refused():
    fit = MODELS["ordinal"]("x + f", DATA).fit()
    for others, message in (
        ([], "two or more"),
        ([MODELS["ordinal"]("x + f", DATA, link="probit").fit()], "differs from the first"),
        ([MODELS["ordinal"]("x + f", DATA[DATA["f"] != "r"]).fit()], r"differ in f\[T.r\]"),
    ):
        with pytest.raises(mle.InputError, match=message):
            mle.pool([fit, *others])


def tables_with_own_bases():
    rng, lost = np.random.default_rng(2), DATA.index % 3 == 0
    return [DATA.assign(x=DATA["x"].mask(lost, rng.normal(k / 2, 1 + k / 2, len(DATA)))) for k in range(3)]


@pytest.mark.filterwarnings("ignore:The scatter")
@pytest.mark.parametrize(
    ("family", "term"),
    [
        ("ordinal", "ns(x, df=3)"),
        ("gee", "scale(x)"),
        ("pig", "poly(x, 2)"),
        ("eiv", "center(x)"),
        ("pig", "cr(x, df=3) - 1"),
    ],
)
def test_bases_that_differ_are_pooled_in_the_first_one(family, term):
    """Identity: with the first table's basis worked out as plain columns of every table."""
    tables = tables_with_own_bases()
    fits = [MODELS[family](term, table).fit() for table in tables]
    design = fits[0].spec.designs[0]
    own = [j for j, name in enumerate(design.names) if "(x" in name]
    names = [f"b{j}" for j in own]
    written = [table.assign(**dict(zip(names, design.new(table)[0].T[own], strict=True))) for table in tables]
    expected = mle.pool(
        [MODELS[family](" + ".join(names) + " - 1" * ("- 1" in term), table).fit() for table in written]
    )
    pooled = mle.pool(fits)
    np.testing.assert_allclose(pooled.table(), expected.table(), rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(pooled.cov_params(), expected.cov_params(), rtol=1e-4, atol=1e-7)
    assert [note.columns for note in pooled.notes if note.code == "common_basis"] == [("x",)]
    assert MODELS[family](term, tables[1]).fit().params.equals(fits[1].params)


def test_b_splines_are_widened_to_hold_every_table():
    tables = tables_with_own_bases()
    every = np.concatenate([table["x"] for table in tables])
    stated = f"bs(x, knots={tables[0]['x'].median()}, degree=1, lower_bound={every.min()}, upper_bound={every.max()})"
    pooled = [mle.pool([MODELS["pig"](term, t).fit() for t in tables]) for term in ("bs(x, df=2, degree=1)", stated)]
    np.testing.assert_allclose(pooled[0].table(), pooled[1].table(), rtol=1e-6)


def test_factors_with_another_reference_level_are_not_pooled():
    tables = [DATA[DATA["f"] != absent] for absent in "pq"]
    with pytest.raises(mle.InputError, match="another reference"):
        mle.pool([MODELS["pig"]("f", table).fit() for table in tables])


def test_few_clusters_are_no_reason_for_more_imputations():
    """Identity: tables that are all the same miss nothing, although mice's fraction is then 2 / (df + 3)."""
    fit = mle.OrdinalMixed("rating ~ warm + (1 | judge)", mle.datasets.load("wine")).fit()
    pooled = mle.pool([fit] * 3)
    assert pooled.missing_information.max() > 0.03 and not pooled.notes

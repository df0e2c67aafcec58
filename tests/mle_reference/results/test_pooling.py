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
    fit = MODELS[family]("x + f", DATA).fit()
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

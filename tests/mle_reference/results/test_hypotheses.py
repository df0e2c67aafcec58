"""Wald and Type III tests: outside figures from SPSS and emmeans, and identities."""

import numpy as np
import pytest
from studies import MODELS, simulated, unbalanced
from support import table

import mle_reference as mle

DATA = simulated()


@pytest.mark.parametrize("reference", ["first", "last"])
def test_type_three_is_spss_s(reference):
    data = table("nimh_schizophrenia").query("Week in [0, 1, 3, 6]")
    model = mle.OrdinalGEE(
        "imps79o ~ C(TxDrug) * C(Week)", data, groups="id", correlation="exchangeable", reference=reference
    )
    fit = model.fit(cov="robust")
    assert fit.wald_test_terms().loc["C(TxDrug)", "statistic"] == pytest.approx(29.7, abs=0.05)
    assert fit.wald_test("C(TxDrug)").statistic == pytest.approx(29.7, abs=0.05)
    assert "Type III" in str(fit.wald_test_terms()) and "Type III" in fit.analysis()


def test_type_three_is_emmeans_s_for_columns_with_two_values():
    fit = mle.OrdinalMixed("thksord ~ thkspre + cc * tv + (1 | class)", table("tvsfp"), link="probit").fit(
        inference="asymptotic"
    )
    np.testing.assert_allclose(fit.wald_test_terms()["statistic"], [110.9456, 31.35422, 0.1332032, 1.74215], rtol=1e-3)


def test_type_three_is_emmeans_s_with_a_number_at_its_mean():
    tests = mle.OrdinalMixed("status ~ treated * C(visit) + treated * age", unbalanced()).fit().wald_test_terms()
    np.testing.assert_allclose(tests["p"], [3.5094242e-05, 0.97642702, 0.18122569, 0.41139413, 0.95659919], rtol=1e-4)


def test_with_an_empty_cell_the_estimable_contrasts_are_tested_as_in_emmeans():
    data = unbalanced().query("treated == 0 or visit < 4")
    with pytest.warns(mle.FitWarning, match="Set aside"):
        fit = mle.OrdinalMixed("status ~ treated * C(visit)", data).fit()
    with pytest.warns(mle.FitWarning, match="Empty or aliased cells"):
        tests = fit.wald_test_terms()
    np.testing.assert_allclose(tests["p"], [np.nan, 0.92631980, 0.27022867], rtol=1e-4)
    assert tests["df"].tolist()[1:] == [2, 2]


@pytest.mark.parametrize("family", MODELS)
def test_no_term_s_test_depends_on_the_coding_or_the_origin(family):
    terms, more = "f * C(week) + f * x", {"nominal": "f", "scale": "f"} if family == "ordinal" else {}
    data = simulated(clusters=150)
    expected = MODELS[family](terms, data, **more).fit().wald_test_terms()
    other = MODELS[family](
        terms.replace("week", "week, contr.sum"), data.assign(x=data["x"] + 1e6), reference="last", **more
    )
    np.testing.assert_allclose(other.fit().wald_test_terms(), expected, rtol=1e-3, atol=1e-8)
    assert expected.loc["f", "df"] == (6 if family == "ordinal" else 2)


def test_with_sum_coding_and_centring_type_three_tests_the_coefficients():
    data = DATA.assign(x=DATA["x"] - DATA["x"].mean(), half=DATA["g"] % 2)
    plain = MODELS["pig"]("f * (C(week) + C(half) + x)", data).fit().wald_test_terms()
    fit = MODELS["pig"]("C(f, contr.sum) * (C(week, contr.sum) + C(half, contr.sum) + x)", data).fit()
    own = [name for name in fit.params.index if name.startswith("count[C(f") and ":" not in name]
    assert plain.loc["f", "statistic"] == pytest.approx(fit.wald_test(own).statistic, rel=1e-6)


@pytest.mark.parametrize(("terms", "term"), [("f / x", "f:x"), ("f / C(week)", "f:C(week)"), ("0 + f", "f")])
def test_a_term_takes_the_margins_that_the_formula_leaves_to_it(terms, term):
    fit = MODELS["pig"](terms, DATA).fit()
    own = [parameter.name for parameter in fit.spec.parameters if parameter.term == term]
    assert tuple(fit.wald_test_terms().loc[term])[:2] == pytest.approx((fit.wald_test(own).statistic, len(own)))


def test_a_wald_test_gives_each_combination_with_its_interval():
    fit = MODELS["gee"]("x + f", DATA).fit(cov="mancl-derouen")
    test = fit.wald_test(["x = 0.5", "f[T.q] = 2 * f[T.r]"], level=0.9)
    weights = np.array([0, 0, 0, 0, 1, -2])
    assert test.table.loc["f[T.q] - 2 * f[T.r]", "se"] == pytest.approx(np.sqrt(weights @ fit.cov_params() @ weights))
    np.testing.assert_allclose(test.table.loc["x", ["lower", "upper"]], fit.conf_int(level=0.9).loc["x"])
    assert "f[T.q] - 2 * f[T.r]" in repr(test)


@pytest.mark.parametrize("family", ["ordinal", "pig", "eiv"])
def test_a_spread_has_no_wald_p_value(family):
    fit = MODELS[family]("x", DATA).fit()
    spreads = [parameter.name for parameter in fit.spec.parameters if parameter.kind == "spread"]
    assert spreads and fit.table()["p"].isna().tolist() == [name in spreads for name in fit.params.index]
    assert fit.pvalues[spreads].isna().all()
    with pytest.warns(mle.FitWarning, match="lr_test"):
        fit.wald_test(spreads[0])

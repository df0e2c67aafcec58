"""Rows that are known only to lie above their category."""

import numpy as np
import pandas as pd
import pytest
from ordinal_fixtures import followed
from scipy import stats

import mle_reference as mle
from mle_reference.families.ordinal.categories import kaplan_meier


def survival(formula, data, **more):
    return mle.OrdinalMixed(formula, data, link="cloglog", censored="lost", **more)


def test_grouped_hazards_are_a_regression_of_person_periods():
    """Outside figure: statsmodels' cloglog regression, with a row for each wave at risk."""
    import statsmodels.api as sm

    data = followed()
    periods = data.loc[data.index.repeat(data.wave)].assign(period=lambda d: d.groupby(level=0).cumcount() + 1)
    periods = periods.assign(event=(periods.period == periods.wave) * (1 - periods.lost)).reset_index(drop=True)
    family = sm.families.Binomial(sm.families.links.CLogLog())
    peer = sm.GLM.from_formula("event ~ C(period) + x + w", periods, family=family).fit(method="newton")
    fit = survival("wave ~ x + w", data).fit()
    assert fit.llf == pytest.approx(peer.llf)
    np.testing.assert_allclose(fit.ratios()["estimate"], np.exp(peer.params[["x", "w"]]), rtol=1e-5)
    np.testing.assert_allclose(fit.bse[["x", "w"]], peer.bse[["x", "w"]], rtol=1e-4)
    assert "Hazard ratios" in fit.summary()


def test_without_covariates_it_is_kaplan_meier():
    """Outside figure: SciPy's estimate, also where a wave has losses and no event."""
    data = followed().query("wave != 2 or lost == 1")
    model = survival("wave ~ 1", data)
    times = stats.CensoredData.right_censored(data.wave, data.lost)
    expected = stats.ecdf(times).sf.evaluate([1, 2, 3, 4])
    np.testing.assert_allclose(model.fit().predict(scale="above").iloc[0], expected, atol=1e-6)
    np.testing.assert_allclose(kaplan_meier(model.spec.categories, np.ones(len(data))), expected)
    assert "No uncensored row of wave is at '2'" in model.notes[0]


def test_the_category_beyond_the_last(survival_fit):
    """Behaviour: it exists only if some row is censored at the highest one seen."""
    assert survival_fit.predict().columns.tolist() == [1, 2, 3, 4, ">4"]
    assert survival("wave ~ x", followed().query("wave < 4 or lost == 0")).fit().predict().columns[-1] == 4


def test_no_censored_row_is_the_plain_model(wine, wine_fit):
    """Identity."""
    fit = mle.OrdinalMixed(wine_fit.model.formula, wine.assign(lost=False), censored="lost").fit()
    np.testing.assert_allclose(fit.params, wine_fit.params)


def test_rows_lost_before_any_event_are_dropped():
    """Identity: they add nothing to the likelihood, and a note counts them."""
    data = followed()
    early = survival("wave ~ x", pd.concat([data, data.head(3).assign(wave=0, lost=1)], ignore_index=True))
    assert early.fit().llf == pytest.approx(survival("wave ~ x", data).fit().llf)
    assert "says nothing: 3 rows" in early.notes[-1]


def test_simulation_censors_as_the_data_were():
    """Behaviour: a large simulated table has the same losses at each wave, and gives the parameters back."""
    model = survival("wave ~ x + w", followed(1000))
    fit = model.fit()
    again = model.simulate(fit.params, seed=1)
    seen, drawn = (pd.crosstab(table.wave, table.lost).to_numpy() for table in (model.data, again))
    assert (np.abs(drawn - seen) < 4 * np.sqrt(seen)).all()
    assert (np.abs(model.with_data(again).fit().params - fit.params) < 4 * fit.bse).all()


def test_residuals_allow_for_censoring():
    """Behaviour: they are standard normal under the model. There are no observed shares."""
    fit = survival("wave ~ x + w + (1 | g)", followed(400, 3)).fit()
    assert stats.kstest(fit.quantile_residuals(seed=0), "norm").pvalue > 0.05
    with pytest.raises(mle.InputError, match="censored row has no observed category"):
        fit.category_shares()


@pytest.mark.parametrize(
    ("lost", "formula", "message"),
    [
        (lambda d: d.lost * 2, "wave ~ x", "must be 1 where"),
        (lambda d: 1, "wave ~ x", "Every row is censored"),
        (lambda d: d.lost, "wave ~ x + lost", "another part"),
    ],
)
def test_bad_marks_are_refused(lost, formula, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        survival(formula, followed().assign(lost=lost))

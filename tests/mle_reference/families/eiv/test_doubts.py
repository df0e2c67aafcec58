"""Boundaries, refusals and warnings: given where the data call for them, and rare on data from the model."""

import warnings

import numpy as np
import pandas as pd
import pytest
from eiv_cases import WAYS, corn, model_of, simulated
from numpy.testing import assert_allclose
from scipy import stats
from support import table as outside

import mle_reference as mle

BOTH = {"error_var": {"x": 0.25, "y": 0.25}}


def two_methods(n=50, seed=0, sd=0.5):
    rng = np.random.default_rng(seed)
    u = rng.normal(10, 2, n)
    return pd.DataFrame({name: rng.normal(u, sd) for name in ("x", "y", "again")} | {"sd": sd, "u": u})


def test_true_variances_give_demings_line_on_the_boundary():
    """Identity: with no scatter beyond both errors, the maximum has the slope of their ratio. Nothing warns."""
    fits = [mle.ErrorsInVariables("y ~ x", two_methods(seed=seed), **BOTH).fit() for seed in range(12)]
    bounded = [fit for fit in fits if fit.status]
    assert len(bounded) > 3
    for fit in bounded:
        deming = mle.ErrorsInVariables("y ~ x", fit.model.data, variance_ratio=1).fit()
        assert fit.converged
        assert_allclose(fit.params[["x", "residual_var"]], [deming.params["x"], 0.25], rtol=1e-6)
        assert any("boundary" in note for note in fit.notes)
    low, high = bounded[0].conf_int(method="profile", names="residual_var").iloc[0]
    assert low == pytest.approx(0.25)
    assert 0.25 < high < 1


@pytest.mark.parametrize("stated", [{"error_var": {"nitrogen": 200}}, {"error_var": {"nitrogen": 400}}])
def test_the_boundary_of_one_error_is_the_reverse_regression(stated):
    """Identity, also where the error exceeds the whole variance of x."""
    data = mle.datasets.load("corn")
    with pytest.warns(mle.FitWarning) as caught:
        fit = corn(**stated).fit()
    assert "largest feasible error variance" in str(caught[0].message)
    assert fit.params["nitrogen"] == pytest.approx(data.corn_yield.var() / data.corn_yield.cov(data.nitrogen))


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize("way", ["error_var", "error_sd"])
def test_refusal_begins_at_one_in_a_thousand(way):
    """Identity: the residual sum of squares of x on y, over the stated variance, is at least chi-square on n − 2."""
    table = two_methods()
    most = table.x.var() * 49 * (1 - table.x.corr(table.y) ** 2) / stats.chi2.ppf(0.001, 48)

    def fit(variance):
        stated = {"x": variance if way == "error_var" else "sd"}
        return mle.ErrorsInVariables("y ~ x", table.assign(sd=variance**0.5), **{way: stated}).fit()

    assert fit(0.99 * most).status == {"residual_var": "boundary"}
    with pytest.raises(mle.InputError, match="more than chance explains"):
        fit(1.01 * most)


def test_errors_that_leave_no_slope():
    """Behaviour: two readings of one true value leave one combination of the slopes open."""
    table = two_methods(seed=3).assign(y=lambda t: t.u + 0.01 * t.y)
    with pytest.warns(mle.FitWarning) as caught:
        fit = mle.ErrorsInVariables("y ~ x + again", table, error_var={"x": 0.36, "again": 0.36}).fit()
    assert any("do not determine the coefficients" in str(warning.message) for warning in caught)
    assert fit.bse[["x", "again"]].isna().all()


@pytest.mark.filterwarnings("ignore:residual_var is on its boundary", "ignore:The instruments' slope")
@pytest.mark.parametrize(
    "stated",
    [
        lambda sd: {"error_sd": {"x": "sd", "y": "sd"}},
        lambda sd: {"error_var": {"x": sd**2}},
        lambda sd: {"variance_ratio": 1},
        lambda sd: {"replicates": {"x": ["x", "again"]}},
        lambda sd: {"instruments": {"x": "again"}},
    ],
)
def test_very_small_errors(stated):
    """Identity: with the same noise a thousand times smaller, the standard errors are too."""
    u, noise = np.linspace(10, 1000, 12), np.random.default_rng(3).normal(size=(12, 3))
    tables = {sd: pd.DataFrame(u[:, None] + sd * noise, columns=["x", "y", "again"]) for sd in (1e-2, 1e-5)}
    coarse, fine = (mle.ErrorsInVariables("y ~ x", t.assign(sd=sd), **stated(sd)).fit() for sd, t in tables.items())
    assert fine.converged
    assert_allclose(1e3 * fine.bse[:2], coarse.bse[:2], rtol=1e-3)
    assert fine.model.loglike(fine.params) == pytest.approx(fine.llf, abs=1e-4)
    drawn = fine.model.simulate(fine.params, seed=0)
    assert 1e-6 < (drawn.y - drawn.x).std() < 1e-4


def test_profile_of_the_scatter_on_arsenate():
    """Outside figure: a separate maximisation of the same likelihood."""
    model = mle.ErrorsInVariables("aes ~ aas", outside("arsenate"), error_sd={"aas": "se.aas", "aes": "se.aes"})
    assert_allclose(model.fit().conf_int(method="profile", names="residual_var"), [[0.00542, 0.28289]], atol=1e-5)


def test_uneven_scatter_on_ferritin():
    """Behaviour: the default jackknife allows for it, and so does not warn."""
    model = mle.ErrorsInVariables("new.lot ~ old.lot", outside("ferritin"), variance_ratio=1)
    with pytest.warns(mle.FitWarning, match="uneven: it changes with old.lot"):
        model.fit(cov="normal")
    assert not model.fit().notes


@pytest.mark.parametrize("way", ["error_var", "error_sd", "replicates", "instrument"])
@pytest.mark.parametrize("spread", [lambda t: np.exp(t.u / 2 - 2), lambda t: 2 * t.w], ids=["rising", "both ends"])
def test_uneven_scatter(way, spread):
    """Behaviour."""
    table = simulated()
    noise = spread(table) * np.random.default_rng(1).normal(size=300)
    with pytest.warns(mle.FitWarning, match="uneven"):
        model_of(way, table.assign(y=table.y + noise, yh=table.yh + noise)).fit()


@pytest.mark.parametrize("way", ["replicates", "unequal replicates"])
def test_replicates_that_differ_in_their_means(way):
    """Behaviour."""
    with pytest.warns(mle.FitWarning, match=r"differ in their means: in the same rows, x2 reads 0\.[45]"):
        model_of(way, simulated().assign(x2=lambda t: t.x2 + 0.5)).fit()


def test_flags_are_checked():
    """Behaviour."""
    fit = corn().fit()
    for call in (lambda: fit.residuals(standardised="no"), lambda: fit.true_values(propagate="no")):
        with pytest.raises(mle.InputError, match="True or False"):
            call()


@pytest.mark.slow
def test_warnings_are_rare_on_data_from_the_model():
    """Behaviour."""
    notes = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)
        for seed, way in enumerate([way for way in WAYS if way != "no intercept"] * 20):
            notes += model_of(way, simulated(100, seed)).fit().notes
    assert sum("uneven" in note or "differ in their means" in note for note in notes) <= 0.02 * 240

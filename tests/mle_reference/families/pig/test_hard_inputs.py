"""Data and starts that break other programs."""

import warnings

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import mle_reference as mle

Model = mle.PoissonInverseGaussian
METHODS = pytest.mark.parametrize("method", ["newton", "em", "bfgs"])


def test_units_origins_and_row_order(counts):
    """Identity."""
    data = counts()
    plain = Model("a + b ~ x + z", data).fit()
    moved = data.assign(x=data.x * 1e6, z=data.z + 2020).sample(frac=1, random_state=1)
    fit = Model("a + b ~ x + z", moved.set_axis([7] * len(data))).fit()
    assert fit.llf == pytest.approx(plain.llf, abs=1e-8) and not fit.notes
    assert (fit.params["a[x]"] * 1e6, fit.bse["b[z]"]) == pytest.approx((plain.params["a[x]"], plain.bse["b[z]"]))
    assert fit.predict().to_numpy() == pytest.approx(plain.predict().loc[moved.index].to_numpy())


def test_one_row_mask(counts):
    """Identity."""
    data = counts().astype(dict.fromkeys("abw", "Float64"))
    data.loc[0, ["a", "b"]] = data.loc[1, "x"] = data.loc[2, "w"] = data.loc[3, "exposure"] = np.nan
    formula = "a + b ~ x + offset(log(exposure))"
    fit = Model(formula, data, weights="w").fit()
    assert fit.llf == pytest.approx(Model(formula, data[4:], weights="w").fit().llf)
    assert "Dropped 4 of 200 rows" in fit.summary()


def test_aliased_columns_are_set_aside(counts):
    """Behaviour, also for a column that is aliased only in the rows that have one of the counts."""
    data = counts().assign(twice=lambda d: 2 * d.x, one=1)
    with pytest.warns(mle.FitWarning, match="Set aside twice and one"):
        fit = Model("a + b ~ x + twice + one", data).fit()
    assert fit.llf == pytest.approx(Model("a + b ~ x", data).fit().llf)
    with pytest.warns(mle.FitWarning, match=r"Set aside a\[g\[T.r\]\]"):
        fit = Model("a + b ~ g", data.assign(a=data.a.mask(data.g == "r"))).fit()
    assert fit.converged and "b[g[T.r]]" in fit.params and np.isfinite(fit.bse).all()
    with pytest.warns(mle.FitWarning, match=r"say nothing of a\[g\[T.r\]\]"):
        fit.predict(data)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("a", -1, "'a'.* -1 in row 4"),
        ("a", 2.5, "'a'.* 2.5 in row 4"),
        ("a", np.inf, "'a' is infinite in row 4"),
        ("a", 1e13, "limit.* row 4"),
        ("exposure", 0, "exposure.* row 4"),
    ],
)
def test_bad_values_are_named_with_their_rows(counts, column, value, message):
    """Behaviour. The other counts are floats such as 3.0."""
    data = counts().astype({"a": float})
    data.loc[4, column] = value
    with pytest.raises(mle.InputError, match=message):
        Model("a ~ x + offset(log(exposure))", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + none ~ x", "'none' is 0 in all"),
        ("a + absent ~ x", "'absent' is missing in every row"),
        (["a ~ x", "a ~ z"], "two formulas"),
        (["a ~ x", "b ~ a"], "is a response"),
        ([], "empty"),
        ("log(a) ~ x", "must be a column"),
        ("a ~ exposur", "Did you mean 'exposure'"),
        (["a ~ (1 | g)", "b ~ x"], "needs the same random terms"),
        ("g ~ x", "must hold numbers"),
        ("a + b + c ~ C(id)", "limit is 2,000"),
    ],
)
def test_bad_models_are_refused(counts, formula, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        Model(formula, counts(700).assign(none=0, absent=np.nan, id=range(700)))


def test_bad_options_are_refused(hiv):
    """Behaviour."""
    for options in ({"method": "newtn"}, {"cov": "hc0"}, {"tol": 0}, {"start": {"tau": -1}}, {"start": {"rho": 1}}):
        with pytest.raises(mle.InputError):
            hiv.model.fit(**options)


@METHODS
def test_a_level_with_only_zeros(counts, method):
    """Identity: the other estimates are those of the fit without the separated counts."""
    data = counts()
    data.loc[data.g == "r", "a"] = 0
    with pytest.warns(mle.FitWarning, match="a is always 0 where g is r"):
        fit = Model("a + b ~ x + g", data).fit(method)
    assert dict(fit.status) == {"a[g[T.r]]": "unbounded"} and not fit.converged and fit.details["supremum"]
    with pytest.warns(mle.FitWarning, match="Set aside"):
        without = Model("a + b ~ x + g", data.assign(a=data.a.mask(data.g == "r"))).fit()
    pd.testing.assert_frame_equal(fit.table().drop(index="a[g[T.r]]", columns="status"), without.table(), atol=1e-5)
    assert fit.llf == pytest.approx(fit.model.loglike(fit.params), abs=1e-8)
    assert fit.compare()["llf"].to_numpy() == pytest.approx(without.compare()["llf"].to_numpy())


def test_a_reference_level_with_only_zeros(counts):
    """Behaviour."""
    data = counts()
    data.loc[data.g == "p", ["a", "b"]] = 0
    with pytest.warns(mle.FitWarning, match="Separation"):
        fit = Model("a + b ~ x + g", data).fit()
    assert list(fit.bse.index[np.isfinite(fit.bse)]) == ["a[x]", "b[x]", "tau"]
    assert np.isfinite(fit.conf_int(method="profile", names=["a[x]", "tau"])).all(axis=None)
    assert "unbounded" in str(fit.analysis())


@METHODS
def test_underdispersed_counts(method):
    """Outside figure: statsmodels' Poisson fit."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=150), "y": rng.binomial(8, 0.6, 150)})
    fit, poisson = Model("y ~ x", data).fit(method), smf.poisson("y ~ x", data).fit(disp=0)
    assert fit.converged and fit.params["tau"] == 0 and dict(fit.status) == {"tau": "boundary"}
    assert len(fit.notes) == 1 and "boundary" in fit.notes[0]
    assert fit.table().iloc[:2, :2].to_numpy() == pytest.approx(
        np.column_stack([poisson.params, poisson.bse]), abs=1e-7
    )
    assert fit.compare()["llf"].to_numpy() == pytest.approx(poisson.llf)
    low, high = fit.conf_int(method="profile", names="tau").iloc[0]
    assert low == 0 < high < 0.1 and fit.analysis().tau_test.pvalue == 1


def test_negatively_correlated_counts(counts):
    """Behaviour, on the boundary and off it."""
    a = np.random.default_rng(0).binomial(10, 0.4, 200)
    fit = Model("a + b ~ 1", {"a": a, "b": 10 - a}).fit()
    assert fit.params["tau"] == 0 and "cannot give negative dependence" in fit.notes[-1]
    data = counts(scale=10)
    with pytest.warns(mle.FitWarning, match="cannot give negative dependence"):
        Model("a + b ~ 1", data.assign(a=data.a * (data.z > 0), b=data.b * (data.z < 0))).fit()


def test_a_tail_too_heavy_for_a_mean():
    """Behaviour."""
    with pytest.warns(mle.FitWarning) as caught:
        fit = Model("y ~ 0 + x", {"y": [0, 1, 0], "x": [1, 30, 0.5]}).fit(start=[2, 1e26])
    assert not fit.converged and any("too heavy" in str(warning.message) for warning in caught)


def test_zero_can_be_a_false_maximum():
    """Behaviour: one row of great exposure makes the Poisson a local maximum."""
    data = {"y": [1000, 0, 0, 0, 0, 0, 30, 0, 25], "t": [1000, *[7] * 8]}
    fit = Model("y ~ offset(log(t))", data).fit(start={"tau": 0})
    assert fit.params["tau"] > 1 and fit.llf > fit.details["poisson_llf"] + 10


@METHODS
@pytest.mark.parametrize("seed", range(4))
def test_few_rows_and_few_events(method, seed):
    """Behaviour: twelve rows with exposures from 1 to 500, and counts that are nearly all zero."""
    rng = np.random.default_rng(seed)
    t = np.geomspace(1, 500, 12)
    few = pd.DataFrame({"t": t, "x": rng.normal(size=12)}).assign(y=rng.poisson(0.3 * t * rng.wald(1, 2, 12)))
    rare = pd.DataFrame({"t": 1, "x": rng.normal(size=300), "y": np.r_[1, 1 + 9 * seed, 2, np.zeros(297)]})
    for data in (few, rare):
        for terms in ("x", "1"):
            model = Model(f"y ~ {terms} + offset(log(t))", data)
            fit = model.fit(method)
            assert fit.converged and fit.llf == pytest.approx(model.fit().llf, abs=1e-6)


@METHODS
@pytest.mark.parametrize("start", [{"tau": 0}, {"tau": 10**6}, [0] * 13, [3] * 13, [-40] * 12 + [1], [900] * 13])
def test_any_start_gives_the_same_fit(hiv, start, method):
    """Identity, with NumPy set to raise."""
    with np.errstate(all="raise"):
        fit = hiv.model.fit(method, start=start)
    assert fit.converged and ((fit.params - hiv.params) / hiv.bse).abs().max() < 1e-3


def test_the_analysis_runs_with_numpy_set_to_raise(counts):
    """Behaviour."""
    with np.errstate(all="raise"):
        fit = Model("a + b ~ x", counts(scale=500)).fit(cov="robust")
        assert str(fit.analysis()) and len(fit.compare()) and len(fit.model.simulate(fit.params, 0))


@pytest.mark.parametrize(("scale", "tau"), [(1e5, 0.5), (3e8, 0.25), (3e8, 1e-8), (1e8, 20), (1e10, 0.5)])
def test_large_counts(counts, scale, tau):
    """Behaviour: the deviance of the truth has the mean of χ² on 5 df, within four Monte Carlo errors."""
    fits = [Model("a + b ~ x", counts(scale=scale, tau=tau, seed=seed)).fit() for seed in range(25)]
    truth = [np.log(scale), 0.4, np.log(scale) + 0.3, -0.3, tau]
    deviances = np.array([2 * (fit.llf - fit.model.loglike(truth)) for fit in fits])
    assert all(fit.converged and np.isfinite(fit.bse).all() for fit in fits)
    assert deviances.min() > 0 and abs(deviances.mean() - 5) < 4 * np.sqrt(10 / 25)
    for method in ("em", "bfgs"):
        assert fits[0].model.fit(method).llf == pytest.approx(fits[0].llf, abs=1e-6)


@pytest.mark.parametrize("eta", [-2_000, -40, 40])
def test_extreme_predictors_are_not_clipped(exact, eta):
    """Outside figure: mpmath, also where the mean itself is too small for a double."""
    for ys in ([3, 1], [70, 2]):
        for other in (eta + 1, 0):
            model = Model("a + b ~ 1", [dict(zip("ab", ys, strict=True))])
            expected = float(exact(ys, [mp.exp(eta), mp.exp(other)], 0.5))
            assert model.loglike([eta, other, 0.5]) == pytest.approx(expected, rel=1e-12)


def test_standard_errors_of_large_counts(counts):
    """Identity: so large a total is inverse Gaussian itself, whose estimates and their errors have a closed form."""
    data = counts(scale=4e8, tau=0.25).assign(b=lambda d: d.a // 3)
    fit, total = Model("a + b ~ 1", data).fit(), data.a + data.b
    tau = (total.mean() / total).mean() - 1
    assert fit.params.to_numpy() == pytest.approx([np.log(data.a.mean()), np.log(data.b.mean()), tau], rel=1e-7)
    assert fit.bse.to_numpy() == pytest.approx(np.sqrt([tau, tau, 2 * tau**2 + tau**3]) / np.sqrt(200), rel=1e-5)


_COUNT = st.sampled_from([0, 0, 0, 1, 1, 2, 5, 60, 10**6, None])
_ROW = st.tuples(_COUNT, _COUNT, st.sampled_from([-2, 0, 0.5, 1, 30]), st.sampled_from("pq"))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(_ROW, min_size=1, max_size=9), st.sampled_from(["a ~ x", "a + b ~ g", "a + b ~ x + g", "a ~ 0 + x"]))
@pytest.mark.slow
def test_any_small_table_fits_or_is_refused(rows, formula):
    """Behaviour."""
    data = pd.DataFrame(rows, columns=[*"abxg"]).astype({"a": float, "b": float})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)
        try:
            fit = Model(formula, data).fit()
        except mle.InputError:
            return
        assert fit.converged or fit.details.get("supremum")
        assert fit.llf == pytest.approx(fit.model.loglike(fit.params), rel=1e-6, abs=1e-6)
        assert fit.llf >= fit.details["poisson_llf"] - 1e-6
        assert str(fit.analysis()) and len(fit.compare())


def _profile_maximum(model):
    """The highest point on a grid of τ, with the one coefficient searched by SciPy."""
    grid = np.geomspace(1e-4, 1e5, 40)
    return max(-minimize_scalar(lambda b, tau=tau: -model.loglike([b, tau]), (-1, 1)).fun for tau in grid)


@pytest.mark.parametrize(("large", "small"), [(2, 4), (6, 12), (40, 160)])
def test_the_higher_of_two_maxima_is_found(large, small):
    """Outside figure: a profile over τ. Rows of great exposure ask for a τ near 0, and the others for a large one."""
    rng = np.random.default_rng(3)
    t = np.repeat([1e4, 3.0], [large, small])
    data = {"t": t, "y": rng.poisson(t * rng.wald(1, np.where(t > 5, 500, 0.2)))}
    model = Model("y ~ offset(log(t))", data)
    best = _profile_maximum(model)
    for start in (None, {"tau": 1e-3}, {"tau": 5}):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mle.FitWarning)
            assert model.fit(start=start).llf >= best - 1e-6


@pytest.mark.parametrize("longest", [12, 35, 500, 1e5])
def test_an_offset_without_its_log_is_named(longest):
    """Behaviour, whether or not the search converges. A logarithm under any name draws no warning."""
    rng = np.random.default_rng(0)
    t = rng.uniform(1, longest, 100)
    data = {"t": t, "x": rng.normal(size=100), "y": rng.poisson(t * rng.wald(1, 4, 100)), "o": np.log(t)}
    with pytest.warns(mle.FitWarning) as caught:
        Model("y ~ x + offset(t)", data).fit()
    assert "write offset(log(t))" in str(caught[0].message)
    assert not any("maxiter" in str(warning.message) for warning in caught)
    assert not Model("y ~ x + offset(o)", data).fit().notes

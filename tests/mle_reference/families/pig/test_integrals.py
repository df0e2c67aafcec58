"""Own factors and random effects against plain numerical integrals, and what follows from those fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import mle_reference as mle
from mle_reference.numerics.optimise import jacobian

Model, law = mle.PoissonInverseGaussian, mle.poisson_invgauss
pytestmark = pytest.mark.filterwarnings("ignore:.*do not share one factor")


def log_integral(log_integrand, reach):
    """The trapezoid rule on 4,001 points, over the range that two coarser passes find to matter."""
    w = np.linspace(-reach, reach, 4_001)
    for _ in range(2):
        heights = log_integrand(w)
        inside = np.flatnonzero(heights > heights.max() - 45)
        w = np.linspace(w[max(inside[0] - 1, 0)], w[min(inside[-1] + 1, 4_000)], 4_001)
    return special.logsumexp(log_integrand(w)) + np.log((w[-1] - w[0]) / 4_000)


@pytest.mark.parametrize("tau", [1e-9, 1e-4, 0.5, 30])
@pytest.mark.parametrize("own", [(0, 0), (1e-9, 1e-5), (0, 2), (0.3, 40)])
def test_own_factors_against_a_plain_integral(tau, own):
    """Outside figure: SciPy's inverse Gaussian density, on a fine grid."""
    for counts, means in [
        ((0, 0), (1, 9)),
        ((3, 41), (2, 5)),
        ((100_000, 7), (99_000, 3)),
        ((100_000, 90_000), (1e5, 9e4)),
    ]:

        def integrand(w, counts=counts, means=means):
            given = sum(law.logpmf(y, mean * np.exp(w), t) for y, mean, t in zip(counts, means, own, strict=True))
            return given + stats.invgauss.logpdf(np.exp(w), tau, scale=1 / tau) + w

        model = Model("a + b ~ 1", [{"a": 1, "b": 1}], own_dispersion=True)
        arrays = model.spec.arrays
        arrays.counts[0] = counts  # a column of zeros alone would be refused
        found = model.loglike([*np.log(means), *own, tau])
        assert found == pytest.approx(log_integral(integrand, min(12, 300 * np.sqrt(tau))), abs=1e-8)


def test_own_factors_contain_both_models(varied):
    """Identity: both boundaries are reached exactly, also with missing counts."""
    data = varied().assign(b=lambda d: d.b.mask(d.z > 1))
    model, shared = Model("a + b ~ x", data, own_dispersion=True), Model("a + b ~ x", data).fit()
    assert model.loglike({**shared.params, "tau[a]": 0, "tau[b]": 0}) == pytest.approx(shared.llf, abs=1e-8)
    a, b = (Model(f"{name} ~ x", data).fit() for name in "ab")
    apart = {**a.params, **b.params, "tau[a]": a.params["tau"], "tau[b]": b.params["tau"], "tau": 0}
    assert model.loglike(apart) == pytest.approx(a.llf + b.llf, abs=1e-8)
    separate = Model("a + b ~ x", data, own_dispersion=True, tau=0).fit()
    assert separate.llf == pytest.approx(a.llf + b.llf, abs=1e-8)
    fit = model.fit()
    tests = fit.test_factors()
    for name, smaller in (("one shared factor", shared), ("separate fits", separate)):
        test = mle.lr_test(smaller, fit)
        assert tuple(tests.loc[name]) == pytest.approx((test.statistic, test.df, test.pvalue), rel=1e-5)
    assert tests.loc["separate fits", "p"] == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-5)
    assert shared.compare().loc["Poisson-inverse-Gaussian with own dispersion", "llf"] == pytest.approx(fit.llf)


@pytest.mark.parametrize("seed", range(6))
def test_own_factors_never_fit_worse(counts, seed):
    """Behaviour, in small samples of one factor and of unrelated counts, which end on the boundaries."""
    data = counts(40, scale=[2, 1e5][seed % 2], tau=[0.6, 0.6, 1e-6][seed % 3], seed=seed)
    for table in (data, data.assign(b=data.b.to_numpy()[np.argsort(np.argsort(data.a))[::-1]])):
        fit = Model("a + b ~ x", table, own_dispersion=True).fit()
        assert fit.converged and fit.llf >= fit.compare().filter(like="inverse", axis=0)["llf"].max() - 1e-6
        assert all(fit.params[name] == 0 and np.isnan(fit.bse[name]) for name in fit.status)


def test_the_mixture_for_own_factors(counts):
    """Identity: for two variances, the weight of 2 df is ¼ + arcsin(ρ)/2π, and their estimates are opposed."""
    data = counts(2_000)
    shared, own = (Model("a + b ~ x", data, own_dispersion=flag).spec for flag in (False, True))
    fit = Model("a + b ~ x", data).fit()
    point = np.r_[fit.params.iloc[:-1], 2e-6, 2e-6, fit.params["tau"]]
    scores = jacobian(lambda params: own.pointwise("row").function(params, {}), point, 1e-6)
    spread = np.linalg.inv(scores.T @ scores)[4:6, 4:6]
    both = 0.25 + np.arcsin(spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1])) / (2 * np.pi)
    assert both < 0.2 and own.boundary(shared).weights == pytest.approx((0.5 - both, 0.5, both), abs=0.005)


def test_implied_correlations_and_conditional_means(variant_fit):
    """Identity."""
    fit = variant_fit("own")
    means, (own_a, own_b, tau) = fit.predict(), fit.params.iloc[-3:]
    variances = means + (tau + np.array([own_a, own_b]) * (1 + tau)) * means**2
    expected = tau * means.a * means.b / np.sqrt(variances.a * variances.b)
    assert fit.correlations().loc["a, b", "estimate"] == pytest.approx(expected.mean())
    rows = pd.DataFrame({"x": 0.0, "a": 9, "b": np.arange(600)})
    joint = np.exp(
        fit.model.with_data(rows.assign(x=rows.b * 1e-14)).spec.pointwise("row").function(fit.params.values, {})
    )
    given = fit.predict(rows[:1].drop(columns="b"), kind="conditional")
    assert given.b[0] == pytest.approx(rows.b @ joint / joint.sum())


@pytest.mark.parametrize("scale", [2, 1e5])
@pytest.mark.parametrize("tau", [0, 1e-9, 1e-4, 0.5])
def test_random_effects_against_a_plain_integral(scale, tau):
    """Outside figure: a fine grid for each cluster."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"k": np.repeat(range(6), 4), "x": rng.normal(size=24)})
    means = scale * np.exp(0.3 * data.x)
    data["y"] = law.rvs(means * np.exp(rng.normal(size=6))[data.k], tau, random_state=rng)
    expected = 0
    for _, rows in data.assign(mean=means).groupby("k"):
        y, mean = rows.y.to_numpy()[:, None], rows["mean"].to_numpy()[:, None]
        expected += log_integral(
            lambda b, y=y, mean=mean: law.logpmf(y, mean * np.exp(b), tau).sum(axis=0) + stats.norm.logpdf(b, 0, 0.8), 8
        )
    model = Model("y ~ x + (1 | k)", data)
    assert model.loglike([np.log(scale), 0.3, tau, 0.8], nodes=61) == pytest.approx(expected, abs=1e-7)
    assert model.loglike([np.log(scale), 0.3, tau, 0.8]) == pytest.approx(expected, abs=1e-4)
    fit, poisson = model.fit(), Model("y ~ x + (1 | k)", data, tau=0).fit()
    assert fit.converged and poisson.converged and fit.llf >= max(expected, poisson.llf) - 1e-4
    assert poisson.model.loglike(poisson.params) == pytest.approx(model.loglike({**poisson.params, "tau": 0}), abs=1e-6)


@pytest.mark.parametrize("name", ["mixed", "mixed dispersion", "nested Poisson", "crossed"])
def test_the_gradient_of_laplace(variant_fit, name):
    """Numerical derivative. It needs the rows' third derivatives."""
    fit = variant_fit(name)
    problem = fit.spec.problem()
    x = problem.coordinates(fit.params.to_numpy()) + 0.05
    expected = jacobian(lambda point: np.array(problem.integral(point, 1).value), x)
    assert problem.integral(x, 1).gradient == pytest.approx(expected, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", ["own", "dispersion", "inflation", "hurdle"])
def test_the_derivatives_away_from_the_maximum(variant_fit, name):
    """Numerical derivative."""
    fit = variant_fit(name)
    likelihood = fit.spec.likelihood(fit.estimate)
    x = likelihood.coordinates(fit.params.to_numpy()) - 0.3
    at = likelihood.evaluate(x)
    assert at.gradient == pytest.approx(jacobian(lambda point: np.array(likelihood.evaluate(point).value), x), rel=1e-6)
    assert at.hessian == pytest.approx(jacobian(lambda point: likelihood.evaluate(point).gradient, x), abs=1e-5)


def test_the_clusters_effects_and_predictions(variant_fit):
    """Outside figure for one cluster's conditional mean, and identities for the three kinds of prediction."""
    fit = variant_fit("mixed dispersion")
    rows, sd = fit.model.data.query("k == 3"), fit.params["sd[Intercept|k]"]
    typical, tau = (fit.predict(rows, kind=kind, effects="typical").to_numpy() for kind in ("mean", "dispersion"))
    b = np.linspace(-4, 4, 801)
    weights = special.softmax(law.logpmf(rows[["m"]], typical * np.exp(b), tau).sum(axis=0) - b**2 / (2 * sd**2))
    effect = fit.random_effects().loc[3, ("estimate", "Intercept")]
    assert effect == pytest.approx(weights @ b, abs=1e-4) and fit.random_covariance().iloc[0, 0] == pytest.approx(sd**2)
    assert fit.predict(rows).to_numpy() == pytest.approx(typical * np.exp(effect))
    for population in (fit.predict(rows.assign(k=99)), fit.predict(rows, kind="population")):
        assert population.to_numpy() == pytest.approx(typical * np.exp(sd**2 / 2))


def test_a_population_tail_for_large_poisson_counts():
    """Outside figure: the count is then all but lognormal."""
    data = {"k": np.arange(40) // 2, "y": np.rint(1e5 * np.exp(np.random.default_rng(0).normal(size=20))).repeat(2)}
    fit = Model("y ~ (1 | k)", data, tau=0).fit()
    found = fit.predict({"k": [-1]}, kind="exceedance", count=200_000).iloc[0, 0]
    assert found == pytest.approx(stats.norm.sf(np.log(2e5), *fit.params), abs=1e-4)


def test_boundaries_of_mixed_models(counts):
    """Identity: with no clusters' variance it is the plain fit, and the test of that has half a χ²."""
    data = counts(120, seed=2).assign(k=np.arange(120) % 4)
    data["a"] = data.a[data.index // 4].to_numpy()  # every cluster has the same counts
    plain, mixed = Model("a ~ 1", data).fit(), Model("a ~ (1 | k)", data).fit()
    assert dict(mixed.status) == {"sd[Intercept|k]": "boundary"} and mixed.llf == pytest.approx(plain.llf)
    assert "0 and 1 df" in mle.lr_test(plain, mixed).distribution
    level = Model("a ~ (1 | k)", data.assign(a=3 * data.k + data.index // 60 + 1))
    fit = level.fit()
    assert dict(fit.status) == {"tau": "boundary"} and fit.converged
    high = fit.conf_int(method="profile", names="tau").iloc[0, 1]
    best = optimize.minimize(lambda p: -level.loglike([p[0], high, abs(p[1])]), fit.params.iloc[[0, 2]])
    assert 2 * (fit.llf + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-2)

"""A linear variance, offsets for the zeros, several counts in clusters, and what follows from a mixed fit of counts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import table

import mle_reference as mle
from mle_reference.counts.spec import fitted_law

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
NB, PIG = mle.NegativeBinomial, mle.PoissonInverseGaussian
Z, W = np.polynomial.hermite_e.hermegauss(60)
W = W / W.sum()


@cache
def visits():
    """Simulated: two counts in 12 clusters, and a third with extra zeros that fall with the exposure t."""
    rng, n = np.random.default_rng(33), 96
    g, x, t = np.arange(n) // 8, rng.normal(size=n), rng.uniform(0.5, 3, n)
    rate = rng.gamma(3, 1 / 3, n) * np.exp(0.8 + 0.4 * x + rng.normal(0, 0.6, 12)[g])
    a, b = rng.poisson(rate * rng.gamma(4, 1 / 4, (2, n)) * [[1], [2]])
    columns = {"g": g, "h": np.arange(n) % 6, "x": x, "t": t, "arm": np.array(["c", "d"])[np.arange(n) % 2]}
    return pd.DataFrame(columns | {"a": a, "b": b, "z": a * (rng.random(n) > 0.3 / t)})


def nbinom(y, mean, tau):
    return stats.nbinom.pmf(y, 1 / tau, 1 / (1 + tau * mean))


@pytest.mark.parametrize("tau", [1e-3, 0.7, 40.0])
def test_the_linear_variance_against_scipy(tau):
    """Outside figure, from a mean of e^−40 to counts of a million."""
    y, eta = np.array([0, 0, 3, 1, 50, 10**6]), np.array([-40, 2, -40, 0.3, 3, 13.8])
    model = NB("y ~ 1 + offset(log(e))", {"y": y, "e": np.exp(eta)}, variance="linear")
    size = np.exp(eta) / tau
    rising = [np.log(r + np.arange(k)).sum() - special.gammaln(k + 1) for k, r in zip(y, size, strict=True)]
    expected = np.sum(rising + y * np.log(tau) - (y + size) * np.log1p(tau))
    assert model.loglike([0, tau]) == pytest.approx(expected, rel=1e-9)
    assert NB("y ~ 1", {"y": y[:5]}, variance="linear").loglike([1, tau]) == pytest.approx(
        stats.nbinom.logpmf(y[:5], np.e / tau, 1 / (1 + tau)).sum()
    )


@pytest.mark.parametrize("family", [NB, PIG])
def test_a_linear_variance_is_a_dispersion_that_falls_with_the_mean(family):
    """Identity: with one mean for each arm, log τ/μ is a term for the arm and an offset."""
    linear = family("a ~ arm + offset(log(t))", visits(), variance="linear", dispersion="arm").fit()
    quadratic = family("a ~ arm + offset(log(t))", visits(), dispersion="arm + offset(-log(t))").fit()
    assert linear.llf == pytest.approx(quadratic.llf, abs=1e-7)
    for kind, more in [("variance", {}), ("exceedance", {"count": 2}), ("conditional", {})]:
        one, other = (fit.predict(visits()[:4], kind=kind, interval=True, **more) for fit in (linear, quadratic))
        assert one[["estimate", "se"]].to_numpy() == pytest.approx(other[["estimate", "se"]].to_numpy(), rel=1e-3)
    with pytest.raises(mle.InputError, match="only one has a linear variance"):
        mle.lr_test(family("a ~ 1 + offset(log(t))", visits()).fit(), linear)


def test_offsets_in_all_three_parts_and_the_means_of_the_zeros():
    """Outside figures: glmmTMB 1.1.5."""
    sides = {"inflation": "food + offset(-log(brood))", "dispersion": "food", "variance": "linear"}
    fit = NB("calls ~ food + offset(log(brood)) + (1 | nest)", table("owls"), **sides).fit(nodes=1)
    assert fit.llf == pytest.approx(-1663.828844, abs=1e-5)
    assert fit.params.iloc[:6].tolist() == pytest.approx(
        [0.76755, -0.35583, 1.05746, 0.7855, -0.66418, 1.16572], abs=2e-4
    )
    means = fit.means("food", scale="zero", at={"brood": 2})["estimate"]
    assert means.tolist() == pytest.approx(special.expit(np.array([-0.66418, 0.50154]) - np.log(2)), abs=1e-4)


def test_a_hurdle_with_an_offset_is_a_logistic_regression(tmp_path):
    """Identity, which holds for the zeros' means and effects, after saving, and in a bootstrap's replicates."""
    NB("z ~ x", visits(), hurdle="arm + x + offset(-log(t))").fit().save(tmp_path / "fit.json")
    fit = mle.load(tmp_path / "fit.json")
    zeros = mle.Binomial("none ~ arm + x + offset(-log(t))", visits().assign(none=lambda d: d.z == 0)).fit()
    assert fit.params.filter(like="zero").to_numpy() == pytest.approx(zeros.params.to_numpy(), abs=1e-5)
    for method in ("means", "pairwise", "marginal_effects"):
        ours, expected = getattr(fit, method)("arm", scale="zero"), getattr(zeros, method)("arm")
        assert ours[["estimate", "se"]].to_numpy() == pytest.approx(expected[["estimate", "se"]].to_numpy(), abs=1e-5)
    one, other = (
        mle.bootstrap(each, 3, method="rows", seed=1, workers=1, progress=False).draws for each in (fit, zeros)
    )
    assert one.filter(like="zero").to_numpy() == pytest.approx(other.to_numpy(), abs=1e-4)
    with pytest.raises(mle.InputError, match="not nested"):
        mle.lr_test(NB("z ~ x", visits(), hurdle="x").fit(), fit)
    with pytest.raises(mle.InputError, match="needs counts with inflation= or hurdle="):
        NB("z ~ arm", visits()).fit().means("arm", scale="zero")


def test_the_zeros_means_need_no_coefficient_of_the_count():
    """Identity: in one arm the count has no estimate, as it is never positive in that arm's last level."""
    data = visits().assign(z=lambda d: d.z * (d.h < 5))
    fit = NB("z ~ C(h)", data, hurdle="arm").fit()
    assert fit.means("arm", scale="zero")["estimate"].tolist() == pytest.approx((data.z == 0).groupby(data.arm).mean())


@pytest.mark.parametrize("random", ["(1 + x | g)", "(1 | g) + (1 | h)"])
def test_poisson_counts_that_share_effects_are_one_long_count(random):
    """Identity, with some counts missing."""
    wide = visits().assign(b=lambda d: d.b.where(d.index % 7 > 0))
    long = wide.melt(["g", "h", "x"], ["a", "b"], "which", "y").dropna()
    fit = PIG([f"a ~ x + {random}", f"b ~ x + {random}"], wide, tau=0).fit(nodes=1)
    expected = PIG(f"y ~ 0 + which + which:x + {random}", long, tau=0).fit(nodes=1)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-6)
    assert np.sort(fit.bse) == pytest.approx(np.sort(expected.bse), rel=1e-3)


@pytest.mark.parametrize("own", [False, True])
def test_gamma_factors_within_clusters(own):
    """Identity with plain sums over the shared factor and the effect: the likelihood, and each count's distribution."""
    data, tau, taus, sd = visits()[:24], 0.5, np.array([0.3, 0.6]), 0.7
    model, params = NB("a + b ~ 1 + (1 | g)", data, own_dispersion=own), np.array([0.6, 1.4, *taus[: 2 * own], tau, sd])
    v = np.exp(np.linspace(-14, 3.5, 120))
    chances = v * stats.gamma.pdf(v, 1 / tau, scale=tau)
    means = np.exp(params[:2] + sd * Z[:, None, None]) * v[:, None]  # (effects, factors, counts)
    y, chances = data[["a", "b"]].to_numpy()[:, None, None], chances / chances.sum()
    cells = nbinom(y, means, taus) if own else stats.poisson.pmf(y, means)
    rows = cells.prod(axis=-1) @ chances
    assert model.loglike(params, nodes=25) == pytest.approx(
        np.log(rows.reshape(3, 8, -1).prod(axis=1) @ W).sum(), abs=1e-5
    )
    law = fitted_law(model.spec, params)
    assert np.exp(law.log_mass(y[:, 0, 0])) == pytest.approx(np.einsum("izvj,z,v->ij", cells, W, chances), rel=1e-4)
    drawn = law.take(np.zeros(200_000, int)).draw(np.random.default_rng(0))
    assert drawn.var(axis=0) == pytest.approx(law.variance()[0], rel=0.06)
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(law.correlations()[0, 0], abs=0.02)


@pytest.mark.parametrize("options", [{"tau": 0}, {"variance": "linear", "inflation": "x"}, {"hurdle": "1"}], ids=str)
def test_the_intraclass_correlation(options):
    """Identity with plain sums over the fit's own predictions for a typical cluster, moved by an offset."""
    data = visits().assign(t=1.0, k=lambda d: d.index // 4)
    fit = NB("z ~ x + offset(log(t)) + (1 | g/k)", data, **options).fit()
    params = fit.params.mask(
        fit.params.index.str.startswith("sd["), [0] * (len(fit.params) - 2) + [0.5, 0.3]
    ).to_numpy()
    nodes, weights = Z[10:50], W[10:50]
    shifts = np.add.outer(0.5 * nodes, 0.3 * nodes).ravel()
    grid = pd.DataFrame({"x": data.x.repeat(len(shifts)), "t": np.tile(np.exp(shifts), len(data))})
    mean, variance = (
        fit.spec.predictor(grid, kind, effects="typical").function(params).reshape(len(data), 40, 40)
        for kind in ("mean", "variance")
    )
    square = (mean @ weights @ weights) ** 2
    total = (variance + mean**2) @ weights @ weights - square
    between = [(mean @ weights) ** 2 @ weights - square, mean**2 @ weights @ weights - square]
    assert fit.spec.intraclass().function(params) == pytest.approx(np.mean(between / total, axis=1), rel=1e-5)


def test_the_intraclass_correlation_has_an_interval_for_each_count():
    """Behaviour."""
    icc = NB("a + b ~ x + (1 | g)", visits()).fit().icc()
    assert icc.index.tolist() == [("g", "a"), ("g", "b")]
    assert (np.diff(icc[["lower", "estimate", "upper"]]) > 0).all() and icc["upper"].max() < 1
    with pytest.raises(mle.InputError, match="random intercept"):
        NB("a ~ x", visits()).fit().icc()


@pytest.mark.parametrize("count", ["z", "a"])
def test_a_weak_inflation_has_its_profile_interval(count):
    """Identity, with the logit held by ``loglike``. The count a has no extra zeros."""
    model = NB(f"{count} ~ x", visits(), inflation="1")
    fit = model.fit()

    def deviance(logit):
        best = optimize.minimize(lambda p: -model.loglike([*p[:2], p[2] ** 2, logit]), [1, 0.4, 0.7])
        return 2 * (fit.llf + best.fun)

    row = fit.table().loc["zero[Intercept]"]
    assert row["lower"] == -np.inf and deviance(-30) < 3.84 and deviance(row["upper"]) == pytest.approx(3.841, abs=0.01)
    assert fit.means("x", at={"x": 0}, scale="zero")["upper"].item() == pytest.approx(special.expit(row["upper"]))
    assert fit.status or row["p"] == pytest.approx(stats.chi2.sf(deviance(0), 1), rel=0.01)
    default, plain = (fit.conf_int(names="tau", method=method).iloc[0] for method in ("default", "profile"))
    assert default["lower"] <= plain["lower"] + 1e-3 and default["upper"] >= plain["upper"] - 1e-3


def test_pearson_residuals():
    """Outside figure: glmmTMB's, which are given the effects' modes where ours are given their means."""
    fit = NB("count ~ mined + (1 | site)", table("salamanders"), variance="linear").fit(nodes=1)
    assert fit.llf == pytest.approx(-862.3017874, abs=1e-5)
    assert fit.pearson_residuals()["count"][:3].tolist() == pytest.approx([-0.30478, -0.478, -0.22592], rel=0.02)


@pytest.mark.parametrize("effects", ["auto", "population"])
def test_pearson_residuals_allow_for_the_zeros(effects):
    """Identity with the predictions."""
    fit = NB("z ~ x + (1 | g)", visits(), inflation="1").fit()
    mean, variance = (fit.predict(kind=kind, effects=effects)["z"] for kind in ("mean", "variance"))
    assert fit.pearson_residuals(effects=effects)["z"].tolist() == pytest.approx((visits().z - mean) / variance**0.5)


def test_the_comparison_ranks_whole_fits_to_the_same_rows():
    """Identity with fits made one by one. The zeros' factor has a missing value, and a reference level of its own."""
    data = visits().assign(arm=lambda d: d.arm.where(d.index != 3))
    fit = NB("z ~ x", data, inflation="arm", reference={"arm": "d"}).fit()
    ranked = fit.compare()
    assert (
        len(ranked) == 12 and ranked["aic"].round(4).is_monotonic_increasing and list(ranked.fits) == list(ranked.index)
    )
    assert ranked.fits["zero-inflated negative binomial"] is fit and {each.nobs for each in ranked.fits.values()} == {
        95
    }
    assert ranked["aic"].tolist() == [each.aic for each in ranked.fits.values()]
    rival = NB("z ~ x", data, hurdle="arm", variance="linear", reference={"arm": "d"}).fit()
    pd.testing.assert_frame_equal(ranked.fits["hurdle negative binomial with linear variance"].table(), rival.table())
    assert ranked.loc["Poisson", "llf"] == pytest.approx(PIG("z ~ x", data.drop(3), tau=0).fit().llf)
    assert len(NB("z ~ x", data, error_var={"x": 0.1}).fit().compare().filter(like="inflated", axis=0)) == 4


def test_the_comparison_of_more_counts_than_one_variant_takes():
    """Identity: the independent counts are then fitted one by one."""
    data = pd.DataFrame(np.random.default_rng(0).negative_binomial(2, 0.4, (20, 31))).add_prefix("y")
    ranked = PIG(f"{' + '.join(data)} ~ 1", data).fit().compare()
    singles = ranked.fits["independent negative binomial"]
    assert len(ranked) == 4 and len(singles) == 31 and singles[7].llf == pytest.approx(NB("y7 ~ 1", data).fit().llf)
    assert ranked.loc["independent negative binomial", "aic"] == pytest.approx(sum(each.aic for each in singles))

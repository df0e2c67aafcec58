"""`NegativeBinomial`, and the features that the regression core lets any count combine."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import assert_matches, case_model, cases

import mle_reference as mle
from mle_reference.numerics.optimise import jacobian

ERROR = {"error_var": {"x": 0.25}}
MODELS = {
    "plain": ("", {}),
    "inflated mixed": (" + (1 | g)", {"inflation": "w"}),
    "hurdle mixed": (" + (1 | g)", {"hurdle": "w", "dispersion": "w"}),
    "inflated crossed": (" + (1 | g) + (1 | h)", {"inflation": "1"}),
    "hurdle mismeasured": ("", {"hurdle": "1", **ERROR}),
    "all three": (" + (1 | g)", {"inflation": "w", **ERROR}),
}
each_model = pytest.mark.parametrize("name", MODELS)
pytestmark = pytest.mark.filterwarnings("ignore:.*too many zeros")


@cache
def study(rows=360, size=12):
    """Simulated: inflated negative binomial counts in clusters, with u read as x."""
    rng = np.random.default_rng(3)
    g, h, (u, w) = np.arange(rows) // size, np.arange(rows) % size, rng.normal(size=(2, rows))
    eta = 1.2 + 0.5 * u + 0.3 * w + rng.normal(0, 0.5, rows)[g] + rng.normal(0, 0.3, size)[h]
    y = rng.poisson(np.exp(eta) * rng.gamma(2.5, 0.4, rows)) * (rng.random(rows) > special.expit(-1 + 0.5 * w))
    return pd.DataFrame({"y": y, "x": u + rng.normal(0, 0.5, rows), "w": w, "g": g, "h": h})


@cache
def fitted(name):
    random, options = MODELS[name]
    return mle.NegativeBinomial(f"y ~ x + w{random}", study(), **options).fit()


@pytest.mark.parametrize("case", cases("responses"))
def test_reference_cases(case):
    """Outside figures."""
    assert_matches(case_model(case).fit(**case["fit"]), case)


def test_an_inflation_that_is_hardly_known_leaves_the_intervals_near_the_profile_s():
    """Behaviour: the adjustment must not follow that inflation to 0, where it has no information."""
    fit = case_model("salamanders-inflated").fit()
    default, profile = fit.conf_int(), fit.conf_int(method="profile", names="tau")
    np.testing.assert_allclose(default.loc["tau"], profile.loc["tau"], rtol=0.25)
    assert default.loc["zero[Intercept]", "upper"] < fit.params["zero[Intercept]"] + fit.bse["zero[Intercept]"]


@each_model
def test_the_fit_is_a_maximum_of_its_own_likelihood(name):
    """Numerical derivatives."""
    fit = fitted(name)
    params, errors, nodes = fit.params.to_numpy(), fit.bse.to_numpy(), fit.details["nodes"]
    slopes = jacobian(lambda z: np.array(fit.model.loglike(params + z * errors, nodes=nodes)), 0 * params, 1e-3)
    assert fit.converged and not fit.status and np.abs(slopes).max() < 2e-3
    assert fit.model.loglike(params, nodes=nodes) == pytest.approx(fit.llf, abs=1e-6)


def test_the_user_s_own_nodes_serve_a_row_s_integral():
    """Behaviour, where there are no random effects."""
    usual = fitted("hurdle mismeasured")
    fit = usual.model.fit(nodes=15)
    assert fit.details["nodes"] == 15 and fit.converged and fit.llf == pytest.approx(usual.llf, abs=1e-3)


def test_all_three_against_sums_over_a_grid():
    """Identity: the likelihood from SciPy's densities."""
    fit, t = fitted("all three"), study()
    p, u, b = fit.params, np.linspace(-6, 6, 121)[:, None], np.linspace(-3, 3, 61)[:, None, None]
    x, w, y = (t[name].to_numpy() for name in "xwy")
    mean = np.exp(p["y[Intercept]"] + p["y[x]"] * u + p["y[w]"] * w + b)
    nu = special.expit(p["zero[Intercept]"] + p["zero[w]"] * w)
    counts = nu * (y == 0) + (1 - nu) * stats.nbinom.pmf(y, 1 / p["tau"], 1 / (1 + p["tau"] * mean))
    truth = stats.norm.pdf(u, p["mean[x]"] + p["mean[x~w]"] * (w - w.mean()), p["var[x]"] ** 0.5)
    rows = 0.1 * (counts * truth * stats.norm.pdf(x, u, 0.5)).sum(axis=1)
    clusters = rows.reshape(len(b), -1, 12).prod(axis=2) * stats.norm.pdf(b[:, 0], 0, p["sd[Intercept|g]"])
    assert fit.llf == pytest.approx(np.log(0.1 * clusters.sum(axis=0)).sum(), abs=1e-4)


@each_model
def test_the_predictions_are_one_distribution(name):
    """Identities, and the draws in Monte Carlo errors."""
    fit = fitted(name)
    how = {"effects": "population", **({"x": "measured"} if fit.spec.variant else {})}
    new, k = pd.DataFrame({"x": [-2.0], "w": [-1.0]}), np.arange(120)
    chances = np.array(
        [fit.spec.predictor(new, "probability", int(j), **how).function(fit.params.to_numpy())[0, 0] for j in k]
    )
    mean, variance = (fit.predict(new, kind=kind, **how).iloc[0, 0] for kind in ("mean", "variance"))
    assert [chances.sum(), chances @ k, chances @ (k - mean) ** 2] == pytest.approx([1, mean, variance], rel=2e-4)
    assert fit.predict(new, kind="exceedance", count=2, **how).iloc[0, 0] == pytest.approx(chances[3:].sum(), rel=1e-4)
    upper = fit.predict(new, interval="prediction", **how)["upper"].iloc[0, 0]
    assert abs(upper - np.argmax(chances.cumsum() >= 0.975)) <= 1
    how = {"effects": "population"}
    zeros = [(fit.model.simulate(fit.params, seed)["y"] == 0).mean() for seed in range(40)]
    expected = fit.predict(kind="probability", count=0, **how)["y"].mean()
    assert abs(np.mean(zeros) - expected) < 4 * stats.sem(zeros)


@pytest.mark.parametrize("name", ["inflated mixed", "hurdle mixed"])
def test_a_marginal_effect_is_the_slope_of_the_mean(name):
    """Numerical derivative."""
    fit, t = fitted(name), study()
    above, below = (fit.predict(t.assign(w=t.w + h), effects="population")["y"].mean() for h in (1e-4, -1e-4))
    assert fit.marginal_effects("w")["estimate"].item() == pytest.approx((above - below) / 2e-4, rel=1e-6)


@pytest.mark.parametrize("name", ["plain", "inflated mixed", pytest.param("all three", marks=pytest.mark.slow)])
def test_what_follows_a_fit(name, tmp_path):
    """Behaviour: small-sample intervals, residuals, saving and the bootstrap."""
    fit = fitted(name)
    limits, wald = fit.conf_int(), fit.conf_int(method="wald")
    assert (limits.iloc[:, 0] < fit.params).all() and (fit.params < limits.iloc[:, 1]).all()
    assert limits.loc["tau"].mean() > wald.loc["tau"].mean() and "Negative binomial" in fit.summary()
    assert abs(fit.quantile_residuals(0)["y"].std() - 1) < 0.15
    fit.save(tmp_path / "fit.json")
    again = mle.load(tmp_path / "fit.json")
    assert type(again.model) is mle.NegativeBinomial
    pd.testing.assert_frame_equal(again.table(), fit.table(), rtol=1e-6)
    spread = mle.bootstrap(fit, 20, seed=0, workers=1, progress=False).bse / fit.bse
    assert 0.5 < spread.median() < 1.5


@pytest.mark.slow
def test_a_large_simulation_gives_its_parameters_back():
    """In standard errors."""
    truth = fitted("all three").params
    model = fitted("all three").model.with_data(study(12_000, 12))
    fit = model.with_data(model.simulate(truth, 1)).fit()
    assert fit.converged and (np.abs(fit.params - truth) < 3.5 * fit.bse).all()
    assert fit.naive().loc["y[x]", "estimate"] < truth["y[x]"] - 4 * fit.bse["y[x]"]


def test_tau_on_its_boundary_gives_the_poisson_fit():
    """Identity."""
    data = study().assign(y=np.random.default_rng(0).binomial(6, 0.4, 360))
    fit, poisson = (mle.NegativeBinomial("y ~ x", data, tau=tau).fit() for tau in (None, 0))
    assert dict(fit.status) == {"tau": "boundary"} and fit.params["tau"] == 0 and fit.converged
    assert fit.llf == pytest.approx(poisson.llf, abs=1e-8) and fit.conf_int().loc["tau"].iloc[0] == 0


def test_the_conditional_mean_is_the_gamma_s():
    """Identity."""
    fit, t = fitted("plain"), study()
    mean, tau = fit.predict()["y"], fit.params["tau"]
    np.testing.assert_allclose(fit.predict(kind="conditional")["y"], mean * (1 + tau * t.y) / (1 + tau * mean))
    ends = fit.predict(t.head(), kind="conditional", interval=True)
    assert ((ends["lower"] < ends["estimate"]) & (ends["estimate"] < ends["upper"])).all(axis=None)


@pytest.mark.parametrize("family", [mle.NegativeBinomial, mle.PoissonInverseGaussian])
@pytest.mark.parametrize(
    ("random", "options"), [("", {}), ("", {"tau": 0}), ("", {"inflation": "1"}), (" + (1 | g)", {}), ("", ERROR)]
)
def test_separation_is_named_alike_in_every_count_model(family, random, options):
    """Behaviour."""
    data = study().eval("empty = h == 0").eval("y = y * (h > 0)")
    with pytest.warns(mle.FitWarning, match="Separation: .* in 30 rows .y is always 0 where empty is True"):
        fit = family(f"y ~ x + empty{random}", data, **options).fit()
    assert list(fit.status) == ["y[empty]"] and fit.details["supremum"] and np.isfinite(fit.bse["y[x]"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"own_dispersion": True}, "two or more counts"),
        ("y ~ x", {"inflation": "x", **ERROR}, "cannot be a term of inflation="),
        ("y ~ x", {"dispersion": "x + w", **ERROR}, "cannot be a term of dispersion="),
    ],
)
def test_refusals(formula, options, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        mle.NegativeBinomial(formula, study(), **options)
    with pytest.raises(mle.InputError, match="for the Poisson-inverse-Gaussian"):
        fitted("plain").model.fit("em")

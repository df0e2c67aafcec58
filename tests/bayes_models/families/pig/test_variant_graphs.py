"""The variants on the PyMC side: own factors, modelled dispersion, zeros, τ held at 0, random effects and groups."""

from dataclasses import replace
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
from pig_fixtures import VARIANTS
from scipy import special, stats
from support import case_model, cases

import bayes_models as bm
import mle_reference as mle

pm = pytest.importorskip("pymc")
pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]
Model = mle.PoissonInverseGaussian
PLAIN = pytest.importorskip("bayes_models.stack").PLAIN
QUICK = ("own", "inflation", "hurdle", "mixed dispersion", "nested Poisson")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def model_of(name, data, **more):
    formula, options = VARIANTS[name]
    return Model(formula, data, **options, **more)


def checked(model, fit=None, draws=0):
    return bm.crosscheck(model, fit, draws=draws, chains=1, seed=1, progress=False)


def skipped(check):
    return set(check.parts.index[check.parts["result"] != "agree"])


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in VARIANTS])
def test_every_part_agrees(varied, name):
    """Identity, with weights and a missing count. So few draws are enough to check the sampled density."""
    model = model_of(name, varied(90).assign(b=lambda d: d.b.mask(d.z > 1)), weights="w")
    assert skipped(checked(model, draws=20)) == (set() if "|" in model.formula else {"random effects"})


@pytest.mark.slow
@pytest.mark.parametrize("case", cases("counts-extended"))
def test_the_reference_cases(case):
    """Identity, with the whole posterior."""
    check = bm.crosscheck(case_model(case), seed=1, progress=False)
    assert check.verdict == "agree" and check.max_gap < 1e-3 and skipped(check) <= {"random effects"}


@pytest.mark.parametrize("options", [{}, slow({"own_dispersion": True}), slow({"own_dispersion": True, "tau": 0})])
def test_groups(varied, options):
    """Identity, with fractional weights and a far origin. The model's own standard errors are then told apart."""
    model = Model("a + b ~ I(x + 2020)", varied(90).assign(w=lambda d: d.w / 2), weights="w", groups="k", **options)
    fit = model.fit()
    assert skipped(checked(model, fit)) == {"random effects", "sampled density", "posterior summaries"}
    unclustered = replace(fit.estimate, covariance=model.fit(cov="observed").estimate.covariance)
    assert "standard errors" in skipped(checked(model, type(fit)(model, unclustered)))


def test_the_plain_posterior_says_that_it_ignores_groups(varied):
    """Behaviour."""
    with pytest.warns(mle.FitWarning, match="knows nothing of groups="):
        post = bm.sample(
            Model("a ~ x", varied(60), groups="k"), 250, chains=2, seed=1, widen=False, progress=False, retry=False
        )
    assert post.loo().unit == "row"


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("even ~ x", {"inflation": "1", "dispersion": "z"}),
        ("even + w ~ x", {"own_dispersion": True}),
        slow("even ~ x + (1 | g)", {"dispersion": "0 + g"}),
    ],
)
def test_boundaries(counts, formula, options):
    """Identity, for counts that are less than Poisson in spread and never 0."""
    check = checked(Model(formula, counts(60).assign(even=lambda d: d.w + 3), **options))
    assert check.verdict == "agree" and len(check.fit.status) >= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("own", [11, 0.3, 11, -0.2, 1e-5, 0.3, 1e-5]),
        ("own", [2, 0.3, 2, -0.2, 5, 5, 10]),
        ("crossed", [11, 0.3, 1e-6, 2, 0.5]),
        ("nested Poisson", [11, 0.3, 1, 0.5]),
    ],
)
def test_large_counts_and_extreme_factors(varied, name, truth):
    """Identity."""
    model = model_of(name, varied(150))
    check = checked(model.with_data(model.simulate(truth, 1)))
    assert check.verdict == "agree", check.reason


def test_the_derivatives_in_the_log_mean():
    """Numerical derivative of the reference distribution, on both sides of the change of formula."""
    from bayes_models.algebra import constant
    from bayes_models.responses.inverse_gaussian import InverseGaussian
    from bayes_models.tape import fold

    for y in (0, 1, 2, 19, 20, 100_000):
        means, tau = (y + 1) * np.array([0.2, 1, 1, 3]), np.array([0.5, 0, 1e-6, 20])
        below, at, above = (mle.poisson_invgauss.logpmf(y, means * np.exp(h), tau) for h in (-1e-3, 0, 1e-3))
        at_means = np.full(4, y), constant(np.log(means)), {"tau": constant(tau)}
        slope, curvature = map(fold, InverseGaussian().slope_and_curvature(*at_means))
        assert curvature == pytest.approx((2 * at - above - below) / 1e-6, rel=1e-5)
        assert (np.abs(slope - (above - below) / 2e-3) < 1e-6 * (1 + curvature)).all()


@pytest.mark.parametrize(
    ("name", "owner", "function"),
    [
        ("own", "responses.inverse_gaussian", "_beyond_square"),
        ("hurdle", "responses.count:Count", "log_zero"),
        slow("crossed", "responses.inverse_gaussian", "logp_of"),
    ],
)
def test_an_error_planted_in_the_graph_is_caught(varied, monkeypatch, name, owner, function):
    """Behaviour: one piece of the likelihood is 2% too large."""
    owner = resolve_name(f"bayes_models.{owner}")
    right = getattr(owner, function)
    monkeypatch.setattr(owner, function, lambda *arguments: 1.02 * right(*arguments))
    assert checked(model_of(name, varied(90))).verdict == "disagree"


@pytest.mark.slow
def test_a_wrong_jacobian_of_the_shared_factors_is_caught(varied, monkeypatch):
    """Behaviour. It is 2% off: without any of it the chain is stranded, in a place that depends on rounding."""
    right = pm.Potential
    monkeypatch.setattr(pm, "Potential", lambda name, value: right(name, value * (0.98 if "change" in name else 1)))
    assert checked(model_of("own", varied(40)), draws=20).parts.loc["sampled density", "result"] == "disagree"


@pytest.mark.parametrize("name", ["own", "inflation", "hurdle", slow("separate"), slow("mixed")])
def test_the_built_graph_draws_new_rows_from_the_fitted_law(variant_fit, name):
    """Identity with the reference predictions, within four Monte Carlo errors."""
    fit, n = variant_fit(name), 20_000
    row = pd.DataFrame({"x": [-1.5], "z": 0.5, "g": "q"})
    with bm.build(fit.model, priors="flat") as built:
        bm.set_data(fit.model, row.loc[[0] * n].reset_index(drop=True))
    free = [variable for variable in built.free_RVs if variable.name in fit.params]
    fixed = pm.do(built, {variable.name: fit.params[variable.name] for variable in free})
    draws = pm.draw(fixed["counts"], random_seed=1, mode=PLAIN)
    for count in (0, 1, 2, 6):
        p = fit.predict(row, kind="probability", count=count).to_numpy()[0]
        assert (np.abs((draws == count).mean(axis=0) - p) < 4 * np.sqrt(p * (1 - p) / n)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("size", "level", "tau"), [(5, 1, 0), (2, 1, 0.02), (2, 4, 0.001), (5, 11, 0)])
def test_the_sampler_copes_with_a_small_tau_beside_a_random_effect(counts, size, level, tau):
    """Behaviour: the first run passes its checks, with a quarter of its draws effective or more."""
    model = Model("a ~ x + (1 | id)", counts().assign(id=np.arange(200) // size))
    post = bm.sample(model.with_data(model.simulate([level, 0.3, tau, 0.5], 1)), seed=1, progress=False, retry=False)
    assert post.converged and not post.divergences and post.table()["ess_bulk"].min() > 1000


@pytest.mark.slow
def test_that_posterior_against_a_grid(counts):
    """Identity: τ and a standard deviation, from the plain distribution on a grid, within four Monte Carlo errors."""
    model = Model("a ~ 0 + offset(level) + (1 | id)", counts(40).assign(id=np.arange(40) // 2, level=1.5))
    model = model.with_data(model.simulate([0.01, 0.4], 1))
    priors = {"tau": "Exponential(5)", "sd[Intercept|id]": "HalfNormal(0.5)"}
    table = bm.sample(model, 10_000, priors=priors, seed=1, progress=False).table()
    taus, sds, theta = (np.arange(80) + 0.5) / 100, (np.arange(50) + 0.5) / 40, np.linspace(-6, 6, 61)
    means, pairs = np.exp(1.5 + sds[:, None, None, None] * theta), model.data.a.to_numpy().reshape(20, 2, 1)
    rows = [mle.poisson_invgauss.logpmf(pairs, means, tau).sum(axis=2) for tau in taus]
    loglike = special.logsumexp(np.array(rows) + stats.norm.logpdf(theta), axis=-1).sum(axis=-1)
    density = special.softmax(loglike - 5 * taus[:, None] - 2 * sds**2)
    expected = [taus @ density.sum(axis=1), sds @ density.sum(axis=0)]
    assert (np.abs(table["mean"] - expected) < 4 * table["mcse_mean"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["own", "hurdle", "crossed"])
def test_a_posterior_is_whole(varied, name, tmp_path):
    """Behaviour: it predicts near the fit, scores, saves, plots, and is read back from ArviZ."""
    from bayes_models.families.pig.plots import report_figures

    model = model_of(name, data := varied(120))
    post = bm.sample(model, 250, chains=2, seed=1, progress=False, retry=False)
    expected, predicted = post.fit.predict(data.head(3), interval=True), post.predict(data.head(3))
    assert ((predicted - expected["estimate"]).abs() < expected["se"]).all(axis=None)
    post.save(tmp_path / "posterior.nc")
    for other in (bm.load(tmp_path / "posterior.nc"), bm.Posterior.from_idata(model, post.idata)):
        pd.testing.assert_frame_equal(other.predict(data.head(3)), predicted)
    assert np.isfinite(post.loo().elpd) and len(list(report_figures(post))) >= 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["own", "inflation", "mixed dispersion"])
def test_calibration(varied, name):
    """Behaviour: each replicate gives its intervals and its ranks."""
    fit, how = model_of(name, varied(90)).fit(), {"draws": 100, "seed": 1, "workers": 1, "progress": False}
    study = bm.calibrate(fit, 2, intervals=["wald", "posterior"], **how)
    assert "failed" not in set(study.status) and study.table()["width"].notna().all()
    priors = {name: "Normal(0, 0.5)" for name in fit.model.param_names if name.startswith(("a[", "b[", "y[", "m["))}
    assert "failed" not in set(bm.sbc(fit.model, 2, priors=priors, **how).status)

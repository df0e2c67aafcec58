"""The PyMC side: the distribution, the graph, the posterior and the cross-check."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import case_model

import bayes_models as bm
import mle_reference as mle

pm = pytest.importorskip("pymc")
pytestmark = pytest.mark.sampling
Model = mle.PoissonInverseGaussian
PLAIN = pytest.importorskip("bayes_models.stack").PLAIN


def logp(value, mu, tau, joint=True):
    return pm.logp(bm.PoissonInverseGaussian.dist(mu, tau, joint=joint), value).eval(mode=PLAIN)


def test_tabulated_log_probabilities(tabulated):
    """Outside figure."""
    ys, means, tau, expected = tabulated
    assert logp(ys, means, tau) == pytest.approx(expected, rel=1e-11)


def test_log_probability_against_mpmath(exact):
    """Outside figure."""
    rows = [
        ([s // 3, s - s // 3], [0.3333 * mean, 0.6667 * mean], tau)
        for s in (0, 1, 2, 19, 20, 21, 199, 5_000, 10**7, 5 * 10**8)
        for mean in (1e-3, s + np.sqrt(s) + 0.1, 50 * s + 3)
        for tau in (0, 1e-10, 0.3, 1_000)
    ]
    expected = [float(exact(*row)) for row in rows]
    assert logp(*map(np.array, zip(*rows, strict=True))) == pytest.approx(expected, rel=1e-10, abs=1e-10)


def test_independent_elements_and_impossible_values():
    """Identity with the reference distribution."""
    values, means = np.array([[0, 3], [40, -1], [0, 2]]), np.array([[1, 2.5], [30, 1], [0, 0]])
    assert logp(values, means, 0.7, joint=False) == pytest.approx(mle.poisson_invgauss.logpmf(values, means, 0.7))


def test_draws_have_the_law():
    """Behaviour: within four Monte Carlo errors, with a factor for each row, or for each element."""
    n, law = 40_000, mle.poisson_invgauss.joint([1.5, 4], 2)
    for joint in (True, False):
        draws = pm.draw(
            bm.PoissonInverseGaussian.dist([1.5, 4], 2, joint=joint, shape=(n, 2)), random_seed=1, mode=PLAIN
        )
        for cell in ([0, 0], [1, 2], [0, 3], [4, 9]):
            p = law.pmf(cell) if joint else mle.poisson_invgauss.pmf(cell, law.mu, 2).prod()
            assert abs((draws == cell).all(axis=1).mean() - p) < 4 * np.sqrt(p * (1 - p) / n)


def test_the_distribution_in_a_user_s_model(counts):
    """Numerical derivative of the reference log-probability, on both sides of the change of formula."""
    y = counts(30, scale=10)[["a", "b"]].to_numpy()
    with pm.Model() as model:
        level, tau = pm.Flat("level", shape=2), pm.Flat("tau")
        bm.PoissonInverseGaussian("y", pm.math.exp(level), tau, joint=True, observed=y)
    gradient = model.compile_fn(model.dlogp(), inputs=model.value_vars, mode=PLAIN)({"level": [2.0, 2.5], "tau": 0.4})

    def reference(p):
        return mle.poisson_invgauss.joint(np.exp(p[:2]), p[2]).logpmf(y).sum()

    at = np.array([2, 2.5, 0.4])
    assert gradient == pytest.approx([(reference(at + h) - reference(at - h)) / 2e-6 for h in 1e-6 * np.eye(3)], 1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_built_models(counts, weights):
    """Identity: the integrated one has the reference likelihood, and the other that of SciPy's densities."""
    data = counts(25, scale=8).assign(b=lambda d: d.b.mask(d.z > 0.5))
    fit = Model("a + b ~ x", data, weights=weights).fit()
    point = fit.params.drop("tau").to_dict() | {"tau_log__": np.log(tau := fit.params["tau"])}
    built = bm.build(fit.model, priors="flat", integrated=True)
    assert built.compile_logp(jacobian=False, mode=PLAIN)(point) == pytest.approx(fit.llf)
    rows = data.index.repeat(data.w if weights else 1)
    v = np.linspace(0.5, 2, len(rows))
    counted = stats.poisson.logpmf(data.loc[rows, ["a", "b"]], v[:, None] * fit.predict().loc[rows])
    expected = np.nansum(counted) + stats.invgauss.logpdf(v, tau, scale=1 / tau).sum()
    latent = bm.build(fit.model, priors="flat").compile_logp(jacobian=False, mode=PLAIN)
    assert latent(point | {"factor_log__": np.log(v)}) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:docvis and hospvis do not share one factor")
@pytest.mark.parametrize("case", ["hiv-aids", pytest.param("rwm-two-counts", marks=pytest.mark.slow)])
def test_the_engines_agree(case):
    """Identity."""
    check = bm.crosscheck(case_model(case), seed=1, progress=False)
    assert check.verdict == "agree" and check.max_gap < 1e-3


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        (["a ~ x + g", "b ~ 0 + g", "c ~ 0 + offset(log(exposure))"], {}),
        ("a + b ~ I(1e6 * x) + I(z + 2020)", {}),
        ("a + b ~ x", {"scale": 3e8}),
        ("a + b ~ x", {"scale": 3e8, "tau": 1e-8}),
        ("a ~ x", {"scale": 1e4, "tau": 30}),
        ("even ~ x", {}),
    ],
)
def test_the_mode_is_the_estimate_on_hard_data(counts, formula, settings):
    """Identity, with weights and missing counts. The last fit is on the boundary."""
    data = counts(**settings).assign(b=lambda d: d.b.mask(d.z > 1), even=lambda d: d.w + 3)
    assert bm.crosscheck(Model(formula, data, weights="w"), draws=0).verdict == "agree"


def test_an_error_planted_in_the_reference_is_caught(hiv, monkeypatch):
    """Behaviour: the reference engine's means are 2% too high."""
    from mle_reference.counts.plain.likelihood import CountLikelihood

    right = CountLikelihood.log_means
    monkeypatch.setattr(CountLikelihood, "log_means", lambda *arguments: right(*arguments) + 0.02)
    model = case_model("hiv-aids-null")
    assert bm.crosscheck(model, draws=0).verdict == "disagree"


def test_an_error_planted_in_the_graph_is_caught(hiv, monkeypatch):
    """Behaviour: one coefficient of one Bessel polynomial is 5% too high."""
    from bayes_models.responses import inverse_gaussian

    wrong = inverse_gaussian._BESSEL.copy()
    wrong[2, 1] *= 1.05
    monkeypatch.setattr(inverse_gaussian, "_BESSEL", wrong)
    assert bm.crosscheck(hiv.model, draws=0).verdict == "disagree"


def test_the_thesis_estimates_fail(hiv, thesis):
    """Outside figure."""
    check = bm.crosscheck(hiv.model, estimates=thesis, draws=0)
    assert check.verdict == "disagree" and check.shortfall == pytest.approx(70_512, abs=1)


def test_the_posterior_against_quadrature(hiv):
    """Identity: means from a grid over the reference likelihood and SciPy's priors, within four Monte Carlo errors."""
    model = Model("hiv ~ 1", hiv.model.data)
    priors = {"hiv[Intercept]": "Normal(0, 1)", "tau": "Exponential(0.5)"}
    table = bm.sample(model, priors=priors, seed=2, progress=False).table()
    level, tau = np.meshgrid(np.linspace(-2, 3, 120), (np.arange(400) + 0.5) / 16)
    frequencies = np.bincount(model.data.hiv)
    loglike = mle.poisson_invgauss.logpmf(range(5), np.exp(level)[..., None], tau[..., None]) @ frequencies
    density = np.exp(loglike - level**2 / 2 - tau / 2)
    expected = [np.average(values, weights=density) for values in (level, tau)]
    assert (np.abs(table["mean"] - expected) < 4 * table["mcse_mean"]).all()


def test_default_priors_ignore_units_and_origins(counts):
    """Identity, in the mode under those priors."""
    data = counts(40)
    plain, moved = (
        bm.find_mode(Model("a ~ x + offset(log(exposure))", table), priors=None)
        for table in (data, data.assign(x=1e6 * (data.x + 2020), exposure=1e5 * data.exposure))
    )
    assert (moved["a[x]"] * 1e6, moved["tau"]) == pytest.approx((plain["a[x]"], plain["tau"]), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["separated", "boundary", "large"])
def test_hard_data_have_a_posterior_and_its_plots(counts, kind):
    """Behaviour."""
    from bayes_models.families.pig.plots import report_figures

    data = counts(80, scale=1e8 if kind == "large" else 2)
    changed = {"separated": {"a": data.a * (data.g != "r")}, "boundary": {"a": data.w, "b": data.w + 2}, "large": {}}
    post = bm.sample(Model("a + b ~ x + g", data.assign(**changed[kind])), seed=1, progress=False)
    assert post.converged and isinstance(post.predict(data.head(2)), pd.DataFrame)
    assert len(list(report_figures(post))) == 4

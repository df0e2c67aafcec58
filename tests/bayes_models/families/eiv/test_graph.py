"""The PyMC side: its densities, its draws and the cross-check."""

import warnings

import numpy as np
import pymc as pm
import pytest
from eiv_cases import WAYS, corn, model_of, simulated
from numpy.testing import assert_allclose
from scipy import stats
from support import case_model, cases

import bayes_models as bm
import mle_reference as mle
from bayes_models.families.eiv import density as eiv_density
from bayes_models.graphs.base import graph_of
from bayes_models.sampling.target import Target
from bayes_models.stack import PLAIN
from mle_reference.families.eiv.sample import StandardisedSample
from mle_reference.numerics.optimise import jacobian

pytestmark = pytest.mark.sampling
every_way = pytest.mark.parametrize("way", WAYS)


def checked(model, fit=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)
        return bm.crosscheck(model, fit, progress=False, seed=1, **options)


@pytest.mark.parametrize("case", cases("eiv"))
def test_reference_cases_agree(case):
    """Identity: the mode is the estimate, on the data of the outside figures."""
    model = case_model(case)
    check = checked(model, model.fit(**case["fit"]), draws=0)
    assert check.verdict == "agree"
    assert check.max_gap < 1e-3


@every_way
def test_modes_agree(way):
    """Identity: for both divisors, with a far origin and odd units."""
    table = simulated(120)
    table["w"] = 1e6 * (table.w + 2020)
    model = model_of(way, table)
    for ddof in (0, 1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mle.FitWarning)
            check = checked(model, model.fit(ddof=ddof), draws=0)
        assert check.verdict == "agree"
        assert check.max_gap < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("way", [way for way in WAYS if " " not in way])
def test_whole_check_agrees(way):
    """Behaviour: clean chains, and at this size a posterior spread near the standard error."""
    check = checked(model_of(way), draws=500)
    assert check.verdict == "agree"
    name = check.fit.spec.arrays.columns[0]
    assert check.posterior.table().sd[name] == pytest.approx(check.fit.bse[name], rel=0.2)


def test_boundary_and_improper_solutions_agree():
    """Identity."""
    assert checked(model_of("error_sd", simulated().assign(y_se=2.0)), draws=0).verdict == "agree"
    endogenous = simulated().assign(y=lambda t: t.y + 2 * (t.x - t.u))
    assert checked(model_of("instrument", endogenous), draws=0).verdict == "agree"


def test_an_error_planted_in_the_graph(monkeypatch):
    """Behaviour: 2% too much error variance must not pass."""
    right = eiv_density.error_matrix

    def wrong(*args):
        matrix = right(*args)
        matrix[0][0] *= 1.02
        return matrix

    monkeypatch.setattr(eiv_density, "error_matrix", wrong)
    for model in (model_of("error_var"), model_of("error_sd"), model_of("replicates")):
        assert checked(model, draws=0).verdict == "disagree"


def test_an_error_planted_in_the_reference(monkeypatch):
    """Behaviour: nor must 2% too little, on only 11 rows."""
    right = StandardisedSample.__init__

    def wrong(self, *args):
        right(self, *args)
        self.known *= 0.98

    monkeypatch.setattr(StandardisedSample, "__init__", wrong)
    assert checked(corn(), draws=0).verdict == "disagree"


def test_corn():
    """Behaviour: clean chains on 11 rows, notes on where the Wald intervals fail, and the true values."""
    check = checked(corn())
    assert check.verdict == "agree"
    assert check.posterior.divergences == 0
    assert any("residual_var" in note for note in check.notes)
    drawn, predicted = check.posterior.true_values(), check.fit.true_values()
    assert ((drawn.estimate - predicted.nitrogen).abs() < 0.3 * drawn.se).all()


def log_prior(priors, values):
    families = {
        "Normal": lambda mu, sigma: stats.norm(mu, sigma),
        "Exponential": lambda lam: stats.expon(scale=1 / lam),
        "Uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
        "Beta": lambda alpha, beta: stats.beta(alpha, beta),
    }
    result = 0.0
    for name, chosen in priors.items():
        if chosen.where == "on the correlation":
            result -= sum(np.log(values[f"var[{column}]"]) for column in name[4:-1].split(",")) / 2
        else:
            value = values[name] + sum(weight * values[other] for other, weight in chosen.centre.items())
            result += families[chosen.family](**chosen.arguments).logpdf(value)
    return result


@pytest.mark.parametrize(
    ("way", "given"),
    [
        *((way, None) for way in WAYS if way not in ("error_var", "reliability", "replicates", "instrument")),
        ("error_var", {"error_var[x]": "Uniform(0.2, 0.7)"}),
        ("error_var", {"reliability[x]": "Beta(8, 2)"}),
        ("reliability", {"reliability[x]": "Uniform(0.6, 0.9)", "error_var[t]": "Exponential(2)"}),
        ("error_cov", {"cov[x,t]": "Normal(0, 0.3)"}),
    ],
)
@pytest.mark.slow
def test_both_forms_have_the_right_posterior(way, given):
    """Numerical derivative: less its log-Jacobian, each density is the reference likelihood times the priors."""
    model = model_of(way, simulated(60))
    graph, rng = graph_of(model), np.random.default_rng(0)
    priors = graph.priors(given)
    names, count = list(priors), len(model.param_names)
    for form in (graph.for_sampling(priors, None).model, bm.build(model, given, integrated=True)):
        target, constants = Target(form, names, start=graph.first_guess()), []

        def outputs(x, target=target):
            return np.concatenate(target.program.outputs(x[None]))

        for x in target.start + rng.normal(0, 0.3, (3, target.size)):
            values = dict(zip(names, outputs(x), strict=True))
            loglike = model.spec.pointwise("row").function(outputs(x)[:count], values).sum()
            volume = np.linalg.slogdet(jacobian(outputs, x))[1]
            constants.append(target.program.function()(x)[0] - volume - loglike - log_prior(priors, values))
        assert np.ptp(constants) < 1e-5


@pytest.mark.parametrize("way", ["error_cov", "error_sd", "rows and replicates", "instrument and reliability"])
def test_the_latent_graph_integrates_to_the_other(way):
    """Identity: its density is quadratic in the latent variables, so Laplace's formula is exact."""
    table = simulated(15)
    table.loc[3, "x_se"] = 0
    model = model_of(way, table)
    columns = model.spec.arrays.columns
    integrated = Target(bm.build(model, integrated=True), model.param_names, start=graph_of(model).first_guess())
    noise = [f"standardised[{name}]" for name in columns]
    latent = Target(bm.build(model), [f"true[{name}]" for name in columns], noise)
    x, density, zero = integrated.start + 0.1, latent.program.function(), np.zeros(15 * len(columns))

    def slope(z):
        return density(np.append(x, z))[1][len(x) :]

    precision = -jacobian(slope, zero, 1.0)
    top = np.append(x, np.linalg.solve(precision, slope(zero)))
    integral = density(top)[0] - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert integral == pytest.approx(integrated.program.function()(x)[0], abs=1e-7)
    params = np.concatenate(integrated.program.outputs(x[None]))
    assert_allclose(np.vstack(latent.program.outputs(top[None])).T, model.spec.structure(params).true_values()[0])


@every_way
def test_draws_of_true_values(way):
    """Identity: at fixed parameters they have the reference's means and variances, within Monte Carlo error."""
    model, draws = model_of(way, simulated(200)), 1_000
    fit = model.fit(ddof=0)
    params = {name: np.full(draws, value) for name, value in fit.params.items()}
    latent = graph_of(model).latent_draws(params, np.random.default_rng(0))
    expected = fit.true_values()
    for name in model.spec.arrays.columns:
        z = (latent[f"true[{name}]"] - expected[name].to_numpy()) / expected[f"se[{name}]"].to_numpy()
        assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(draws)
        assert abs(z.std() - 1) < 4 / np.sqrt(2 * z.size)


def test_a_prior_stands_in_for_the_reliability():
    """Behaviour: a large table is sampled without its true values, and the doubt about the error reaches the slope."""
    model = mle.ErrorsInVariables("y ~ x", simulated(20_000), reliability={"x": 0.8})
    post = bm.sample(model, 500, priors={"reliability[x]": "Uniform(0.7, 0.9)"}, seed=1, progress=False)
    draws, naive = post.draws, post.fit.naive().loc["x"]
    assert post.converged
    assert abs((draws.x * draws["reliability[x]"]).mean() - naive.estimate) < 0.2 * naive.se
    assert draws.x.std() > 5 * post.fit.bse["x"]
    assert any("not drawn" in note for note in post.notes)
    with pytest.raises(mle.InputError, match="not to both"):
        bm.build(model, {"reliability[x]": "Beta(8, 2)", "error_var[x]": "Exponential(1)"})


def test_prior_draws_are_valid():
    """Identity: uniform correlation matrices of order k have correlations of variance 1/(k + 1)."""
    names = ["x", "t", "z1", "z3"]
    model = mle.ErrorsInVariables(f"y ~ {' + '.join(names)}", simulated(), reliability=dict.fromkeys(names, 0.9))
    for given in (None, {"cov[x,t]": "Normal(0, 0.1)"}):
        draws = bm.prior_draws(model, 500, priors=given, seed=1)
        assert graph_of(model).allowed(draws.to_numpy()).all()
    draws = bm.prior_draws(model, 4_000, seed=1)
    squares = draws["cov[x,z3]"] ** 2 / (draws["var[x]"] * draws["var[z3]"])
    assert abs(squares.mean() - 1 / 5) < 4 * squares.sem()


@pytest.mark.slow
@pytest.mark.parametrize("priors", [None, "flat"])
def test_pymc_can_use_the_graph(priors):
    """Behaviour: PyTensor's own gradient is finite, also with a lower bound on residual_var and replicates."""
    stated = {"replicates": {"r": ["x1", "x3"]}, "error_var": {"t": 0.3, "y2": 0.1}}
    graph = bm.build(mle.ErrorsInVariables("y2 ~ r + t", simulated(40), **stated), priors)
    point = {name: np.full_like(value, 0.1) for name, value in graph.initial_point().items()}
    assert np.isfinite(graph.compile_dlogp(mode=PLAIN)(point)).all()
    if priors is None:
        assert np.isfinite(pm.draw(graph["squares[r]"], random_seed=1, mode=PLAIN)).all()

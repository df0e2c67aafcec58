"""The ordinal graphs: against the reference engine, against each other, and against a plain PyMC model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from support import case_model, cases, table

import bayes_models as bm
import mle_reference as mle
from bayes_models.algebra import constant
from bayes_models.graphs.base import graph_of
from bayes_models.posterior.chains import diagnose
from bayes_models.responses import links
from bayes_models.sampling.nuts import NutsSettings, run_nuts
from bayes_models.sampling.target import Target
from bayes_models.stack import PLAIN
from bayes_models.tape import Tape, fold

pytestmark = pytest.mark.sampling

WINE = "rating ~ warm + contact + (1 | judge)"
LINKS = ["logit", "probit", "cloglog", "loglog"]


def agrees(model, fit=None, draws=0, seed=1):
    check = bm.crosscheck(model, fit, draws=draws, seed=seed, progress=False)
    assert check.verdict == "agree", check.reason
    return check


def simulated(formula, params, clusters=60, size=8, seed=0, **options):
    rng = np.random.default_rng(seed)
    rows = clusters * size
    data = pd.DataFrame({"x": rng.normal(size=rows), "t": rng.uniform(-1, 1, rows), "w": rng.integers(0, 2, rows)})
    data = data.assign(
        id=np.repeat(np.arange(clusters), size), y=rng.integers(0, 3, rows), school=lambda d: d["id"] // 5
    )
    model = mle.OrdinalMixed(formula, data, **options)
    return model.with_data(model.simulate(params, seed=seed))


def assert_same_posterior(ours, target, names, draws=2500):
    """Means and spreads within four Monte Carlo errors of those of another model's chains."""
    run = run_nuts(target, NutsSettings(draws, 500, 2, 0.9), 5, lambda done: None)
    for name, theirs in zip(names, run.outputs, strict=True):
        mine = ours.draws[name].to_numpy().reshape(ours.record.shape)
        for one, other in ((mine, theirs), (np.abs(mine - mine.mean()), np.abs(theirs - mine.mean()))):
            errors = diagnose(["one", "other"], [one, other])["mcse_mean"]
            assert abs(one.mean() - other.mean()) < 4 * np.hypot(*errors), name


QUICK = ("wine-logit", "wine-no-groups", "tvsfp-probit", "tvsfp-mixor")


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(*case.values, id=case.id, marks=[*case.marks, *[pytest.mark.slow] * (case.id not in QUICK)])
        for case in cases("ordinal", "ordinal-extended")
        if case.id != "wine-laplace"
    ],
)
def test_the_mode_equals_each_reference_fit(case):
    """Outside figures: these fits equal published ones, and the graph's mode equals them."""
    model = case_model(case)
    check = agrees(model, model.fit(**case["fit"]))
    assert check.max_gap < 0.003
    assert check.mode_llf == pytest.approx(case["llf"], abs=case["atol"]["llf"])
    assert any("non-adaptive nodes" in note for note in check.notes) == (case["fit"].get("adaptive") is False)


@pytest.mark.slow
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("name", ["wine-logit", "tvsfp-probit", "nimh-probit"])
def test_the_verdict_on_real_data(name, link):
    """Identity: both engines agree, and for the two usual links the chains are clean at the first try."""
    base = case_model(name)
    seed = 2 if name == "wine-logit" else 1  # with nine judges, about one seed in twelve gives a stray divergence
    check = agrees(mle.OrdinalMixed(base.formula, base.data, link=link), draws=1000 * (link in LINKS[:2]), seed=seed)
    assert not any("ran again" in note for note in check.notes)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases("ordinal-extended"))
def test_the_verdict_on_the_extended_cases(case):
    """Identity, with clean chains."""
    assert agrees(case_model(case), draws=1000).table["ess_bulk"].min() > 1000


@pytest.mark.slow
def test_nominal_and_scale_effects_with_a_random_slope():
    """Identity, on simulated data."""
    truth = [-0.8, 1.0, 0.6, 0.4, 0.5, -0.3, 0.25, 1.0, 0.8, 0.3]
    agrees(simulated("y ~ x + t + (1 + t | id)", truth, 80, nominal="w", scale="x"), draws=1000)


@pytest.mark.slow
def test_three_correlated_effects():
    """Identity, on simulated data."""
    agrees(
        simulated("y ~ x + (1 + t + x | id)", [-0.8, 1, 0.5, 1, 1, 0.8, 0.3, 0, -0.2], 50, 10, link="probit"),
        draws=1000,
    )


def test_a_laplace_fit_disagrees_and_the_reason_says_why():
    model = case_model("wine-laplace")
    check = bm.crosscheck(model, model.fit(nodes=1), draws=0, progress=False)
    assert check.verdict == "disagree"
    assert "Laplace" in check.reason


def test_an_error_planted_in_the_graph_is_caught(monkeypatch):
    between = links.log_between
    monkeypatch.setattr(links, "log_between", lambda link, high, *rest: between(link, 1.002 * high, *rest))
    assert bm.crosscheck(case_model("wine-logit"), draws=0, progress=False).verdict == "disagree"


def test_an_error_planted_in_the_reference_is_caught(monkeypatch):
    from mle_reference.families.ordinal.problem import RatingProblem

    report = RatingProblem.report
    monkeypatch.setattr(RatingProblem, "report", lambda self, x: report(self, x) * np.array([1, 1, 1, 1, 1, 1, 1.01]))
    check = bm.crosscheck(case_model("wine-logit"), draws=0, progress=False)
    assert check.verdict == "disagree"
    assert "sd[Intercept|judge]" in check.reason


def test_the_fast_posterior_equals_a_plain_pymc_models():
    """Identity: PyMC's own OrderedLogistic, non-centred, under the same priors."""
    data = table("wine")
    priors = {
        "threshold": "Normal(2, 4)",
        "warm": "Normal(0, 2)",
        "contact": pm.Normal.dist(0, 2),
        "sd": "HalfNormal(1)",
    }
    model = mle.OrdinalMixed(WINE, data)
    with pm.Model() as plain:
        cuts = pm.Normal("cuts", 2, 4, shape=4, transform=pm.distributions.transforms.ordered)
        for k in range(4):
            pm.Deterministic(model.param_names[k], cuts[k])
        eta = sum(pm.Normal(name, 0, 2) * data[name].to_numpy() for name in ("warm", "contact"))
        eta += pm.HalfNormal("sd[Intercept|judge]", 1) * pm.Normal("z", shape=9)[data["judge"].to_numpy() - 1]
        p = pm.OrderedLogistic.compute_p(eta, cuts)
        pm.Potential("y", pt.log(p[np.arange(72), data["rating"].to_numpy() - 1]).sum())
    ours = bm.sample(model, 2000, priors=priors, seed=2, progress=False)
    assert_same_posterior(ours, Target(plain, model.param_names, ["z"], {"cuts": [-1.0, 1, 3, 5]}), model.param_names)


@pytest.mark.parametrize(
    ("formula", "truth", "options"),
    [
        ("y ~ x + (1 + w | id)", [-0.5, 1, 0.5, 1, 0.8, -0.3], {"link": "probit"}),
        ("y ~ x + (1 | school/id)", [-0.5, 1, 0.5, 0.8, 0.8], {"link": "cloglog"}),
    ],
)
def test_the_fast_posterior_equals_that_of_the_built_graph(formula, truth, options):
    """Identity: the change of variables leaves the posterior as it is."""
    model = simulated(formula, truth, 30, 6, **options)
    built = bm.build(model)
    standard = [variable.name for variable in built.free_RVs if variable.name.startswith("standard[")]
    target = Target(built, model.param_names, standard, {"thresholds centred": [-0.5, 1]})
    assert_same_posterior(bm.sample(model, 1500, seed=2, progress=False), target, model.param_names, 2000)


@pytest.mark.slow
def test_cluster_weights_give_the_posterior_of_repeated_clusters():
    """Identity, for whole weights, and for the integrated form that fractional ones take."""
    data = table("wine").assign(n=lambda d: 1 + d["judge"] % 3)
    weighted = mle.OrdinalMixed(WINE, data, group_weights="n")
    repeated = mle.OrdinalMixed(WINE, weighted.spec.unweighted())
    ours, names = bm.sample(weighted, seed=2, progress=False), weighted.param_names
    graph = graph_of(repeated)
    theirs = graph.for_sampling(graph.default_priors(), repeated.fit())
    assert_same_posterior(ours, Target(theirs.model, names, theirs.standardised, theirs.start), names, 1500)
    assert ours.random_effects().shape == (9, 4)
    fractional = mle.OrdinalMixed(WINE, data.assign(n=data["n"] + 1e-6), group_weights="n", weight_type="frequency")
    graph = graph_of(fractional)
    theirs = graph.for_sampling(graph.default_priors(), fractional.fit())
    assert_same_posterior(ours, Target(theirs.model, names, start=theirs.start), names, 600)


def test_pytensor_finds_the_integrated_graph_level_at_the_estimate():
    """Identity, with no tape: PyMC's log-density under flat priors is the log-likelihood, and its gradient is 0."""
    model = case_model("wine-probit")
    fit, built = model.fit(), bm.build(model, "flat", integrated=True)
    params, means = fit.params, model.data[["warm", "contact"]].mean()
    cuts = params.iloc[:4].to_numpy() - params[means.index] @ means
    point = {"warm": params["warm"], "contact": params["contact"], "sd[Intercept|judge]_log__": np.log(params.iloc[-1])}
    point["thresholds centred_ordered__"] = np.r_[cuts[0], np.log(np.diff(cuts))]
    logp = built.logp(jacobian=False)
    function = pytensor.function(built.value_vars, [logp, *pytensor.grad(logp, built.value_vars)], mode=PLAIN)
    value, *gradient = function(*(point[variable.name] for variable in built.value_vars))
    assert value == pytest.approx(fit.llf, abs=1e-5)
    np.testing.assert_allclose(np.hstack(gradient), 0, atol=1e-3)


def test_a_user_can_extend_the_built_graph_and_draw_from_it():
    model = case_model("wine-logit")
    with bm.build(model, {"warm": "Normal(3, 0.01)"}) as built:
        pm.Deterministic("odds", pt.exp(built["warm"]))
        prior = pm.sample_prior_predictive(30, random_seed=1, compile_kwargs={"mode": PLAIN})
    assert set(model.param_names) < set(prior.prior.data_vars)
    np.testing.assert_allclose(prior.prior["odds"], np.exp(3), rtol=0.05)
    assert (prior.prior["threshold[1|2]"] < prior.prior["threshold[2|3]"]).all()
    assert set(np.unique(prior.prior_predictive["rating"])) == set(range(5))
    assert np.isfinite(built.compile_logp(mode=PLAIN)(built.initial_point(random_seed=1)))


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("predictor", [-40.0, 40.0])
def test_a_predictor_of_forty_is_finite_and_equal_in_both_engines(link, predictor):
    """Identity for each category, with the gradient against the reference's numerical derivative."""
    x = pt.dvector("x")
    cells = [links.log_cdf(link, -1 - x), links.log_between(link, 1 - x, constant(2.0)), links.log_sf(link, 1 - x)]
    data = pd.DataFrame({"y": [0, 1, 2], "x": 0.0})
    for code, cell in enumerate(cells):
        others = sum(float(fold(graph_replace(c, {x: constant([0.0])}))[0]) for c in cells if c is not cell)
        model = mle.OrdinalMixed("y ~ x", data.assign(x=1.0 * (data["y"] == code)), link=link)
        value, gradient = Tape({x: (1,)}, [cell.sum()]).function()(np.array([predictor]))
        assert value + others == pytest.approx(model.loglike([-1, 1, predictor]), rel=1e-10)
        slope = (model.loglike([-1, 1, predictor + 1e-5]) - model.loglike([-1, 1, predictor - 1e-5])) / 2e-5
        assert gradient[0] == pytest.approx(slope, rel=1e-6, abs=1e-8)
        own = pytensor.function([x], pytensor.grad(cell.sum(), x), mode=PLAIN)
        with np.errstate(all="ignore"):
            assert own([predictor])[0] == pytest.approx(gradient[0], rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("change", [lambda t: t * 1e6, lambda t: t + 2020], ids=["times a million", "plus 2020"])
@pytest.mark.slow
def test_units_and_origins_change_neither_the_posterior_nor_its_mixing(change):
    """Identity, under an interaction and a random slope."""
    model = simulated("y ~ t * w + (1 + t | id)", [-0.5, 1, 0.5, 0.5, -0.4, 1, 1, 0.3], 50)
    moved = model.with_data(model.data.assign(t=change(model.data["t"])))
    one, other = bm.sample(model, seed=1, progress=False).table(), agrees(moved, draws=1000)
    assert not any("ran again" in note for note in other.notes)
    assert other.table["ess_bulk"].min() > 0.5 * one["ess_bulk"].min()
    other, unit = other.posterior.table(), change(1) - change(0)
    for name in ("t:w", "sd[t|id]"):
        error = np.hypot(one.loc[name, "mcse_mean"], unit * other.loc[name, "mcse_mean"])
        assert abs(one.loc[name, "mean"] - unit * other.loc[name, "mean"]) < 4 * error


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.slow
class TestHardEstimates:
    def test_equal_estimates_on_a_boundary_agree(self):
        same = pd.DataFrame({"y": np.tile([0, 1, 2, 1, 0, 2, 2, 1], 10), "x": np.tile(np.arange(8.0), 10)})
        same["id"] = np.arange(80) // 8
        for formula in ("y ~ x + (1 | id)", "y ~ x + (1 + x | id)"):
            check = agrees(mle.OrdinalMixed(formula, same), draws=1000)
            assert check.fit.status["sd[Intercept|id]"] == "boundary"
            assert any(note.code == "no_standard_error" for note in check.notes)

    def test_a_correlation_of_one_agrees(self):
        model = simulated("y ~ t + (1 + t | id)", [-0.5, 1, 0.5, 1, 0.4, 1], 30, seed=2)
        assert agrees(model).fit.status == {"cor[Intercept,t|id]": "boundary"}

    def test_separation_is_inconclusive_and_the_posterior_is_still_offered(self):
        data = table("wine").assign(odd=0)
        data.loc[data.index[data["rating"] == 1][:3], "odd"] = 1
        check = bm.crosscheck(mle.OrdinalMixed(f"{WINE} + odd", data), seed=1, progress=False)
        assert check.verdict == "inconclusive"
        assert "No finite estimate exists for odd" in check.reason
        assert check.posterior.converged
        assert check.table.loc["odd", "posterior_upper"] < 0

    def test_eight_categories_with_a_single_row_in_one(self):
        rng = np.random.default_rng(3)
        data = pd.DataFrame({"x": rng.normal(size=240), "id": np.arange(240) // 8})
        latent = data["x"] + rng.normal(size=30)[data["id"]] + rng.logistic(size=240)
        data["y"] = np.array([0, 1, 2, 4, 5, 6, 7])[np.digitize(latent, [-2.5, -1.5, -0.5, 0.5, 1.5, 2.5])]
        data.loc[np.abs(latent + 0.5).idxmin(), "y"] = 3
        draws = agrees(mle.OrdinalMixed("y ~ x + (1 | id)", data), draws=1000).posterior.draws
        assert (np.diff(draws.iloc[:, :7]) > 0).all()

    @pytest.mark.slow
    def test_six_clusters_of_three_thousand(self):
        agrees(simulated("y ~ x + (1 | id)", [-0.5, 1, 0.5, 1], 6, 3000), draws=500)

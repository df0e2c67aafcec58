"""Behaviour: for each part of the verdict and each family, a small planted error gets "disagree", and there alone."""

import json
from dataclasses import replace
from importlib import import_module

import numpy as np
import pymc as pm
import pytest
from eiv_cases import WAYS, corn, model_of, simulated
from gee_cases import awkward_model, respiratory
from support import case_model, table

import bayes_models as bm
import mle_reference as mle
from bayes_models.graphs.base import graph_of
from bayes_models.sampling import run
from benchmarks import agreement
from mle_reference.formulas.design import Design
from mle_reference.numerics.covariance import Covariance

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]

MODELS = {
    "ordinal": lambda: case_model("wine-logit"),
    "gee": lambda: respiratory(),
    "pig": lambda: mle.PoissonInverseGaussian("rating ~ warm", table("wine").assign(rating=lambda d: d["rating"] ** 2)),
    "eiv": corn,
}
PARTS = ["design", "estimates", "log-likelihood", "standard errors", "intervals", "tests", "predictions", "effects"]
PARTS += ["means", "random effects", "built graph", "sampled density", "posterior summaries"]
DERIVED = ["intervals", "tests", "predictions", "effects", "means"]
every_family = pytest.mark.parametrize("family", MODELS)


def checked(model, fit=None, draws=0, **options):
    return bm.crosscheck(model, fit, draws=draws, chains=1, seed=1, progress=False, **options)


def assert_fails(check, *parts, perhaps=()):
    assert check.verdict == "disagree"
    failed = check.parts.index[check.parts["result"] == "disagree"]
    assert [name for name in failed if name in parts or name not in perhaps] == list(parts), check.parts


def changed(fit, **fields):
    return type(fit)(fit.model, replace(fit.estimate, **fields))


def wrap(monkeypatch, owner, name, change):
    """Pass what a function returns through ``change``."""
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **keywords: change(right(*args, **keywords)))


@every_family
def test_the_table_and_where_it_shows(family):
    check = checked(MODELS[family](), draws=40)
    parts, absent = (
        check.parts,
        {"gee": ["log-likelihood", "random effects"], "pig": ["random effects"]}.get(family, []),
    )
    assert list(parts.index) == PARTS and list(parts.columns) == ["gap", "limit", "result"]
    assert parts.loc[absent, "result"].str.match(r"not compared: \w").all()
    compared = parts.drop(index=absent)
    assert (compared["result"] == "agree").all() and (compared["gap"] < compared["limit"] / 2).all()
    assert (compared["gap"] < compared["limit"] / 10).drop("intervals").all()  # which both engines approximate
    assert "not_compared" not in [note.code for note in check.notes]
    assert all(name in check.summary() for name in PARTS)
    record = json.loads(json.dumps(check.to_dict(), allow_nan=False))["parts"]
    assert [part["result"] for part in record.values()] == list(parts["result"])


@every_family
def test_an_estimate(family):
    fit = MODELS[family]().fit()
    values = fit.estimate.values.copy()
    values[-1] += 0.012 * fit.bse.iloc[-1]
    check = checked(fit.model, changed(fit, values=values))
    assert check.verdict == "disagree" and check.parts.loc["estimates", "result"] == "disagree"


@pytest.mark.parametrize("family", ["ordinal", "pig", "eiv"])
def test_a_log_likelihood(family):
    fit = MODELS[family]().fit()
    assert_fails(checked(fit.model, changed(fit, llf=fit.llf + 0.01)), "log-likelihood")


@pytest.mark.parametrize(
    ("family", "cov"),
    [
        *((family, cov) for family in ("ordinal", "pig") for cov in ("observed", "opg", "robust")),
        *(("gee", cov) for cov in ("robust", "model", "mancl-derouen", "kauermann-carroll")),
        *(("eiv", cov) for cov in ("normal", "robust")),
    ],
)
@pytest.mark.slow
def test_each_covariance(family, cov):
    """The standard errors are 1.5% too large."""
    fit = MODELS[family]().fit(cov=cov)
    right = fit.estimate.covariance
    check = checked(
        fit.model, changed(fit, covariance=Covariance(1.015**2 * right.matrix, 1.015 * right.root, right.open))
    )
    assert_fails(check, "standard errors", perhaps=["intervals"])
    np.testing.assert_allclose(check.table["graph_se"], fit.bse, rtol=1e-3)


@every_family
def test_a_correlation_of_two_estimates(family):
    fit = MODELS[family]().fit()
    matrix = fit.estimate.covariance.matrix.copy()
    matrix[0, 1] = matrix[1, 0] = matrix[0, 1] + 0.02 * np.sqrt(matrix[0, 0] * matrix[1, 1])
    check = checked(fit.model, changed(fit, covariance=replace(fit.estimate.covariance, stated=matrix)))
    assert_fails(check, "standard errors")
    assert "correlation" in check.reason


@every_family
def test_the_coding_of_new_rows(family, monkeypatch):
    """Every covariate of a new row is read 2% too large."""
    model = MODELS[family]()
    wrap(monkeypatch, Design, "new", lambda found: (1.02 * found[0], found[1]))
    assert_fails(checked(model), "predictions", "means")


@every_family
def test_the_standard_error_of_a_prediction(family):
    fit = MODELS[family]().fit()
    right = fit.estimate.covariance
    check = checked(fit.model, changed(fit, covariance=replace(right, stated=right.matrix, root=1.03 * right.root)))
    assert_fails(check, "predictions", "effects", "means", perhaps=DERIVED)


def test_random_effects_and_their_spread(monkeypatch):
    from mle_reference.latent.effects import Conditional

    with monkeypatch.context() as patch:
        wrap(patch, Conditional, "means", lambda levels: [0.97 * effects for effects in levels])
        assert_fails(checked(MODELS["ordinal"]()), "predictions", "random effects")
    wrap(monkeypatch, Conditional, "variances", lambda variances: 1.06 * variances)
    assert_fails(checked(MODELS["ordinal"]()), "random effects")


@pytest.mark.parametrize(
    "change", [lambda mean, var: (mean + 0.03 * var**0.5, var), lambda mean, var: (mean, 1.06 * var)]
)
def test_true_values_and_their_spread(change, monkeypatch):
    from mle_reference.families.eiv.structure import Structure

    wrap(monkeypatch, Structure, "true_values", lambda found: change(*found))
    assert_fails(checked(corn()), "random effects")


@every_family
def test_the_built_graph(family, monkeypatch):
    """Some of its parameters act with 1% too much force."""
    model = MODELS[family]()
    module = import_module(type(graph_of(model)).__module__)

    def stronger(values):
        return values._replace(named={name: 1.01 * value for name, value in values.named.items()})

    plants = {
        "ordinal": ("declare_parameters", stronger),
        "gee": ("declare_all", lambda found: {name: 1.01 * value for name, value in found.items()}),
        "pig": ("declare_parameters", stronger),
        "eiv": ("declare_parameters", lambda found: found | {"nitrogen": 1.01 * found["nitrogen"]}),
    }
    wrap(monkeypatch, module, *plants[family])
    check = checked(model)
    assert_fails(check, "built graph")
    assert "Bayesian engine is wrong" in check.reason


@every_family
def test_the_sampled_density(family, monkeypatch):
    """It is tilted by a twentieth for each standard error of the last parameter. That is no finding about the data."""
    model = MODELS[family]()
    name, se = model.param_names[-1], model.fit().bse.iloc[-1]

    def tilted(sampled):
        with sampled.model:
            pm.Potential("tilt", -0.05 * sampled.model[name] / se)
        return sampled

    wrap(monkeypatch, type(graph_of(model)), "for_sampling", tilted)
    check = checked(model, draws=20)
    assert_fails(check, "sampled density")
    assert not any(note.startswith("The posterior of") for note in check.notes)


def test_a_lost_jacobian_of_the_effects(monkeypatch):
    from bayes_models.graphs.latent import sampled

    right = pm.Potential
    monkeypatch.setattr(sampled.pm, "Potential", lambda name, value: right(name, value * float("change" not in name)))
    assert_fails(checked(MODELS["ordinal"](), draws=20), "sampled density")


@pytest.mark.parametrize(
    ("fault", "result"),
    [
        (lambda chain: {"densities": chain.densities - 1e11}, "not compared"),
        (lambda chain: {"points": chain.points[[0] * 4], "densities": chain.densities[[0] * 4]}, "not compared"),
        (lambda chain: {"densities": chain.densities - [1e11, 0, 0, 0]}, "agree"),
        (lambda chain: {"densities": chain.densities - [1e11, 0, 0, 0.01]}, "disagree"),
    ],
    ids=["stranded", "still", "one stranded draw", "one stranded draw and an error"],
)
def test_draws_that_are_not_from_the_posterior_are_no_evidence(fault, result, monkeypatch):
    """Behaviour: they neither pass nor fail the sampled density, nor widen its limit."""
    wrap(monkeypatch, run, "run_nuts", lambda chain: replace(chain, **fault(chain)))
    check = checked(MODELS["pig"](), draws=20)
    assert check.parts.loc["sampled density", "result"].split(":")[0] == result
    assert check.verdict == ("disagree" if result == "disagree" else "inconclusive")


def test_the_samplers_gradient(monkeypatch):
    """Its density is right, and its gradient 2% too steep."""
    model = MODELS["pig"]()

    def steeper(ready):
        right = ready.target.program.function(ready.target.whitening)
        ready.target.program.function = lambda whitening: lambda y: (right(y)[0], 1.02 * right(y)[1])
        return ready

    wrap(monkeypatch, run, "_prepare", steeper)
    check = checked(model, draws=20)
    assert_fails(check, "sampled density")
    assert "gradient" in check.reason


def test_a_papers_standard_errors():
    """Outside figure: the wine table's published estimates and standard errors."""
    model, paper = case_model("wine-logit"), {"warm": 0.595, "contact": 0.513}
    check = checked(model, estimates={"warm": 3.063, "contact": 1.835}, standard_errors=paper, decimals=3)
    assert check.verdict == "agree" and check.table["given_se"].dropna().to_dict() == paper
    assert checked(model, standard_errors={"warm": 0.6, "contact": 0.5}, decimals=1).verdict == "agree"
    check = checked(model, standard_errors={"warm": 0.6, "contact": 0.5})
    assert_fails(check, "standard errors")
    assert "given standard error of contact" in check.reason and "decimals=" in check.reason
    for wrong, message in (({"wram": 1}, "Did you mean"), ({"warm": -1}, "at least 0"), ([1], "by name")):
        with pytest.raises(mle.InputError, match=message):
            checked(model, standard_errors=wrong)


@pytest.mark.parametrize("way", [way for way in WAYS if way not in ("error_var", "replicates", "instrument")])
@pytest.mark.slow
def test_the_robust_covariance_of_each_way_of_stating_errors(way):
    """Identity between the engines."""
    model = model_of(way, simulated(80))
    check = checked(model, model.fit(cov="robust"))
    assert check.verdict == "agree" and check.parts.loc["standard errors", "gap"] < 1e-3


@pytest.mark.parametrize("cov", ["model", "mancl-derouen", "kauermann-carroll"])
def test_gee_covariances_with_weights_and_a_dispersion(cov):
    """Identity between the engines."""
    model = awkward_model()
    assert checked(model, model.fit(cov=cov, dispersion="pearson")).parts.loc["standard errors", "gap"] < 1e-3


@pytest.mark.parametrize(("variance", "ddof"), [(200, 1), (230, 0), (230, 1)])
def test_stated_errors_that_leave_no_scatter(variance, ddof):
    """Identity between the engines, on the boundary."""
    model = mle.ErrorsInVariables("corn_yield ~ nitrogen", corn().data, error_var={"nitrogen": variance})
    check = checked(model, model.fit(ddof=ddof))
    assert check.fit.status == {"residual_var": "boundary"}
    assert (check.parts["result"].iloc[:-2] == "agree").all(), check.parts


@pytest.mark.parametrize(
    ("design", "seed"),
    [("ordinal", 44), ("ordinal", 46), ("ordinal", 51), ("pig", 30), ("crossed", 60)],
    ids=["a correlation of -1", "a far tail", "a level boundary", "a tau of 0", "two maxima"],
)
@pytest.mark.slow
def test_right_fits_of_awkward_tables_agree(design, seed):
    """Identity, on simulated tables where two right searches end apart."""
    fit = agreement.FAMILIES[design](np.random.default_rng(seed))
    if design == "crossed":  # the two maxima are those of Laplace's approximation alone
        fit = fit.model.fit(nodes=1)
    check = checked(fit.model, fit)
    assert check.verdict == "agree", check.reason
    assert ("boundary" in fit.status.values()) == (seed in (44, 51, 30))
    assert any("more than one maximum" in note for note in check.notes) == (seed == 60)


@pytest.mark.parametrize(
    "seed",
    [1049, 1178, 1150, 1177, 1284, 1078, 2013],
    ids=["flat replicate", "flipping correlation", "survey's icc", "saddle", "level top", "many units", "bent V"],
)
@pytest.mark.slow
def test_right_fits_with_pairs_of_features_agree(seed):
    """Identity, on simulated tables."""
    fit = agreement.pairs(np.random.default_rng(seed))
    check = checked(fit.model, fit)
    assert check.verdict == "agree", check.reason


@pytest.mark.parametrize(
    ("module", "name", "change", "part"),
    [
        ("contrasts", "_win_odds", lambda odds: 1.03 * odds, "effects"),
        ("contrasts", "number_needed", lambda found: (found[0].assign(upper=1.1 * found[0]["upper"]), []), "effects"),
        ("contrasts", "contrast", lambda found: replace(found, null=found.null + 0.03), "tests"),
        ("effects", "_log_ratios", lambda found: replace(found, null=2.0), "posterior summaries"),
    ],
)
def test_what_a_trial_reports(module, name, change, part, monkeypatch):
    wrap(monkeypatch, import_module(f"mle_reference.results.{module}"), name, change)
    assert_fails(checked(MODELS["ordinal"](), draws=40 * (part == "posterior summaries")), part, perhaps=["tests"])


def test_the_rows_of_data(monkeypatch):
    def uneven(found):
        return found if found.given is None else replace(found, weights=np.arange(1.0, len(found.weights) + 1))

    wrap(monkeypatch, import_module("mle_reference.results.population").TargetPopulation, "of", uneven)
    assert_fails(checked(MODELS["ordinal"]()), "effects", perhaps=["tests"])

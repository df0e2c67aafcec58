"""The built graph as a PyMC user meets it: data, labels, predictions, scores, hyperpriors and blocks."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from eiv_cases import model_of, simulated
from gee_cases import respiratory
from numpy.testing import assert_allclose
from support import case_model, table

import bayes_models as bm
import mle_reference as mle
from bayes_models.posterior.chains import diagnose
from bayes_models.stack import groups_of, inference_data, uncompiled

pytestmark = [
    pytest.mark.sampling,
    pytest.mark.filterwarnings("ignore:The chains failed", "ignore:The effect of Potentials"),
]
MODELS = {
    "ordinal": lambda: case_model("wine-logit"),
    "gee": lambda: respiratory(),
    "pig": lambda: case_model("hiv-aids"),
    "eiv": lambda: model_of("error_var", simulated(40)),
}


@pytest.fixture(autouse=True)
def without_a_compiler():
    with uncompiled():
        yield


def briefly(model, draws=200, **options):
    return bm.sample(model, draws, chains=1, tune=100, seed=1, progress=False, retry=False, **options)


@pytest.fixture(scope="module")
def posteriors():
    return {family: briefly(make()) for family, make in MODELS.items()}


def predicted(post, new, idata=None):
    """(draws, rows, ...) by variable, from PyMC."""
    with bm.build(post.model):
        bm.set_data(post.model, new)
        drawn = pm.sample_posterior_predictive(post.idata if idata is None else idata, random_seed=1, progressbar=False)
    return {name: values.to_numpy()[0] for name, values in groups_of(drawn)["posterior_predictive"].items()}


def assert_mean(draws, expected):
    """Given the posterior's draws, these are independent."""
    assert (np.abs(draws.mean(axis=0) - expected) < 4.5 * draws.std(axis=0) / np.sqrt(len(draws))).all()


def test_the_graph_has_data_and_the_users_labels():
    """Behaviour."""
    wine = table("wine").assign(judge=lambda d: "judge " + d["judge"].astype(str)).set_axis(range(100, 172))
    graph = bm.build(mle.OrdinalMixed("rating ~ warm + contact + (1 + warm | judge)", wine))
    assert graph.named_vars_to_dims["effect[judge]"] == ("judge", "term[judge]")
    assert graph.named_vars_to_dims["rating"] == ("row",)
    assert graph.coords["judge"][0] == "judge 1" and graph.coords["term[judge]"] == ("Intercept", "warm")
    assert graph.coords["row"][0] == 100 and graph.coords["column[x]"] == ("warm", "contact")
    assert_allclose(graph["data[x]"].get_value(), wine[["warm", "contact"]])


@pytest.mark.parametrize("family", MODELS)
def test_idata_holds_every_free_variable_and_pymc_scores_it_by_row(posteriors, family):
    """Identity: PyMC's pointwise log-likelihood of the built graph is the reference engine's."""
    post, idata = posteriors[family], posteriors[family].idata
    ours, graph = groups_of(idata), bm.build(post.model)
    assert {variable.name for variable in graph.free_RVs} <= set(ours["posterior"].data_vars)
    assert set(ours["log_prior"].data_vars) == set(post.model.param_names)
    if family != "gee":
        few = inference_data({"posterior": ours["posterior"].isel(draw=slice(10))})
        theirs = groups_of(pm.compute_log_likelihood(few, model=graph, progressbar=False))["log_likelihood"]
        (expected,) = ours["log_likelihood"].data_vars.values()
        assert_allclose(sum(theirs.data_vars.values()), expected[:, :10], rtol=1e-8)
        assert all(values.dims == ("chain", "draw", "row") for values in theirs.data_vars.values())


@pytest.mark.filterwarnings("ignore:.*Pareto", "ignore:Estimated shape")
def test_arviz_scores_the_built_counts_as_loo_does(posteriors):
    """Identity, up to ArviZ's allowance for autocorrelation."""
    post = posteriors["pig"]
    score = az.loo(
        pm.compute_log_likelihood(post.to_arviz(predictive=False), model=bm.build(post.model), progressbar=False)
    )
    assert (getattr(score, "elpd_loo", None) or score.elpd) == pytest.approx(post.loo().elpd, abs=0.3)


def test_fitted_ratings_are_predicted_from_the_posterior_in_the_observed_coding(posteriors):
    """Identity: the mean score of PyMC's draws is that of the posterior's own predictions."""
    post = posteriors["ordinal"]
    groups = groups_of(post.to_arviz(predictive=True, seed=1))
    assert_allclose(groups["observed_data"]["rating"], post.model.data["rating"].astype(int) - 1)
    assert_mean(groups["posterior_predictive"]["rating"].to_numpy()[0], post.predict(scale="score") - 1)


def test_new_rows_of_known_and_of_new_clusters():
    """Identity with the posterior's own predictions. The rows of a new cluster share its effect, and no others do."""
    model = mle.OrdinalMixed("rating ~ warm + (1 | judge)", table("wine"), scale="contact")
    post = briefly(model, 600, priors={"sd": "Normal(4, 0.1)"})
    new = pd.DataFrame({"warm": [0, 1, 0, 0, 0, 1], "contact": [0, 1, 0, 0, 0, 1], "judge": [1, 7, 50, 50, 60, None]})
    draws = predicted(post, new)["rating"]
    assert_mean(draws, post.predict(new, scale="score") - 1)
    # Over the posterior, all rows share the thresholds too. Two clusters are independent only given the parameters.
    one = groups_of(post.idata)["posterior"].isel(draw=[0] * 600).assign_coords(draw=np.arange(600))
    correlation = np.corrcoef(predicted(post, new, inference_data({"posterior": one}))["rating"].T)
    assert correlation[2, 3] > 0.6 and abs(correlation[2, 4]) < 4 / np.sqrt(600)


def test_new_rows_in_the_other_families(posteriors):
    """Identity with the posterior's own predictions, for rows that have no response."""
    for family, name, how in (
        ("gee", "status", {"scale": "score"}),
        ("pig", "counts", {}),
        ("eiv", None, {"x": "measured"}),
    ):
        post = posteriors[family]
        dropped = post.model.spec.responses[: None if family == "pig" else 1]
        new = post.model.data.iloc[[5, 1, 9]].drop(columns=list(dropped))
        draws = predicted(post, new)[name or "observed[y]"]
        assert_mean(draws + (family == "gee"), post.predict(new, **how).to_numpy())


def test_set_data_names_what_it_cannot_use(posteriors):
    """Behaviour."""
    model, good = posteriors["ordinal"].model, {"warm": [0, 1], "contact": [0, 0]}
    with pytest.raises(mle.InputError, match="in context"):
        bm.set_data(model, good)
    with bm.build(model):
        for new, message in (({"warm": [0, np.nan]}, "missing or invalid"), ({"rating": [1, 9]}, "no category")):
            with pytest.raises(mle.InputError, match=message):
                bm.set_data(model, good | new)
    with pm.Model(), pytest.raises(mle.InputError, match="holds no rows"):
        bm.set_data(model, good)


@pytest.mark.parametrize("way", ["error_cov", "rows and replicates", "error_sd"])
def test_the_free_variables_in_idata_give_its_true_values(way):
    """Identity, also with correlated errors and an exact reading. They are standard normal."""
    data = simulated(30)
    data.loc[3, "x_se"] = 0
    post = briefly(model_of(way, data), 50)
    graph, draws = bm.build(post.model), groups_of(post.idata)["posterior"]
    for name in post.model.spec.arrays.columns:
        again = pm.compute_deterministics(draws, var_names=[f"true[{name}]"], model=graph, progressbar=False)
        assert_allclose(again[f"true[{name}]"], draws[f"true[{name}]"], atol=1e-8)
        assert abs(draws[f"standardised[{name}]"].std() - 1) < 4 / np.sqrt(2 * 50 * 30)


def test_the_free_variables_in_idata_give_its_parameters_and_effects():
    """Identity, with centred slopes, priors per unit of spread, nesting and weighted clusters."""
    wine = table("wine").assign(panel=lambda d: d["judge"] % 3, n=lambda d: 1 + (d["judge"] % 3 == 0))
    formula = "rating ~ warm + (1 | panel) + (1 + warm | panel:judge)"
    post = briefly(mle.OrdinalMixed(formula, wine, scale="contact", group_weights="n"), 20)
    graph, draws = bm.build(post.model), groups_of(post.idata)["posterior"]
    again = pm.compute_deterministics(draws, model=graph, progressbar=False)
    assert {"effect[panel]", "effect[panel:judge]", "warm", "sd[Intercept|panel:judge]"} <= set(again) & set(draws)
    for name in set(again.data_vars) & set(draws.data_vars):
        assert_allclose(again[name], draws[name], atol=1e-8, err_msg=name)


def test_two_priors_share_a_hyperprior():
    """Identity: given the coefficients, an inverse gamma variance is inverse gamma again."""
    model, variance = case_model("wine-no-groups"), pm.InverseGamma.dist(5, 4)
    variance.name = "variance"
    priors = {name: pm.Normal.dist(0, variance**0.5) for name in ("warm", "contact")}
    assert [variable.name for variable in bm.build(model, priors).free_RVs].count("variance") == 1
    check = bm.crosscheck(model, priors=priors, draws=500, seed=1, progress=False)
    draws = check.posterior.draws
    gap = (draws["variance"] - (4 + (draws["warm"] ** 2 + draws["contact"] ** 2) / 2) / 5).to_numpy().reshape(4, -1)
    assert check.verdict == "agree" and abs(gap.mean()) < 4 * diagnose(["gap"], [gap])["mcse_mean"].item()
    assert "variance" in groups_of(check.posterior.idata)["posterior"]


@pytest.mark.parametrize("family", MODELS)
def test_a_users_block_is_left_untouched_by_all_but_build(family):
    """Behaviour. The block's own variable serves as a hyperprior."""
    model = MODELS[family]()
    name = next(parameter.name for parameter in model.spec.parameters if parameter.kind == "coefficient")
    with pm.Model() as own:
        priors = {name: pm.Normal.dist(0, pm.HalfNormal("spread", 2))}
        check = bm.crosscheck(model, priors=priors, draws=30, chains=1, seed=1, progress=False)
        assert check.parts.loc["sampled density", "result"] == "agree"
        assert "spread" in groups_of(check.posterior.idata)["posterior"]
        bm.find_mode(model, None)
        assert list(own.named_vars) == ["spread"] and not own.coords
        bm.build(model, priors)
        bm.set_data(model, model.data.head(3))
    assert set(model.param_names) < set(own.named_vars) and len(own.coords["row"]) == 3
    assert [variable.name for variable in own.free_RVs].count("spread") == 1


@pytest.mark.parametrize("family", MODELS)
def test_from_idata_gives_back_the_posterior(posteriors, family, tmp_path):
    """Identity, also once it is saved."""
    post = posteriors[family]
    again = bm.Posterior.from_idata(post.model, post.idata, priors="default")
    again.save(tmp_path / "again.nc")
    for each in (again, bm.load(tmp_path / "again.nc")):
        pd.testing.assert_frame_equal(each.table(), post.table())
        assert_allclose(each.predict(), post.predict())
        assert "PyMC" in each.summary()


def test_from_idata_refuses_the_draws_of_another_model(posteriors):
    """Behaviour."""
    post = posteriors["ordinal"]
    fewer = post.model.with_data(post.model.data.iloc[8:])
    for model, idata, message in (
        (post.model, post.draws, "what pm.sample returns"),
        (post.model, posteriors["pig"].idata, "lack"),
        (fewer, post.idata, "other labels"),
    ):
        with pytest.raises(mle.InputError, match=message):
            bm.Posterior.from_idata(model, idata)
    with pytest.raises(mle.InputError, match="priors of these draws are not known"):
        bm.Posterior.from_idata(post.model, post.idata).prior_sensitivity()

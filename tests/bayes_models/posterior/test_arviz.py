"""Draws that leave the library: the groups that ArviZ's plots need, and responses for new rows."""

from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from eiv_cases import model_of, simulated
from gee_cases import respiratory
from support import case_model, table

import bayes_models as bm
import mle_reference as mle
from bayes_models.stack import groups_of

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]

WORDS = dict(enumerate(["none", "slight", "some", "much", "extreme"], 1))
MODELS = {
    "ratings": lambda: mle.OrdinalMixed(
        "rating ~ warm + (1 | judge)",
        table("wine").assign(rating=lambda d: d["rating"].map(WORDS)),
        levels=[*WORDS.values()],
    ),
    "count": lambda: mle.NegativeBinomial("aids ~ insured", table("hiv_aids")),
    "counts": lambda: case_model("hiv-aids"),
    "binomial": lambda: mle.Binomial("cbind(k, n - k) ~ warm", table("wine").assign(k=lambda d: d["rating"], n=6)),
    "gee": respiratory,
    "eiv": lambda: model_of("error_var", simulated(40)),
}


@cache
def post_of(name):
    return bm.sample(MODELS[name](), 100, chains=2, seed=1, progress=False, retry=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["count", "counts", "eiv"])
def test_the_plots_of_the_workflow_run(name):
    """Behaviour, and the identity of the prior group with the priors' own draws."""
    post = post_of(name)
    idata, slope = post.to_arviz(), next(each.name for each in post.spec.parameters if each.kind == "coefficient")
    groups = groups_of(idata)
    y, prior = next(iter(groups["observed_data"].data_vars)), groups["prior"][slope]
    assert float(prior.std()) == pytest.approx(post.priors[slope].arguments["sigma"], rel=4 / np.sqrt(2 * prior.size))
    if az.__version__.startswith("0."):
        values = az.loo_pit(idata, y=y)
        az.plot_ppc(idata, group="prior", num_pp_samples=2)
        az.plot_ppc(idata, num_pp_samples=2)
        az.plot_dist_comparison(idata, var_names=[slope])
    else:
        values = az.loo_pit(idata, var_names=y)[y]
        az.plot_ppc_dist(idata, group="prior_predictive", num_samples=2)
        az.plot_ppc_dist(idata, num_samples=2)
        az.plot_prior_posterior(idata, var_names=[slope])
    az.plot_khat(az.loo(idata, pointwise=True))
    plt.close("all")
    assert np.shape(values) == (len(post.model.data),) and 0.3 < np.mean(np.asarray(values)) < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_new_rows_get_responses_about_their_predictions(name):
    """Identity, within the Monte Carlo error and the gap between a mean and a median."""
    post = post_of(name)
    outcomes = list(post.spec.outcomes)
    new = post.model.data.iloc[[5, 1, 20]].drop(columns=outcomes)
    drawn = post.predictive(400, new=new, seed=1)
    assert list(drawn.columns) == outcomes and drawn.loc[7].index.equals(new.index)
    how = {"eiv": {"x": "measured"}, "binomial": {"kind": "successes"}}.get(name, {})
    if ratings := post.spec.ratings():
        drawn, how = drawn.map(lambda value: 1 + ratings.response.declared.index(value)), {"scale": "score"}
    expected, values = post.predict(new, interval=True, **how), drawn.to_numpy(float).reshape(400, -1)
    slack = 4 * values.std(axis=0) / 20 + 0.4 * np.ravel(expected["se"])
    assert (np.abs(values.mean(axis=0) - np.ravel(expected["estimate"])) < slack).all()
    pd.testing.assert_frame_equal(post.predictive(3, new=new, seed=2), post.predictive(3, new=new, seed=2))


def test_a_yes_or_a_no_is_drawn_under_its_label():
    """Behaviour."""
    data = table("wine").assign(bitter=lambda d: np.where(d["rating"] > 2, "yes", "no"))
    post = bm.sample(mle.Binomial("bitter ~ warm", data), 20, chains=1, seed=1, progress=False)
    assert set(post.predictive(30, new={"warm": [0, 1]}, seed=1)["bitter"]) == {"yes", "no"}


@pytest.mark.slow
def test_a_response_on_another_scale_is_not_compared():
    """Behaviour: y and log(y) have one column, and densities in other units."""
    data = simulated(40).assign(y=lambda d: np.exp(d["y"] / 5))
    models = (mle.ErrorsInVariables(f"{y} ~ x", data, error_var={"x": 0.1}) for y in ("y", "log(y)"))
    with pytest.raises(mle.InputError, match="different responses"):
        bm.compare({m.formula: bm.sample(m, 20, chains=1, seed=1, progress=False) for m in models})


def test_the_rows_of_a_new_cluster_share_its_effect():
    """Behaviour."""
    drawn = post_of("ratings").predictive(600, new={"warm": [0, 0, 0], "judge": [50, 50, 60]}, seed=1)
    scores = drawn["rating"].map({word: k for k, word in WORDS.items()}).unstack().corr()
    assert scores.loc[0, 1] > 0.15 > abs(scores.loc[0, 2])

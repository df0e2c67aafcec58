"""The graphs of crossed groupings, structured thresholds and censored rows."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from ordinal_fixtures import followed, rated
from support import case_model, cases

import bayes_models as bm
import mle_reference as mle
from bayes_models.stack import PLAIN
from mle_reference.latent import correction, curvature, laplace

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore:The Laplace approximation is rough")]


def checked(model, draws=0, **keywords):
    return bm.crosscheck(model, model.fit(**keywords), draws=draws, chains=2, seed=1, progress=False)


def assert_all_agree(check):
    results = check.parts["result"]
    drawn = [] if check.posterior else ["sampled density", "posterior summaries"]
    assert set(results.drop(drawn)) == {"agree"}, check.parts


def everything():
    data = rated(slope_sd=0.5).assign(o=lambda d: d.index % 3 / 4, n=lambda d: 1 + d.index % 2, x=lambda d: d.x + 2)
    data["lost"] = (data.index % 5 == 0) & (data.y < 4)
    options = {"nominal": "w", "scale": "x", "weights": "n", "censored": "lost", "thresholds": "equidistant"}
    return mle.OrdinalMixed("y ~ x + offset(o) + (1 + x | person) + (1 | item)", data, link="cloglog", **options)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(*case.values, id=case.id, marks=[pytest.mark.slow] * case.id.startswith("verbagg"))
        for case in cases("crossed", "thresholds", "censored")
    ],
)
def test_the_reference_cases_agree(case):
    """Identity of the two engines, in every part that needs no draws."""
    assert_all_agree(checked(case_model(case), **case["fit"]))


@pytest.mark.filterwarnings("ignore:The chains failed")
@pytest.mark.slow
def test_every_option_at_once():
    """Identity, with the sampler's density too."""
    assert_all_agree(checked(everything(), draws=100))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains failed")
@pytest.mark.filterwarnings("ignore:The weight n has fractions")
@pytest.mark.parametrize("weight", [1, 1.5])
def test_four_levels_with_cluster_weights_and_the_sandwich(make, weight):
    """Identity. Fractional weights leave no effects to sample, which is refused."""
    data = make(25, 16, inner_sd=0.8).assign(half=lambda d: d.index // 4 % 2, n=lambda d: weight + d.g % 2)
    model = mle.OrdinalMixed("y ~ x + (1 | g/c/half)", data, group_weights="n", link="probit")
    assert_all_agree(checked(model, draws=100 * (weight == 1), cov="robust"))
    if weight != 1:
        with pytest.raises(mle.InputError, match="cannot be integrated out exactly"):
            bm.sample(model, progress=False)


@pytest.mark.slow
def test_ten_thousand_rows_with_a_thousand_levels():
    """Identity."""
    assert_all_agree(checked(mle.OrdinalMixed("y ~ x + w + (1 | person) + (1 | item)", rated(500, 500, share=0.04))))


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize("part", ["log-likelihood", "standard errors", "random effects"])
@pytest.mark.slow
def test_a_planted_error_in_laplace_is_caught(crossed_fit, monkeypatch, part):
    """Behaviour: pivots that are 1% off, a Hessian that is 5% off, and variances that are 10% off."""
    pivots, hessian = curvature.Curvature.log_pivots.fget, laplace.Laplace._hessian
    variances = curvature.Curvature.variances
    planted = {
        "log-likelihood": (curvature.Curvature, "log_pivots", property(lambda self: 0.01 + pivots(self))),
        "standard errors": (laplace.Laplace, "_hessian", lambda *given, **how: 1.05 * hessian(*given, **how)),
        "random effects": (curvature.Curvature, "variances", lambda *given: 1.1 * variances(*given)),
    }
    monkeypatch.setattr(*planted[part])
    check = checked(crossed_fit.model)
    assert check.verdict == check.parts.loc[part, "result"] == "disagree"


def test_a_planted_error_in_the_correction_is_caught(crossed_fit, monkeypatch):
    """Behaviour: a correction that is 5% too large."""
    whole = correction.correction
    larger = lambda *given: correction.Correction(*(1.05 * part for part in vars(whole(*given)).values()))  # noqa: E731
    monkeypatch.setattr(laplace, "correction", larger)
    check = checked(crossed_fit.model)
    assert check.verdict == check.parts.loc["log-likelihood", "result"] == "disagree"


@pytest.mark.slow
def test_the_graph_adds_nodes_to_the_correction_by_itself():
    """Identity, for rare answers of people who differ much. The check takes the fit's nodes, `find_mode` its own."""
    model = mle.OrdinalMixed("y ~ x + (1 | person) + (1 | item)", rated(400, 6, sds=(3.0, 0.7), cuts=[5.5]))
    fit = model.fit()
    assert fit.details["nodes"] > 12
    assert_all_agree(checked(model))
    np.testing.assert_allclose((bm.find_mode(model) - fit.params) / fit.bse, 0, atol=1e-3)


@pytest.mark.slow
def test_the_integrated_graph_lays_the_nodes_of_a_slope_as_the_fit_does():
    """Identity: under very wide priors its mode is the estimate, though it declares another root of the covariance."""
    data = rated(80, 6, sds=(2.5, 0.7), slope_sd=1.5, cuts=[0.0]).assign(x=lambda d: d.x + 1)
    fit = mle.OrdinalMixed("y ~ x + (1 + x | person) + (1 | item)", data).fit()
    wide = {name: "HalfNormal(1000)" if name.startswith("sd") else "Normal(0, 1000)" for name in fit.params.index}
    wide = {name: prior for name, prior in wide.items() if not name.startswith("cor")}
    np.testing.assert_allclose((bm.find_mode(fit.model, wide) - fit.params) / fit.bse, 0, atol=1e-3)


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.slow
def test_a_planted_error_in_the_samplers_volume_is_caught(monkeypatch):
    """Behaviour: the stretch along the shared directions is left out."""
    from bayes_models.graphs.latent import stages

    whole = stages._with_shared
    monkeypatch.setattr(stages, "_with_shared", lambda *given: (whole(*given)[0], 0.0))
    check = checked(mle.OrdinalMixed("y ~ x + (1 | person) + (1 | item)", rated(20, 6)), draws=50)
    assert check.parts.loc["sampled density", "result"] == "disagree"


def test_the_integrated_graph_holds_laplaces_approximation(crossed_fit):
    """Identity: under very wide priors its mode is the estimate."""
    fit = crossed_fit
    wide = {name: "HalfNormal(1000)" if name.startswith("sd") else "Normal(0, 1000)" for name in fit.params.index}
    np.testing.assert_allclose(bm.find_mode(fit.model, wide), fit.params, atol=1e-3)


def test_the_posterior_of_a_crossed_study(crossed_fit):
    """Behaviour: clean, short trajectories; `loo` by row alone; and PyMC's own draws for a new item."""
    post = bm.sample(crossed_fit.model, 500, seed=1, progress=False, retry=False)
    assert post.converged and post.record.statistics["n_steps"].mean() < 16
    assert "whose person and item were seen" in post.loo().notes[0]
    with pytest.raises(mle.InputError, match="person and item crossed"):
        post.loo("cluster")
    new = pd.DataFrame({"x": [1.0], "w": [0], "person": [3], "item": [99]})
    np.testing.assert_allclose(drawn_shares(post, new), post.predict(new), atol=4 * 0.5 / np.sqrt(2000))


def test_new_rows_are_censored_only_where_they_say_so():
    """Identity: such a row's draws stop at the category above its own. The implied thresholds follow the draws."""
    model = mle.OrdinalMixed("wave ~ x", followed(), link="cloglog", censored="lost", thresholds="equidistant")
    post = bm.sample(model, 500, seed=1, progress=False)
    new = pd.DataFrame({"x": [0.0, 0.0], "wave": [None, 2], "lost": [0, 1]})
    expected = post.predict(new).to_numpy(copy=True)
    expected[1, 2:] = expected[1, 2:].sum(), 0, 0
    np.testing.assert_allclose(drawn_shares(post, new), expected, atol=4 * 0.5 / np.sqrt(2000))
    third = 2 * post.draws["threshold[2|3]"] - post.draws["threshold[1|2]"]
    assert post.thresholds().loc["threshold[3|4]", "se"] == pytest.approx(third.std(), rel=1e-3)


def drawn_shares(post, new):
    with bm.build(post.model):
        bm.set_data(post.model, new)
        drawn = pm.sample_posterior_predictive(
            post.idata, random_seed=1, progressbar=False, compile_kwargs={"mode": PLAIN}
        )
    response = post.model.spec.response
    codes = drawn.posterior_predictive[response.name].to_numpy().reshape(-1, len(new))
    return np.eye(response.count)[codes].mean(axis=0)

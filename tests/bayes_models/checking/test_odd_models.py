"""Names, origins and designs that a graph's own choices could trip over."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_models as bm
import mle_reference as mle
from bayes_models.graphs.scaling import slope_priors
from benchmarks import agreement

pytestmark = pytest.mark.sampling

FEW = "ignore:The chains failed"


@pytest.fixture(scope="module")
def study():
    """Simulated."""
    rng = np.random.default_rng(3)
    x, s, g = rng.normal(size=160), rng.normal(size=160), np.repeat(np.arange(20), 8)
    latent = x + rng.normal(size=20)[g] + np.exp(0.3 * s) * rng.logistic(size=160)
    return pd.DataFrame({"x": x, "s": s - s.mean(), "g": g, "y": np.digitize(latent, [-1, 1]), "z": latent})


def briefly(model):
    return bm.sample(model, 50, chains=2, tune=50, seed=1, progress=False)


@pytest.mark.filterwarnings(FEW)
def test_a_column_may_have_the_name_of_a_graphs_own_variable(study):
    """Behaviour: the user's column keeps its name, unless ArviZ reserves it."""
    data = study.rename(columns={"x": "likelihood", "s": "chain", "y": "draw"})
    model = mle.OrdinalMixed("draw ~ likelihood + chain + (1 | g)", data)
    assert {"likelihood", "chain_"} <= set(briefly(model).idata.posterior.data_vars)
    assert {"likelihood", "chain_", "draw_"} <= set(bm.build(model).named_vars)
    data = study.rename(columns={"x": "coordinates", "s": "posterior"})
    model = mle.ErrorsInVariables("z ~ coordinates + posterior", data, error_var={"coordinates": 0.1})
    assert "coordinates" in briefly(model).draws


def test_the_origin_of_a_scale_term_changes_no_conclusion(study):
    """Identity: a shift of the scale term multiplies the other parameters by exp(shift · τ), and that is all."""
    models = [mle.OrdinalMixed("y ~ x + (1 | g)", study.assign(s=study["s"] + by), scale="s") for by in (0, 8)]
    near, far = (bm.sample(model, 600, seed=1, progress=False, retry=False) for model in models)
    moved = far.draws.div(np.exp(8 * far.draws["scale[s]"]), axis=0).assign(**{"scale[s]": far.draws["scale[s]"]})
    table = near.table()
    assert ((moved.mean() - table["mean"]).abs() < 4 * np.sqrt(2) * table["mcse_mean"]).all()
    assert abs(far.prior_sensitivity().loc["scale[s]", "shift"]) < 0.3
    first, second = (bm.prior_draws(model, 5, seed=1) for model in models)
    assert second["x"].to_numpy() == pytest.approx((first["x"] * np.exp(8 * first["scale[s]"])).to_numpy())


def test_a_users_prior_is_for_the_reported_parameter_beside_scale_effects(study):
    """Behaviour."""
    model = mle.OrdinalMixed("y ~ x", study.assign(s=study["s"] + 1), scale="s")
    assert "latent spread" in repr(bm.default_priors(model)["x"])
    assert bm.find_mode(model, {"x": "Normal(3, 0.001)"})["x"] == pytest.approx(3, abs=0.001)


@pytest.mark.filterwarnings(FEW)
def test_prior_sensitivity_with_a_large_covariance_of_true_values(study):
    """Behaviour: the default prior is for the correlation, so a covariance over 1 is within it."""
    data = study.assign(x=10 * study["x"], s=10 * (study["s"] + study["x"]))
    post = briefly(mle.ErrorsInVariables("z ~ x + s", data, error_var={"x": 5, "s": 5}))
    assert np.isfinite(post.prior_sensitivity()["shift"]).all()


def test_the_priors_of_powers_ignore_the_origin_and_the_terms_order():
    """Identity."""
    t, names = np.arange(12.0), ["I(t ** 3)", "t", "I(t ** 2)"]
    near, far = (slope_priors(np.c_[u**3, u, u**2], names, np.ones(12), 1.0) for u in (t, t + 2020))
    for name in names:
        assert far[name].arguments == pytest.approx(near[name].arguments, rel=1e-5)


def test_a_square_of_the_calendar_year_samples_well(study):
    """Behaviour: nearly collinear columns cost the sampler nothing."""
    model = mle.OrdinalMixed("y ~ t + I(t**2) + (1 | g)", study.assign(t=2020 + np.arange(160) % 8))
    assert bm.sample(model, 500, seed=1, progress=False, retry=False).table()["ess_bulk"].min() > 500


@pytest.mark.filterwarnings(FEW)
def test_clusters_labelled_by_intervals_are_saved(study, tmp_path):
    """Identity."""
    post = briefly(mle.OrdinalMixed("y ~ x + (1 | g)", study.assign(g=pd.cut(study["g"], 10))))
    post.save(tmp_path / "posterior.nc")
    assert bm.load(tmp_path / "posterior.nc").summary() == post.summary()


def test_a_continuous_nominal_effect_samples_cleanly(study):
    """Identity: the sampler's change of variables avoids crossing thresholds, and keeps the plain graph's posterior."""
    model = mle.OrdinalMixed("y ~ 1", study.assign(y=np.digitize(study["z"], [-0.3, 0.3])), nominal="s")
    post = bm.sample(model, seed=1, progress=False, retry=False)
    assert post.converged
    # Importance sampling from a wide normal, with the density written out.
    rng, draws = np.random.default_rng(1), post.draws
    noise = rng.standard_normal((20_000, 4))
    points = draws.mean().to_numpy() + 1.5 * noise @ np.linalg.cholesky(draws.cov()).T
    bounds = points[:, None, :2] - study["s"].to_numpy()[:, None] * points[:, None, 2:]
    cells = np.diff(expit(bounds), prepend=0, append=1)[:, np.arange(160), model.data["y"].astype(int)]
    sigmas = [chosen.arguments["sigma"] for chosen in post.priors.values()]
    weights = np.prod(3 * cells.clip(0), axis=1) * np.exp(((noise**2).sum(1) - ((points / sigmas) ** 2).sum(1)) / 2)
    gap = draws.iloc[:, 1] - draws.iloc[:, 0]
    assert gap.mean() == pytest.approx(np.average(points[:, 1] - points[:, 0], weights=weights), abs=0.1 * gap.std())
    assert (np.abs(np.average(points, 0, weights) - draws.mean()) < 5 * post.table()["mcse_mean"]).all()


def test_a_very_strong_instrument_samples_cleanly(study):
    """Behaviour: the instrument leaves the true values little variance of their own."""
    rng = np.random.default_rng(1)
    data = study.assign(seen=rng.normal(study["x"], 0.5), assay=rng.normal(study["x"], 0.1))
    model = mle.ErrorsInVariables("z ~ seen", data, instruments={"seen": ["assay"]})
    assert bm.sample(model, seed=1, progress=False).converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize("seed", [9022, 9085], ids=["a profile with two branches", "a replicate's correlation flips"])
def test_simulated_tables_on_which_a_search_can_go_astray(seed):
    """Against the graph: the end of a weak variance's interval, and replicate errors beside a correlation of 1."""
    fit = agreement.pairs(np.random.default_rng(seed))
    assert "singular_sandwich" not in [note.code for note in fit.notes]
    assert bm.crosscheck(fit.model, fit, draws=0, progress=False).verdict == "agree"

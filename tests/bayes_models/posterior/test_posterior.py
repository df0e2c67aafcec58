"""The sampler, priors, and what is computed from draws."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from support import case_model, table

import bayes_models as bm
import mle_reference as mle
from bayes_models.graphs.declare import declare_correlations
from bayes_models.graphs.priors import prior
from bayes_models.posterior import scoring
from bayes_models.posterior.chains import diagnose
from bayes_models.sampling import run as sampling
from bayes_models.sampling.nuts import NutsSettings, run_nuts
from bayes_models.sampling.target import Target

pytestmark = pytest.mark.sampling


@pytest.fixture(scope="module")
def model():
    return case_model("wine-logit")


@pytest.fixture(scope="module")
def post(model):
    return bm.sample(model, 500, seed=1, progress=False)


def test_a_posterior_equals_its_numerical_integral():
    """Identity: one threshold under a normal prior, by the trapezoid rule."""
    model = mle.OrdinalMixed("y ~ 1", pd.DataFrame({"y": [0] * 2 + [1] * 9}))
    row = bm.sample(model, 2000, priors={"threshold": "Normal(1, 2)"}, seed=1, progress=False).table().iloc[0]
    grid = np.linspace(-12, 12, 4001)
    density = stats.norm.pdf(grid, 1, 2) * special.expit(grid) ** 2 * special.expit(-grid) ** 9
    assert abs(row["mean"] - grid @ density / density.sum()) < 4 * row["mcse_mean"]


def test_a_seed_repeats_the_draws_whatever_the_threads(model, post, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    again = bm.sample(model.with_data(model.data), 500, seed=1, progress=False)
    pd.testing.assert_frame_equal(again.draws, post.draws, check_exact=True)
    unseeded = bm.sample(model, 500, progress=False)
    assert bm.sample(model, 500, seed=unseeded.settings["seed"], progress=False).draws.equals(unseeded.draws)


def test_the_draws_work_in_arviz(model, post):
    """Identity: ArviZ's own ESS and loo equal ours."""
    summary = az.summary(post.idata, var_names=list(model.param_names), round_to="none")
    np.testing.assert_allclose(summary["ess_bulk"].astype(float), post.table()["ess_bulk"], rtol=1e-6)
    assert list(post.idata.posterior["effect[judge]"]["judge"]) == list(range(1, 10))
    theirs = az.loo(post.idata)
    assert post.loo().elpd == pytest.approx(theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo, abs=0.05)


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
def test_loo_says_what_it_leaves_out_and_ranks_models(model, post):
    rows, clusters = post.loo(), post.loo("cluster")
    assert (rows.unit, len(rows.pointwise), clusters.unit, len(clusters.pointwise)) == ("row", 72, "cluster", 9)
    assert "whole new cluster" in repr(clusters)
    assert clusters.elpd < rows.elpd
    worse = bm.sample(mle.OrdinalMixed("rating ~ contact + (1 | judge)", table("wine")), 500, seed=1, progress=False)
    ranking = bm.compare({"worse": worse, "better": post})
    assert list(ranking.index) == ["better", "worse"]
    assert ranking.loc["worse", "difference"] < -2 * ranking.loc["worse", "difference_se"]
    fewer = bm.sample(model.with_data(model.data.iloc[1:]), 500, seed=1, progress=False)
    with pytest.raises(mle.InputError, match="different responses or rows"):
        bm.compare({"all": post, "fewer": fewer})


def test_predictions_are_the_median_over_draws(post):
    """Identity, for a typical group and for a known one."""
    new, draws = pd.DataFrame({"warm": [1], "contact": [0], "judge": [3]}), post.draws
    edge = (draws["threshold[1|2]"] - draws["warm"]).to_numpy()
    assert 1 - post.predict(new, kind="typical", scale="above").iloc[0, 0] == pytest.approx(
        np.median(special.expit(edge))
    )
    effect = post.idata.posterior["effect[judge]"].sel(judge=3).to_numpy().ravel()
    known = post.predict(new, interval=True)
    assert known["upper"].iloc[0, 0] == pytest.approx(np.quantile(special.expit(edge - effect), 0.975))
    assert known["estimate"].sum(axis=1).item() == pytest.approx(1)
    variance = draws["sd[Intercept|judge]"] ** 2
    assert post.icc()["estimate"].item() == pytest.approx(np.median(variance / (variance + np.pi**2 / 3)))


def test_predictive_draws_have_the_users_labels(model, post):
    for draws in (post.predictive(20, seed=1), bm.prior_predictive(model, 20, seed=1)):
        assert draws.shape == (20 * 72, 1)
        assert set(draws["rating"]) == {1, 2, 3, 4, 5}


def test_prior_sensitivity_predicts_a_refit(model):
    """Identity to first order: a prior with half the variance moves the mean as the derivative says."""
    one, other = (
        bm.sample(model, 2000, priors={"warm": f"Normal(0, {sd})"}, seed=1, progress=False) for sd in (2, 2**0.5)
    )
    before, after = one.table().loc["warm"], other.table().loc["warm"]
    shift = one.prior_sensitivity().loc["warm", "shift"]
    assert one.prior_sensitivity().loc["warm", "matters"]
    assert shift < (after["mean"] - before["mean"]) / before["sd"] < 0.5 * shift


def test_the_priors_own_draws_equal_the_graphs():
    """Identity: with no likelihood, NUTS on the declared variables samples what prior_draws gives."""
    from bayes_models.graphs.base import graph_of
    from bayes_models.graphs.regression.priors import declare_parameters

    graph = graph_of(mle.OrdinalMixed("rating ~ warm * contact + (1 + warm | judge)", table("wine")))
    with pm.Model() as bare:
        declare_parameters(graph.parameters, graph.default_priors())
    outputs = run_nuts(Target(bare, graph.names), NutsSettings(3000, 500, 2, 0.9), 1, lambda done: None).outputs
    direct = bm.prior_draws(graph.model, 20_000, seed=1)
    for name, draws in zip(graph.names, outputs, strict=True):
        below = 1.0 * (draws < direct[name].quantile(0.25))
        assert abs(below.mean() - 0.25) < 4 * np.hypot(diagnose([name], [below])["mcse_mean"].item(), 0.0031), name


def test_uniform_correlations_are_lkj_one():
    """Outside figure: in four dimensions each correlation then has variance 1/5."""
    with pm.Model() as bare:
        declare_correlations("r", [prior("Uniform", -1, 1)] * 6, [lambda values: 0.0] * 6)
    (draws,) = run_nuts(Target(bare, ["r"]), NutsSettings(3000, 500, 2, 0.9), 1, lambda done: None).outputs
    squares = list(np.moveaxis(draws**2, -1, 0))
    errors = diagnose(list("abcdef"), squares)["mcse_mean"]
    assert (np.abs(np.mean(squares, axis=(1, 2)) - 0.2) < 4 * errors).all()


def test_a_prior_is_cut_off_at_its_parameters_range(model):
    draws = bm.sample(
        model, 500, priors={"sd": "Normal(0, 0.05)", "warm": "Uniform(0, 1)"}, seed=1, progress=False
    ).draws
    assert draws["sd[Intercept|judge]"].between(0, 0.3).all()
    assert draws["warm"].between(0, 1).all()


def test_the_mode_under_a_prior_maximises_their_sum():
    """Numerical derivative of the reference's log-likelihood plus the log-prior."""
    model = case_model("wine-no-groups")
    mode = bm.find_mode(model, {"threshold": "Flat", "contact": "Flat", "warm": "Normal(0, 1)"})
    steps = 1e-5 * np.eye(6)
    slopes = [(model.loglike(mode + step) - model.loglike(mode - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(slopes, mode * (mode.index == "warm"), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"wram": "Normal(0, 1)"}}, "Did you mean 'warm'"),
        ({"priors": {"warm": "Nromal(0, 1)"}}, "Did you mean 'Normal'"),
        ({"priors": {"warm": "Normal(0, -1)"}}, "prior.*warm"),
        ({"priors": {"warm": "Normal(0, open('x'))"}}, "Cannot use the prior"),
        ({"priors": {"warm": 3}}, "must be text"),
        ({"priors": {"sd": "Uniform(-5, -1)"}}, "outside the range"),
        ({"priors": "flat"}, "proper priors"),
        ({"draws": 0}, "draws"),
        ({"target_accept": 95}, "between 0 and 1"),
        ({"draws": 10_000_000}, "fewer draws"),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises(mle.InputError, match=message):
        bm.sample(model, progress=False, **options)


def test_failed_chains_run_again_and_say_so(model):
    post = bm.sample(model, 500, seed=1, target_accept=0.05, progress=False)
    assert post.converged
    assert any("divergence" in note and "ran again" in note for note in post.notes)
    with pytest.warns(mle.FitWarning, match="failed their checks"):
        assert not bm.sample(model, 500, seed=1, target_accept=0.05, retry=False, progress=False).converged


def test_the_runs_go_on_until_both_faults_are_mended_or_the_budget_is_spent(model, monkeypatch):
    """Behaviour, with planted faults: chains mix slowly under 1,000 draws, and diverge under an acceptance of 0.99."""
    attempt, tried, needed = sampling._attempt, [], 0.99

    def faulty(ready, settings, *others):
        tried.append((settings.draws, settings.target_accept))
        run, found = attempt(ready, NutsSettings(100, 100, 4, 0.9), *others)
        run.statistics["diverging"][:] = False
        run.statistics["diverging"][0, 0] = settings.draws > 200 and settings.target_accept < needed
        return run, found.assign(r_hat=1.0, ess_bulk=300 if settings.draws < 1000 else 900)

    monkeypatch.setattr(sampling, "_attempt", faulty)
    post = bm.sample(model, 200, seed=1, progress=False)
    assert tried == [(200, 0.8), (600, 0.8), (1800, 0.99)]
    assert [note.code for note in post.notes] == ["sampled_again"]
    tried, needed = [], 1
    with pytest.warns(mle.FitWarning, match="failed their checks"):
        bm.sample(model, 200, seed=1, progress=False)
    assert len(tried) == 5 and tried[-1] == (1800, 0.999)


def test_the_warnings_of_a_comparison_name_their_model(model, post, monkeypatch):
    """Behaviour, with a planted Pareto k."""
    smoothed = scoring.smoothed_weights
    monkeypatch.setattr(scoring, "smoothed_weights", lambda ratios: (smoothed(ratios)[0], np.ones(len(ratios))))
    with pytest.warns(mle.FitWarning, match="failed their checks"):
        brief = bm.sample(model, 60, seed=1, progress=False)
    with pytest.warns(mle.FitWarning) as caught:
        ranking = bm.compare({"long": post, "brief": brief})
    assert [str(each.message).split(" k ")[0] for each in caught] == ["long: The Pareto", "brief: The Pareto"]
    assert "brief: The chains failed" in " ".join(ranking.attrs["notes"])


def test_without_an_estimate_the_effects_are_non_centred(model, post, monkeypatch):
    monkeypatch.setattr(sampling, "reference_fit", lambda model: None)
    plain = bm.sample(model.with_data(model.data), seed=1, progress=False)
    assert any("non-centred" in note for note in plain.notes)
    one, other = post.table(), plain.table()
    assert ((one["mean"] - other["mean"]).abs() < 4 * np.hypot(one["mcse_mean"], other["mcse_mean"])).all()


def test_progress_goes_to_standard_error(model, capsys):
    bm.sample(model, 500, seed=1)
    printed = capsys.readouterr()
    assert (printed.out, "Sampling 4 chains" in printed.err) == ("", True)


def test_a_posterior_pickles_for_other_processes(post):
    assert pickle.loads(pickle.dumps(post)).summary() == post.summary()


@pytest.mark.parametrize("name", ["intervals", "posteriors", "traces", "ranks", "predictive_check"])
def test_the_common_plots_use_the_users_names(post, name):
    figure = getattr(bm.plots, name)(post)
    figure.canvas.draw()
    words = {
        t
        for ax in figure.axes
        for t in [ax.get_title(), ax.get_xlabel(), *(y.get_text() for y in ax.get_yticklabels())]
    }
    assert ({"rating"} if name == "predictive_check" else set(post.model.param_names)) <= words


def test_the_interval_plot_draws_the_tables_numbers(post):
    from matplotlib.figure import Figure

    ax = Figure().add_subplot()
    assert bm.plots.intervals(post, ax=ax) is ax.figure
    for lines, limits in zip(ax.collections, [post.fit.conf_int(), post.table()], strict=True):
        np.testing.assert_allclose(np.array(lines.get_segments())[..., 0], limits[["lower", "upper"]])
    with pytest.raises(mle.InputError, match="needs draws"):
        bm.plots.traces(post.fit)


def test_a_seed_gives_the_same_draws_on_any_number_of_threads(model, monkeypatch):
    runs = []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        runs.append(bm.sample(model, 600, chains=3, seed=1, progress=False).draws)
    assert runs[0].equals(runs[1])

"""The figures for a paper, and the predictive checks, hold the numbers of the tables. The data are simulated."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayes_models as bm
import mle_reference as mle
from bayes_models.plots.predictive import _by_group

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")

RNG = np.random.default_rng(2)
DATA = pd.DataFrame({"x": RNG.normal(size=90), "arm": np.resize(["a", "b", "c"], 90), "id": np.arange(90) // 3})
DATA = DATA.assign(hours=RNG.uniform(1, 3, 90), n=4, y=DATA["x"] + RNG.normal(size=90))
DATA = DATA.assign(count=RNG.poisson(DATA["hours"] * np.exp(0.3 * DATA["y"])), r=np.digitize(DATA["y"], [-0.5, 0.5]))
DATA = DATA.assign(k=RNG.binomial(4, 1 / (1 + np.exp(-DATA["x"]))))
MODELS = {
    "counts": lambda: mle.NegativeBinomial("count ~ x + arm + offset(log(hours))", DATA),
    "ratings": lambda: mle.OrdinalMixed("r ~ x + arm", DATA),
    "gee": lambda: mle.OrdinalGEE("r ~ x + arm", DATA, groups="id"),
    "binomial": lambda: mle.Binomial("cbind(k, n - k) ~ x + arm", DATA),
    "eiv": lambda: mle.ErrorsInVariables("y ~ x + arm", DATA, error_var={"x": 0.1}),
}
OBSERVED = {"counts": DATA["count"] * DATA["hours"].mean() / DATA["hours"], "binomial": DATA["k"] / 4, "eiv": DATA["y"]}


@cache
def fit_of(name):
    return MODELS[name]().fit()


@pytest.mark.parametrize("name", MODELS)
def test_an_effect_is_the_prediction_in_its_band_over_the_data(name):
    """Identity with predict. The counts are moved to the mean exposure."""
    fit = fit_of(name)
    (ax,) = bm.plots.effects(fit, "x", by="arm").axes
    x, line = ax.lines[1].get_data()
    assert (len(ax.lines), x[0], x[-1]) == (3, DATA["x"].min(), DATA["x"].max())
    how = {**fit.spec.averaging, **({"scale": "score"} if fit.spec.ratings() else {})}
    expected = fit.predict(pd.DataFrame({"x": x, "arm": "b", "hours": DATA["hours"].mean()}), interval=True, **how)
    assert_allclose(line, np.ravel(expected["estimate"]), rtol=1e-6)
    band = ax.collections[1].get_paths()[0].vertices
    assert_allclose(band[band[:, 0] == x[0], 1].min(), np.ravel(expected["lower"])[0], rtol=1e-3)
    dots = np.vstack([each.get_offsets() for each in ax.collections if isinstance(each, PathCollection)])
    dots, order = dots[np.argsort(dots[:, 0])], np.argsort(DATA["x"].to_numpy())
    assert_allclose(dots[:, 0], DATA["x"].iloc[order])
    assert np.sum(np.abs(dots[:, 1] - OBSERVED.get(name, DATA["r"] + 1).iloc[order]) > 0.151) <= 1


def test_a_forest_has_ratios_on_a_log_axis_under_readable_labels():
    """Identity with ratios."""
    fits = {"all": fit_of("counts"), "crude": mle.NegativeBinomial("count ~ arm", DATA).fit()}
    (ax,) = bm.plots.forest(fits, labels={"arm": "Treatment", "arm[a]": "placebo"}).axes
    labels = [text.get_text() for text in ax.get_yticklabels()]
    assert (ax.get_xscale(), labels) == ("log", ["x", "Treatment: b vs placebo", "Treatment: c vs placebo"])
    drawn = [each.get_segments()[0][:, 0] for each in ax.collections]
    assert_allclose(drawn, pd.concat(fit.ratios() for fit in fits.values())[["lower", "upper"]])
    (ax,) = bm.plots.forest(fit_of("eiv"), "arm").axes
    assert (ax.get_xscale(), len(ax.get_yticks())) == ("linear", 2)
    with pytest.raises(mle.InputError, match="cannot share an axis"):
        bm.plots.forest([fit_of("eiv"), fit_of("counts")])


def test_a_forest_leaves_the_other_panels_of_a_figure_their_room():
    """Behaviour: an empty line that is not clipped counts as lying in the figure's corner, and the layout collapses."""
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplots(2, 2)
    bm.plots.forest(fit_of("counts"), ax=axes[0, 1])
    figure.draw_without_rendering()
    assert all(min(ax.get_position().size) > 0.2 for ax in axes.flat)


def test_a_panel_without_observed_rows_keeps_its_room():
    fit = mle.OrdinalMixed("r ~ x + arm", DATA).fit()
    figure = bm.plots.category_probabilities(fit, "arm", by="x", at={"x": [-1, 1, 50]}, observed=True)
    figure.draw_without_rendering()
    assert all(min(ax.get_position().size) > 0.2 for ax in figure.axes)


def test_a_forest_marks_an_unbounded_ratio_and_says_whose_it_is():
    """Behaviour."""
    fit = mle.NegativeBinomial("count ~ arm", DATA.assign(count=DATA["count"] * (DATA["arm"] != "c"))).fit()
    figure = bm.plots.forest({"sparse": fit})
    assert [text.get_text() for text in figure.axes[0].texts][1] == "unbounded"
    assert figure.texts[0].get_text().startswith("sparse: ")


def test_no_category_is_red():
    """Behaviour."""
    (ax,) = bm.plots.rating_bars(fit_of("ratings")).axes
    assert all(red <= blue for red, _, blue, _ in (bar.get_facecolor() for bar in ax.patches))


@pytest.mark.parametrize(
    ("name", "stat", "expected"),
    [
        ("counts", "zeros", DATA["count"] == 0),
        ("ratings", "mean", DATA["r"] + 1),
        ("gee", "zeros", DATA["r"] == 0),
        ("binomial", "mean", DATA["k"]),
        ("eiv", lambda y: np.mean(y**2), DATA["y"] ** 2),
    ],
)
def test_a_statistic_is_checked_in_each_group(name, stat, expected):
    """Identity for the observed statistic. The model has the groups' own means, so its intervals hold them."""
    (ax,) = bm.plots.predictive_check(fit_of(name), by="arm", stat=stat, draws=40).axes
    assert_allclose(observed := ax.lines[0].get_ydata(), expected.groupby(DATA["arm"]).mean())
    low, high = np.array(ax.collections[0].get_segments())[..., 1].T
    assert ((low < observed) & (observed < high)).all()


def test_a_reading_that_is_drawn_anew_makes_its_own_groups():
    """Behaviour: grouped by the observed x, the simulated responses would not rise with it."""
    (ax,) = bm.plots.predictive_check(fit_of("eiv"), by="x", stat="mean", draws=40).axes
    ends = np.array(ax.collections[0].get_segments())[..., 1]
    assert ends[0, 1] < ends[-1, 0]


def test_weighted_rows_count_in_their_groups():
    """Identity."""
    weights = np.resize([1, 3], 90)
    fit = mle.OrdinalMixed("r ~ x", DATA.assign(w=weights), weights="w").fit()
    axes = bm.plots.predictive_check(fit, by=DATA["arm"], draws=3).axes
    expected = pd.crosstab(DATA["arm"], DATA["r"], weights, aggfunc="sum")
    assert_allclose([[bar.get_height() for bar in ax.patches] for ax in axes], expected)


@pytest.mark.sampling
def test_a_prior_check_simulates_from_the_priors_given():
    """Identity: these priors fix the rate at e² an hour."""
    model = mle.NegativeBinomial("count ~ 1 + offset(log(hours))", DATA, tau=0)
    firm = {"Intercept": "Normal(2, 0.001)"}
    (ax,) = bm.plots.predictive_check(model, prior=True, priors=firm, stat="mean", draws=50).axes
    heights, edges, _ = ax.patches[0].get_data()
    assert np.average(edges[1:], weights=heights) == pytest.approx(np.e**2 * DATA["hours"].mean(), abs=0.6)
    for how, message in (({}, "prior=True"), ({"prior": True, "stat": "zeroes"}, "Did you mean 'zeros'")):
        with pytest.raises(mle.InputError, match=message):
            bm.plots.predictive_check(model, **how)


@pytest.mark.sampling
def test_a_prior_is_drawn_at_its_density():
    """Identity, with the normal density, up to the kernel's smoothing."""
    post = bm.sample(MODELS["ratings"](), 200, priors={"x": "Normal(1, 0.5)"}, seed=1, progress=False, retry=False)
    x, density = bm.plots.prior_posterior(post, "x").axes[0].lines[0].get_data()
    assert_allclose(density, np.exp(-2 * (x - 1) ** 2) / np.sqrt(np.pi / 2), atol=0.04)


def test_one_wild_simulation_does_not_make_the_axis_logarithmic():
    """Behaviour: the boxes span under a decade, where a logarithmic axis would have one tick."""
    simulated, ax = np.random.default_rng(1).uniform(3, 12, (200, 2)), Figure().subplots()
    simulated[0] = 1e5
    _by_group(ax, np.array([4.0, 5.0]), simulated, "sd", "posterior")
    assert ax.get_yscale() == "linear"

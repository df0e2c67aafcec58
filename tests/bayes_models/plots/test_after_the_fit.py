"""The plots of means, shares and residuals draw their tables' numbers, and hold long labels and seven categories."""

import numpy as np
import pandas as pd
import pytest

import bayes_models as bm
import mle_reference as mle

ARMS = ["Usual care from the general practitioner", "Cognitive behavioural therapy, online", "_Both ($5_^{ a day)"]
TIMES = ["Before the first appointment", "After six weeks", "At the end of follow-up"]
ANSWERS = [f"Answer {k}, in a long wording of its own" for k in range(7)]


@pytest.fixture(scope="module")
def fit():
    rng, person, time = np.random.default_rng(1), np.repeat(np.arange(60), 3), np.tile(np.arange(3), 60)
    arm, age = person % 3, rng.integers(20, 70, 60)[person]
    latent = 0.4 * arm * time + rng.normal(size=60)[person] + rng.logistic(size=180)
    answer = pd.Categorical.from_codes(np.digitize(latent, [-2, -1, 0, 0.8, 1.7, 3]), ANSWERS, ordered=True)
    factors = {"arm": pd.Categorical.from_codes(arm, ARMS), "time": pd.Categorical.from_codes(time, TIMES)}
    data = pd.DataFrame({"person": person, "age": age, "answer": answer, **factors})
    return mle.OrdinalMixed("answer ~ arm * time + age + (1 | person)", data).fit()


def test_the_lines_are_the_marginal_means(fit):
    """Identity."""
    (ax,) = bm.plots.means(fit, "time", by="arm", scale="score").axes
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    np.testing.assert_allclose(drawn, fit.means("time", by="arm", scale="score")["estimate"])
    assert [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()] == ARMS


def test_the_bars_are_the_shares_and_diverge_from_the_middle_category(fit):
    """Identity, with pandas' own table."""
    (ax,) = bm.plots.rating_bars(fit.model, "arm").axes
    shares = pd.crosstab(fit.model.data["arm"], fit.model.data["answer"], normalize="index")
    np.testing.assert_allclose([[bar.get_width() for bar in bars] for bars in ax.containers], shares.T, atol=1e-12)
    np.testing.assert_allclose([bar.get_center()[0] for bar in ax.containers[3]], 0, atol=1e-12)


def test_the_hollow_markers_are_each_panels_observed_shares(fit):
    """Identity, with pandas' own table."""
    ax = bm.plots.category_probabilities(fit, "time", by="arm", observed=True).axes[1]
    rows = fit.model.data[fit.model.data["arm"] == ARMS[1]]
    hollow = [line.get_ydata() for line in ax.lines if line.get_markerfacecolor() == "white"]
    np.testing.assert_allclose(hollow, pd.crosstab(rows["answer"], rows["time"], normalize="columns", dropna=False))


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit: bm.plots.means(fit, "time", by="arm", scale="probability"),
        lambda fit: bm.plots.category_probabilities(fit, "age", by="arm", observed=True),
        lambda fit: bm.plots.rating_bars(fit, ["arm", "time"]),
        lambda fit: bm.plots.category_shares(fit, "arm"),
        lambda fit: bm.plots.quantile_residuals(fit, against=["age", "arm"]),
        lambda fit: bm.plots.effect_quantiles(fit),
        lambda fit: bm.plots.influence(fit, only=[0, 1]),
    ],
    ids=["means", "probabilities", "bars", "shares", "residuals", "effects", "influence"],
)
def test_long_labels_stay_in_the_figure_and_leave_the_panels_room(fit, draw):
    """Behaviour: sizes in inches."""
    figure = draw(fit)
    figure.canvas.draw()
    inside, whole = figure.get_tightbbox(), figure.bbox_inches.padded(0.05)
    assert whole.contains(*inside.min) and whole.contains(*inside.max)
    assert min(min(ax.bbox.size) for ax in figure.axes) / figure.dpi > 1.4

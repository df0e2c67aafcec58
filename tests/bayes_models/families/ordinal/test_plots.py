"""The plots of ordinal responses."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import mle_reference as mle
from bayes_models import plots
from bayes_models.families.ordinal.plots import report_figures


def test_the_curves_are_the_predictions(full_fit):
    """Identity: one curve and one band for each category, on the user's axes."""
    ax = (figure := Figure()).add_subplot()
    assert plots.category_probabilities(full_fit, "x", at={"w": 1}, kind="typical", ax=ax) is figure
    expected = full_fit.predict({"x": ax.lines[0].get_xdata(), "w": 1}, kind="typical")
    np.testing.assert_allclose(np.array([line.get_ydata() for line in ax.lines]).T, expected)
    assert len(ax.collections) == 4 and ax.get_title() == "typical cluster; at w = 1"


def test_gee_shares_the_plot(make):
    """Behaviour: an offset's column is held too."""
    fit = mle.OrdinalGEE("y ~ w + offset(x)", make(), groups="g").fit()
    ax = plots.category_probabilities(fit).axes[0]
    np.testing.assert_allclose(sum(line.get_ydata() for line in ax.lines), 1)
    with pytest.raises(mle.InputError, match="no random effects"):
        plots.cluster_effects(fit)


def test_effects_stand_in_order(full_fit, nested_fit):
    """Identity."""
    for ax, effect in zip(plots.cluster_effects(full_fit).axes, ["Intercept", "x"], strict=True):
        np.testing.assert_allclose(ax.lines[0].get_ydata(), np.sort(full_fit.random_effects()["estimate"][effect]))
    assert len(plots.cluster_effects(nested_fit, "c").axes[0].lines[0].get_ydata()) == 120
    with pytest.raises(mle.InputError, match="effect="):
        plots.cluster_effects(full_fit, ax=Figure().add_subplot())


def test_labels_stay_text(wine):
    """Behaviour: labels that look like mathematics or markup are drawn as they are."""
    names = ["_low", "$5_^{$", "<b>", "a|b", "=1+1"]
    data = wine.assign(rating=[names[k - 1] for k in wine.rating], judge=[f"${j}_^{{$" for j in wine.judge])
    fit = mle.OrdinalMixed("rating ~ warm + (1 | judge)", data, levels=names).fit()
    figures = [figure for _, figure in report_figures(fit)]
    for figure in figures:
        figure.savefig(io.BytesIO(), format="png")
    assert [text.get_text() for text in figures[0].axes[0].get_legend().get_texts()] == names[::-1]


def test_survival_curves_are_the_predictions(survival_fit):
    """Identity: a curve from 1 for each level, beside the Kaplan-Meier estimate of its rows."""
    ax = plots.survival_curves(survival_fit, "w", at={"x": 0.5}).axes[0]
    expected = survival_fit.predict({"x": 0.5, "w": [0, 1]}, scale="above").to_numpy()
    for w, (curve, seen) in enumerate([ax.lines[:2], ax.lines[2:4]]):
        np.testing.assert_allclose(curve.get_ydata()[:-1], [1, *expected[w]])
        rows = survival_fit.model.data.query(f"w == {w}")
        assert seen.get_ydata()[0] == pytest.approx(1 - ((rows.wave == 1) & (rows.lost == 0)).mean())
    assert next(report_figures(survival_fit))[0] == "Survival curves by w."


def test_crossed_groupings_each_get_a_plot(crossed_fit):
    """Behaviour."""
    figures = dict(report_figures(crossed_fit))
    assert figures["Category probabilities against x."].axes[0].get_title().startswith("population average")
    assert {"The effect of each person, in order.", "The effect of each item, in order."} < set(figures)

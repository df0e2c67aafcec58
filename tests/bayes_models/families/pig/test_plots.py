"""The plots for counts: what they draw, and that awkward data and labels survive."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import bayes_models as bm
import mle_reference as mle
from bayes_models.families.pig.plots import report_figures


def test_rootogram_hangs_the_observed_from_the_expected(hiv):
    """Identity."""
    ax = Figure().subplots()
    assert bm.plots.rootogram(hiv, "hiv", ax=ax) is ax.figure
    expected = [hiv.predict(kind="probability", count=k)["hiv"].sum() for k in range(4)]
    assert ax.lines[0].get_ydata() ** 2 == pytest.approx([*expected, 35 - sum(expected)])
    assert [bar.get_height() ** 2 for bar in ax.containers[1]] == pytest.approx(np.bincount(hiv.model.data.hiv))


def test_joint_counts_show_observed_and_expected_rows(hiv):
    """Identity, to the one decimal shown."""
    observed, expected = bm.plots.joint_counts(hiv).axes[0].texts[0].get_text().split()
    zeros = mle.poisson_invgauss.joint(hiv.predict().to_numpy(), hiv.params["tau"]).pmf([0, 0]).sum()
    assert int(observed) == len(hiv.model.data.query("hiv == 0 and aids == 0"))
    assert float(expected.strip("()")) == pytest.approx(zeros, abs=0.09)


def test_plotted_residuals_and_histograms_are_the_fit_s(hiv):
    """Identity."""
    points = bm.plots.quantile_residuals(hiv, "aids", seed=3).axes[0].collections[-1].get_offsets()
    assert points[:, 1].tolist() == sorted(hiv.quantile_residuals(seed=3)["aids"])
    bars = bm.plots.count_histograms(hiv.model, "aids").axes[0].patches
    assert [bar.get_height() for bar in bars] == np.bincount(hiv.model.data.aids).tolist()


@pytest.mark.parametrize("scale", [0.05, pytest.param(1e8, marks=pytest.mark.slow)])
def test_awkward_data_and_labels(counts, scale):
    """Behaviour: missing counts, weights, a factor, and a name that would be read as mathematics."""
    data = counts(scale=scale).assign(b=lambda d: d.b.mask(d.z > 1)).rename(columns={"a": "$5_^{$"})
    fit = mle.PoissonInverseGaussian("`$5_^{$` + b ~ x + g", data, weights="w").fit()
    figures = [*(figure for _, figure in report_figures(fit)), bm.plots.count_scatter(fit)]
    assert len(figures) == 5
    for figure in figures:
        figure.savefig(io.BytesIO(), format="png", dpi=30)
        assert any("$5_^{$" in ax.get_xlabel() + ax.get_ylabel() for ax in figure.axes)


def test_what_cannot_be_drawn_is_refused(hiv):
    """Behaviour."""
    for draw, message in [
        (lambda: bm.plots.joint_counts(hiv, "hiv"), "two counts"),
        (lambda: bm.plots.rootogram(hiv, ax=Figure().subplots()), "ax= holds one"),
        (lambda: bm.plots.rootogram(hiv, "hvi"), "no response 'hvi'"),
        (lambda: bm.plots.rootogram(hiv.model), "needs a fit"),
    ]:
        with pytest.raises(mle.InputError, match=message):
            draw()

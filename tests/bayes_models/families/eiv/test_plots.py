"""The plots show the fit's own numbers, from a fit and from a posterior."""

import io

import numpy as np
import pytest
from eiv_cases import corn, model_of
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayes_models as bm
import mle_reference as mle
from bayes_models.families.eiv.plots import report_figures


def test_lines_and_points():
    """Identity."""
    fit = corn().fit()
    naive, *_, corrected = bm.plots.corrected_line(fit).axes[0].lines
    assert_allclose(np.polyfit(*corrected.get_data(), 1), fit.params[["nitrogen", "Intercept"]])
    assert_allclose(np.polyfit(*naive.get_data(), 1), fit.naive().estimate[::-1])
    figure = Figure()
    assert bm.plots.true_value_residuals(fit, ax=figure.add_subplot()) is figure
    points = np.sort(figure.axes[0].collections[0].get_offsets(), axis=0)
    assert_allclose(points, np.sort(np.c_[fit.true_values().nitrogen, fit.residuals()], axis=0))
    curve = bm.plots.error_sensitivity(fit, error_var=[0, 2000, 57]).axes[0].lines[0]
    assert_allclose(curve.get_ydata(), [fit.naive().estimate["nitrogen"], fit.params["nitrogen"], np.nan])
    with pytest.raises(mle.InputError, match="Did you mean 'nitrogen'"):
        bm.plots.true_values(fit, "nitrogn")


def test_labels_stay_text():
    """Behaviour."""
    table = mle.datasets.load("corn").rename(columns={"nitrogen": "$5_^{$"})
    fit = mle.ErrorsInVariables("corn_yield ~ `$5_^{$`", table, error_var={"$5_^{$": 57}).fit()
    for _, figure in report_figures(fit):
        figure.savefig(io.BytesIO(), dpi=30)
        assert "$5_^{$" in figure.axes[0].get_xlabel()


def test_each_covariate_is_reported():
    """Behaviour."""
    assert len(list(report_figures(model_of("rows and replicates").fit()))) == 8


@pytest.mark.sampling
def test_posterior_plots():
    """Identity: the line is about the posterior median, and draws of an uncertain error are shown."""
    post = bm.sample(corn(), priors={"error_var[nitrogen]": "Uniform(30, 90)"}, seed=1, progress=False)
    line, _, _, sensitivity = (figure.axes[0] for _, figure in report_figures(post))
    assert np.polyfit(*line.lines[-1].get_data(), 1)[0] == pytest.approx(post.draws.nitrogen.median(), rel=0.02)
    assert "Posterior draws" in [text.get_text() for text in sensitivity.get_legend().get_texts()]

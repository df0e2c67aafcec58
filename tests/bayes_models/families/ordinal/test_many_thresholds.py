"""The prior, the posterior, the plot and the cross-check of a simulated response with many values."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import bayes_models as bm
import mle_reference as mle
from bayes_models.graphs import dirichlet
from bayes_models.sampling.target import Whitening


def model_of(rows, random="", categories=None):
    rng = np.random.default_rng(3)
    x, z, g = rng.normal(size=rows), rng.integers(0, 2, rows), np.arange(rows) // 10
    y = np.exp((0.5 * x + 0.7 * z + bool(random) * rng.normal(size=rows)[g] + rng.logistic(size=rows)) / 2)
    data = pd.DataFrame({"y": pd.qcut(y, categories, labels=False) ** 2 / 10 if categories else y, "x": x, "z": z})
    return mle.OrdinalMixed(f"y ~ x + z {random}", data.assign(g=g))


def value(tensor):
    return tensor.eval(mode="FAST_COMPILE")


def test_the_prior_is_dirichlet_in_the_shares():
    """Outside figures: SciPy's density, times the Jacobian. Its draws have the shares' mean and variance."""
    thresholds = np.array([-3.0, -0.5, 0.2, 0.3, 4.0])
    shares = np.diff(np.r_[0, special.expit((thresholds - 0.4) / 1.5), 1])
    expected = stats.dirichlet.logpdf(shares, [0.5] * 6) + stats.logistic.logpdf(thresholds, 0.4, 1.5).sum()
    assert value(dirichlet.logp(pt.as_tensor(thresholds), 0.5, 0.4, 1.5).sum()) == pytest.approx(expected)
    drawn = dirichlet.draw((4000, 5), np.random.default_rng(1), 0.5, 0.4, 1.5)
    assert stats.kstest(special.expit((drawn[:, 1] - 0.4) / 1.5), stats.beta(1, 2).cdf).pvalue > 0.01


def test_the_transform_inverts_and_has_its_jacobian():
    """Identity, and numerical derivatives."""
    thresholds = np.array([-3.0, -0.5, 0.2, 0.3, 4.0])
    shares = dirichlet.Shares(thresholds)
    free = value(shares.forward(pt.as_tensor(thresholds)))
    moved = value(shares.backward(pt.as_tensor(free + 1e-6 * np.array([np.eye(5), -np.eye(5)]))))
    np.testing.assert_allclose(moved.mean(axis=0)[0], thresholds)
    expected = np.linalg.slogdet((moved[0] - moved[1]) / 2e-6)[1]
    assert value(shares.log_jac_det(pt.as_tensor(free))) == pytest.approx(expected, abs=1e-6)


def test_a_few_directions_whiten_a_large_covariance():
    """Identity: under the short factor, no direction's variance is far from 1."""
    rng = np.random.default_rng(1)
    common = rng.normal(size=(300, 3))
    covariance = np.diag(rng.uniform(0.1, 10, 300)) + common @ common.T
    near = Whitening.low_rank(np.zeros(300), np.linalg.cholesky(covariance))
    inverse = np.linalg.inv(near.square)
    assert len(near.factor) < 20
    np.testing.assert_allclose(np.linalg.eigvalsh(inverse @ covariance @ inverse.T), 1, atol=0.3)


def test_the_curve_of_exceedance_is_the_prediction():
    """Identity."""
    fit = model_of(300).fit()
    line = bm.plots.exceedance(fit, "z", at={"x": 0.5}, observed=False).axes[0].lines[0]
    values, chances = np.sort(fit.model.data["y"]), fit.predict({"x": [0.5], "z": [0]}).to_numpy()[0]
    expected = [chances[values > each].sum() for each in line.get_xdata()]
    np.testing.assert_allclose(line.get_ydata(), expected, atol=1e-9)


@pytest.mark.slow
def test_the_prior_does_not_stretch_the_scale_of_distinct_values(tmp_path):
    """Identity in large samples: the posterior is the likelihood. Independent priors would add half to each slope."""
    model = model_of(400)
    post, fit = bm.sample(model, draws=400, chains=2, seed=1), model.fit()
    gaps = (post.table()["mean"] - fit.params) / fit.bse
    assert post.divergences == 0 and gaps[["x", "z"]].abs().max() < 0.3
    assert not post.prior_sensitivity()["matters"].any()
    post.save(tmp_path / "post.nc")
    loaded = bm.load(tmp_path / "post.nc")
    assert len(str(loaded.summary()).splitlines()) < 60
    for scale in ("mean", "median"):
        ours, theirs = (each.contrast({"z": 1}, {"z": 0}, scale=scale).iloc[0] for each in (loaded, fit))
        assert abs(ours["estimate"] - theirs["estimate"]) < 0.4 * theirs["se"]
        assert ours["se"] == pytest.approx(theirs["se"], rel=0.25)


@pytest.mark.slow
def test_the_cross_check_agrees():
    """The two engines, with the small-sample adjustment on knots."""
    assert bm.crosscheck(model_of(200, "+ (1 | g)", 60), draws=0, seed=1).verdict == "agree"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains failed")
def test_a_posterior_is_widened_to_a_sandwich_of_fewer_clusters_than_thresholds():
    """The two engines. Stretching every threshold would make the slopes' intervals several times too wide."""
    model = mle.OrdinalMixed("y ~ x + z", model_of(200, "+ (1 | g)", 80).data, groups="g")
    post = bm.sample(model, draws=400, chains=2, seed=1, retry=False)
    ours, theirs = ((own["upper"] - own["lower"])[["x", "z"]] for own in (post.table(), model.fit().table()))
    np.testing.assert_allclose(ours, theirs, rtol=0.2)


@pytest.mark.slow
def test_the_cross_check_agrees_on_a_survey():
    """The two engines, with a sandwich along the knots."""
    data = model_of(200, "+ (1 | g)", 70).data.assign(w=np.linspace(1, 3, 200))
    model = mle.OrdinalMixed("y ~ x + z", data, groups="g", sampling_weights="w")
    check = bm.crosscheck(model, draws=0, seed=1)
    assert check.verdict == "agree" and check.parts.loc["standard errors", "result"] == "agree"

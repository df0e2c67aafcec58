"""Identities: a bordered matrix and its elimination give what dense linear algebra does."""

import numpy as np
import pytest

from mle_reference.numerics.bordered import Bordered, Reduced

COUNT = 150
MINOR = np.delete(np.arange(COUNT), [0, 40, 41, 149])


@pytest.fixture(scope="module")
def hessian():
    rng = np.random.default_rng(1)
    ties, border = rng.uniform(20, 200, COUNT - 1), rng.normal(size=(2, COUNT + 2)) / 10
    border[:, COUNT:] = [[-30, 2], [2, -20]]
    return Bordered(np.array([-np.r_[ties, 0] - np.r_[0, ties] - 1, np.r_[ties, 0]]), border)


@pytest.mark.parametrize("form", [lambda own: own, np.asarray], ids=["banded", "dense"])
def test_the_elimination_gives_newtons_step_and_the_inverse(hessian, form):
    gradient, inverse = np.random.default_rng(2).normal(size=len(hessian)), np.linalg.inv(-np.asarray(hessian))
    np.testing.assert_allclose(hessian @ inverse, -np.eye(len(hessian)), atol=1e-10)
    reduced = Reduced.of(form(hessian), MINOR)
    step = reduced.moves(np.linalg.solve(-reduced.hessian, reduced.gradient_of(gradient))) + reduced.minor_step(
        gradient
    )
    np.testing.assert_allclose(step, inverse @ gradient, atol=1e-10)
    np.testing.assert_allclose(np.linalg.inv(-reduced.hessian), inverse[np.ix_(reduced.major, reduced.major)], 1e-9)


def test_a_few_axes_carry_each_variance_each_neighbours_covariance_and_smooth_sums(hessian):
    thresholds, covariance = np.linspace(-4, 4, len(MINOR)), np.linalg.inv(-np.asarray(hessian)[np.ix_(MINOR, MINOR)])
    axes = Reduced.of(hessian, MINOR).minor.axes(thresholds)
    assert axes.shape[1] <= 22
    for offset in (0, 1):
        np.testing.assert_allclose(np.diag(axes @ axes.T, offset), np.diag(covariance, offset), atol=1e-10)
    smooth = 1 / np.cosh(thresholds / 2) ** 2
    assert np.sum((smooth @ axes) ** 2) == pytest.approx(smooth @ covariance @ smooth, rel=0.01)

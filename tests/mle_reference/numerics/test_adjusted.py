"""The adjusted likelihood and its contours, on a balanced normal model whose answers are known exactly."""

import numpy as np
import pytest
from scipy import optimize, stats

from mle_reference.numerics.adjusted import Adjusted, Satterthwaite, Stretch, Variances
from mle_reference.numerics.contour import Contours
from mle_reference.numerics.optimise import Evaluation, jacobian

CLUSTERS, NOISE = 8, 0.1
DESIGN = np.column_stack([np.ones(CLUSTERS), np.arange(CLUSTERS) % 2])
MEANS = np.random.default_rng(1).normal(size=CLUSTERS)
FITTED, (SQUARES,) = np.linalg.lstsq(DESIGN, MEANS)[:2]


class ClusterMeans:
    """Normal with the variance NOISE + sd². The coordinates are two coefficients and sd."""

    def evaluate(self, x):
        total, residuals = NOISE + x[2] ** 2, MEANS - DESIGN @ x[:2]
        squares, scores = residuals @ residuals, DESIGN.T @ residuals
        slope, bend = (squares / total - CLUSTERS) / (2 * total), (CLUSTERS / 2 - squares / total) / total**2
        cross = -2 * x[2] * scores[:, None] / total**2
        hessian = np.block([[-DESIGN.T @ DESIGN / total, cross], [cross.T, 2 * slope + 4 * x[2] ** 2 * bend]])
        value = -(CLUSTERS * np.log(total) + squares / total) / 2
        return Evaluation(value, np.append(scores / total, 2 * x[2] * slope), hessian)


@pytest.fixture(scope="module")
def climbed():
    x, likelihood = np.append(FITTED, np.sqrt(SQUARES / CLUSTERS - NOISE)), ClusterMeans()
    at, variances = likelihood.evaluate(x), Variances.of([2], np.zeros((2, 0)), 3)
    adjusted = Adjusted.about(likelihood, variances, Stretch.at(x, at.hessian, 0), x, at, np.array([True]))
    adjusted, near, top = adjusted.find_peak(x, at)
    return adjusted, Contours.about(adjusted.evaluate, near, top, variances.at)


def test_its_maximum_is_remls(climbed):
    """Identity: the mean square on 6 df, to a fiftieth of its standard error."""
    total = SQUARES / (CLUSTERS - 2)
    assert NOISE + climbed[1].peak[2] ** 2 == pytest.approx(total, abs=0.02 * total * np.sqrt(2 / 6))


def test_its_derivatives(climbed):
    """Numerical derivatives."""
    adjusted, x = climbed[0], np.array([0.3, -0.2, 0.9])
    at = adjusted.evaluate(x)
    assert at.gradient == pytest.approx(jacobian(lambda point: adjusted.evaluate(point).value, x), rel=1e-6)
    assert at.hessian == pytest.approx(jacobian(lambda point: adjusted.evaluate(point).gradient, x), rel=1e-6)


def test_the_ends_of_the_variance(climbed):
    """Identity: the likelihood of a chi-square on 6 df."""

    def excess(variance):
        ratio = SQUARES / 6 / (NOISE + variance)
        return 6 * (ratio - 1 - np.log(ratio)) - stats.chi2.ppf(0.95, 1)

    middle = SQUARES / 6 - NOISE
    expected = [optimize.brentq(excess, 0, middle), optimize.brentq(excess, middle, 100)]
    ends = climbed[1].ends(lambda points: points[:, 2] ** 2, (0, np.inf), stats.norm.ppf(0.975), 6)
    assert np.sqrt(ends) == pytest.approx(np.sqrt(expected), rel=0.01)


def test_the_components_derivatives():
    """Numerical derivatives, for a τ and two correlated effects."""
    variances = Variances.of([1], np.array([[0, 1, 1], [0, 0, 1]]), 5, sinh=True)
    x, weights = np.array([9, 0.7, 0.5, -0.3, 0.4]), np.array([1.0, 2, 3, 4])
    values, slopes = variances.components(x)
    assert values == pytest.approx([np.sinh(0.7) ** 2, 0.25, -0.15, 0.25])
    assert slopes == pytest.approx(jacobian(lambda point: variances.components(point)[0], x)[:, 1:])
    expected = jacobian(lambda point: weights @ variances.components(point)[1], x)[:, 1:]
    assert variances.curvature(x, weights) == pytest.approx(expected, abs=1e-8)


def test_a_joint_test_is_the_analysis_of_variance_and_hotellings():
    """Identities, for 3 restrictions on 9 df, in any basis."""
    unit, none, mixed = np.eye(3), np.zeros((3, 3)), np.random.default_rng(0).normal(size=(3, 3))
    shared = Satterthwaite(unit, np.sqrt(2 / 9) * unit[None], none)
    assert shared.joint(mixed) == pytest.approx((1, 9))
    # A Wishart matrix's diagonal has the variance 2/df, and its other elements 1/df.
    pairs = [np.outer(unit[i], unit[j]) / (np.sqrt(2) if i == j else 1) for i in range(3) for j in range(i + 1)]
    wishart = Satterthwaite(unit, np.array([pair + pair.T for pair in pairs]) / 3, none)
    assert wishart.joint(mixed) == pytest.approx((7 / 9, 7))
    assert wishart.of(mixed) == pytest.approx([9, 9, 9])

"""The studentized range, against SciPy's and an identity."""

import numpy as np
import pytest
from scipy import stats

from mle_reference.numerics.ranges import range_quantile, range_tail


@pytest.mark.parametrize(("means", "df"), [(3, 1.0), (4, 6.5), (30, 200.0), (5, np.inf)])
def test_the_tail_and_its_quantile(means, df):
    """Outside figure: SciPy's double integral."""
    ranges = np.array([0.5, 3.0, 6.0, range_quantile(0.05, means, np.array([df]))[0]])
    expected = stats.studentized_range.sf(ranges, means, df)
    assert range_tail(ranges, means, np.full(4, df)) == pytest.approx(expected, abs=1e-8)
    assert expected[-1] == pytest.approx(0.05, abs=1e-8)


def test_two_means_give_t_far_into_the_tail():
    """Identity."""
    df, ratios = np.array([2.5, 40, 3000, np.inf]), np.array([1e4, 30, 15, 12])
    assert range_tail(np.sqrt(2) * ratios, 2, df) == pytest.approx(2 * stats.t.sf(ratios, df), rel=1e-6, abs=0)

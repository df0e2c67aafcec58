"""Whether one model lies within another does not depend on a covariate's origin."""

import numpy as np
import pytest

import mle_reference as mle

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
every_family = pytest.mark.parametrize("model", [mle.PoissonInverseGaussian, mle.OrdinalMixed])
every_origin = pytest.mark.parametrize("origin", [2020, 1.7e9])


@pytest.fixture
def ratio(varied):
    def test(model, origin, smaller, larger, **options):
        data = varied().assign(
            y=lambda d: np.minimum(d.a, 4), far_x=lambda d: d.x + origin, far_z=lambda d: d.z + origin
        )
        return mle.lr_test(model(f"y ~ {smaller}", data).fit(), model(f"y ~ {larger}", data, **options).fit())

    return test


@every_family
@every_origin
@pytest.mark.parametrize("smaller", ["x", "scale(far_x)", "I(far_x - far_z)", "offset(x / 4)"])
def test_nested_models(ratio, model, origin, smaller):
    """Identity with the test at an origin of 0."""
    near, far = (ratio(model, each, smaller, "far_x + far_z") for each in (0, origin))
    assert (far.statistic, far.df) == pytest.approx((near.statistic, near.df), abs=1e-3)


@every_family
@every_origin
@pytest.mark.parametrize(
    ("smaller", "larger"), [("far_z", "0 + g + x"), ("far_z", "far_x + g"), ("offset(z)", "far_x")]
)
def test_models_that_are_not_nested(ratio, model, origin, smaller, larger):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=r"not nested: (only|the larger)"):
        ratio(model, origin, smaller, larger)


@every_origin
def test_a_far_covariate_is_no_intercept(ratio, origin):
    """Behaviour, in the mean and in log τ."""
    with pytest.raises(mle.InputError, match="terms for y cannot"):
        ratio(mle.PoissonInverseGaussian, origin, "1", "0 + far_x + z")
    with pytest.raises(mle.InputError, match="terms for log_tau cannot"):
        ratio(mle.PoissonInverseGaussian, origin, "x", "x", dispersion="0 + far_z + x")

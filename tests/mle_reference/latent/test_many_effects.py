"""With five effects or more, the search spares passes of its finest rule."""

import numpy as np
import pandas as pd
import pytest

import mle_reference as mle
from mle_reference.latent import search
from mle_reference.latent.problem import MixedProblem


def six_effects(sd):
    rng, g = np.random.default_rng(6), np.arange(40 * 36) // 36
    x = pd.DataFrame(rng.normal(size=(len(g), 5))).add_prefix("x")
    effects = sd * rng.normal(size=(40, 6))[g]
    latent = effects[:, 0] + (x * (0.3 + effects[:, 1:])).sum(axis=1) + rng.logistic(size=len(g))
    data, terms = x.assign(y=np.digitize(latent, [-1, 0.2, 1.4]), g=g), " + ".join(x.columns)
    return mle.OrdinalMixed(f"y ~ {terms} + ({terms} | g)", data)


@pytest.mark.filterwarnings("ignore:The quadrature had not settled")
@pytest.mark.parametrize(("sd", "on_boundary"), [(0.6, False), (0.4, True)])
def test_the_short_way_ends_where_the_plain_one_does(sd, on_boundary, monkeypatch):
    """Identity: against Newton's method with every Hessian worked out, as for fewer effects."""
    passes, integral = [], MixedProblem.integral
    monkeypatch.setattr(MixedProblem, "integral", lambda *given: passes.append(given[2:]) or integral(*given))
    short, count = six_effects(sd).fit(), passes.count
    spent = count((short.details["nodes"], "hessian"))
    monkeypatch.setattr(search, "_MANY_EFFECTS", 99)
    plain = six_effects(sd).fit()
    assert spent == 1 and count((plain.details["nodes"], "hessian")) > 2
    assert short.converged and short.status == plain.status and bool(short.status) == on_boundary
    assert short.llf == pytest.approx(plain.llf, abs=1e-7)
    assert short.model.loglike(short.params, nodes=short.details["nodes"]) == pytest.approx(short.llf, abs=1e-7)
    assert ((short.params - plain.params).abs() / plain.bse).max() < 2e-5
    np.testing.assert_allclose(short.bse, plain.bse, rtol=2e-4)

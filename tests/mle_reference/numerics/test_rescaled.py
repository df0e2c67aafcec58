import numpy as np
from ordinal_fixtures import rated

import mle_reference as mle
from mle_reference.latent.problem import Marginal
from mle_reference.numerics.optimise import jacobian


def test_the_chain_rule():
    """Numerical derivatives, away from the maximum, where the gradient enters the Hessian."""
    data = rated(10, 8).assign(o=lambda d: d.index % 3 / 4, s=lambda d: d.x + 2)
    fit = mle.OrdinalMixed("y ~ x + offset(o) + (1 | person)", data, scale="s").fit()
    problem = fit.spec.problem()
    likelihood = problem.at_mean_spread(Marginal(problem, 1))
    x = likelihood.coordinates(fit.estimate.values)
    np.testing.assert_allclose(likelihood.report(x), fit.estimate.values)
    at = likelihood.evaluate(x := x + 0.1)
    slopes = jacobian(lambda y: np.append(likelihood.evaluate(y).gradient, likelihood.evaluate(y).value), x)
    np.testing.assert_allclose(np.vstack([at.hessian, at.gradient]), slopes, atol=1e-4)
    np.testing.assert_allclose(likelihood.jacobian(x), jacobian(likelihood.report, x), atol=1e-7)

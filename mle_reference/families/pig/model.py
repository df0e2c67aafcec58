"""`PoissonInverseGaussian`, as users meet it."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mle_reference.arrays import Seed, quiet
from mle_reference.contract.model import Model
from mle_reference.contract.spec import Params
from mle_reference.errors import choose, known_keywords, warn_of
from mle_reference.families.pig.estimate import MAXITER, TOL, estimate
from mle_reference.families.pig.result import CountFit
from mle_reference.families.pig.searches import METHODS
from mle_reference.families.pig.spec import CountSpec
from mle_reference.numerics.covariance import COVARIANCES
from mle_reference.numerics.optimise import check_limits
from mle_reference.tables.factors import Reference


class PoissonInverseGaussian(Model[CountFit]):
    """Regression for one or more overdispersed counts that share an inverse Gaussian factor v.

    Given v, the counts are independent Poisson with means vμ_j, and log μ_j = x'β_j + offset. v has mean 1 and
    variance τ. ``formula`` is ``"y1 + y2 ~ x"``, or a list with a formula for each response. ``weights`` names a
    column of frequencies, and ``reference`` sets the factors' reference levels. A row is used if it has any count.
    """

    spec: CountSpec
    family = CountSpec.family
    title = CountSpec.title
    fit_class = CountFit

    @known_keywords
    @quiet
    def __init__(
        self, formula: str | Sequence[str], data: Any, *, weights: str | None = None, reference: Reference = None
    ) -> None:
        self.spec = CountSpec(formula, data, weights=weights, reference=reference)

    @known_keywords
    @quiet
    def fit(
        self,
        method: str = "newton",
        *,
        cov: str = "observed",
        start: Params | None = None,
        tol: float = TOL,
        maxiter: int = MAXITER,
    ) -> CountFit:
        """Maximise the likelihood by "newton", "em" or "bfgs". ``cov`` is "observed", "opg" or "robust".

        ``start`` gives some or all parameters by name. ``tol`` is the remaining step, in standard errors.
        """
        choose("method", method, list(METHODS))
        choose("covariance", cov, list(COVARIANCES))
        check_limits(tol, maxiter)
        fit = CountFit(self, estimate(self.spec, method, cov, start, tol, int(maxiter)))
        warn_of(fit.notes)
        return fit

    def loglike(self, params: Params) -> float:
        """The log-likelihood at parameters given by name or in the order of ``param_names``."""
        return self.spec.loglike(params)

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """The model's table with new counts. Missing counts stay missing, and weighted rows are written out."""
        return self.spec.simulate(params, seed)

"""`ErrorsInVariables`, as users meet it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from mle_reference.arrays import Seed, quiet
from mle_reference.contract.model import Model
from mle_reference.contract.spec import Params
from mle_reference.errors import known_keywords, warn_of
from mle_reference.families.eiv import fieller
from mle_reference.families.eiv.estimate import estimate
from mle_reference.families.eiv.result import EivFit
from mle_reference.families.eiv.spec import EivSpec
from mle_reference.tables.factors import Reference


class ErrorsInVariables(Model[EivFit]):
    """Linear regression on covariates that are measured with error: y = β₀ + u'β + e, and we see x = u + d.

    State each mismeasured covariate's error in one of these ways. The other covariates are exact.

    - ``error_var={"x": 57}``: its known variance.
    - ``error_cov=``: a labelled covariance matrix of the errors, which may include the response's.
    - ``reliability={"x": 0.8}``: the share of its variance that is true variation.
    - ``error_sd={"x": "x_se"}``: a column with each row's standard deviation; the response may have one too.
    - ``replicates={"x": ["x1", "x2"]}``: repeated readings; ``x`` is their name in the formula.
    - ``variance_ratio=1``: the response's error variance over the covariate's (Deming regression).
    - ``instruments={"x": ["z"]}``: columns that are related to the true value and to neither error.
    """

    spec: EivSpec
    family = EivSpec.family
    title = EivSpec.title
    fit_class = EivFit

    @known_keywords
    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        error_var: Mapping[str, float] | None = None,
        error_cov: pd.DataFrame | Mapping[str, Mapping[str, float]] | None = None,
        reliability: Mapping[str, float] | None = None,
        error_sd: Mapping[str, str] | None = None,
        replicates: Mapping[str, Sequence[str]] | None = None,
        variance_ratio: float | Mapping[str, float] | None = None,
        instruments: Mapping[str, str | Sequence[str]] | None = None,
        reference: Reference = None,
    ) -> None:
        self.spec = EivSpec(
            formula,
            data,
            error_var=error_var,
            error_cov=error_cov,
            reliability=reliability,
            error_sd=error_sd,
            replicates=replicates,
            variance_ratio=variance_ratio,
            instruments=instruments,
            reference=reference,
        )

    @known_keywords
    @quiet
    def fit(
        self,
        *,
        ddof: int = 1,
        cov: str = "normal",
        start: Params | None = None,
        tol: float = 1e-6,
        maxiter: int = 200,
    ) -> EivFit:
        """Fit by Fuller's moments (``ddof=1``) or by maximum likelihood (``ddof=0``).

        ``cov`` is "normal" or "robust". ``start``, ``tol`` and ``maxiter`` act where there is no closed form.
        """
        fit = EivFit(self, estimate(self.spec, ddof, cov, start, tol, maxiter))
        fit = EivFit(self, replace(fit.estimate, notes=(*fit.notes, *fieller.weakness(fit))))
        warn_of(fit.notes)
        return fit

    def loglike(self, params: Params) -> float:
        """The log-likelihood of the response and the readings, given the exact covariates and instruments."""
        return self.spec.loglike(params)

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """The model's table with a new response and new readings, from new true values. The rest stays."""
        return self.spec.simulate(params, seed)

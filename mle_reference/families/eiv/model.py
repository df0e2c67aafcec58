"""`ErrorsInVariables`, as users meet it."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mle_reference.arrays import Seed, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import Model
from mle_reference.contract.spec import Params
from mle_reference.errors import known_keywords, warn_of
from mle_reference.families.eiv.linear import LinearSpec, Request
from mle_reference.families.eiv.lines.result import LineFit
from mle_reference.families.eiv.lines.spec import LineSpec
from mle_reference.families.eiv.result import EivFit, LinearFit
from mle_reference.families.eiv.spec import EivSpec
from mle_reference.numerics.inference import ASYMPTOTIC
from mle_reference.progress import watched
from mle_reference.results.fit import with_inference
from mle_reference.tables.factors import Reference


def _fit_of(model: "ErrorsInVariables", found: Estimate) -> LinearFit:
    return (LineFit if isinstance(model.spec, LineSpec) else EivFit)(model, found)


class ErrorsInVariables(Model[LinearFit]):
    """Linear regression on covariates that are measured with error: y = β₀ + u'β + e, and we see x = u + d.

    State each mismeasured covariate's error by one of the keywords below. The other covariates are exact.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + age"``. A mismeasured covariate must be a term as it stands. The response may be
        transformed, as in ``"log(y) ~ x"``, unless its own error is stated.
    data : DataFrame
        The table. Incomplete rows are dropped, with a note.
    error_var : dict, optional
        Known error variances, as in ``{"x": 57}``. One for the response is a lower bound for ``residual_var``.
    error_cov : DataFrame or dict of dicts, optional
        A labelled covariance matrix of the errors, which may include the response's.
    reliability : dict, optional
        The share of a covariate's variance that is true variation, as in ``{"x": 0.8}``.
    error_sd : dict, optional
        Columns with each row's standard deviation, as in ``{"x": "x_se"}``. The response may have one too, or alone.
    replicates : dict, optional
        Repeated readings, as in ``{"x": ["x1", "x2"]}``, where ``x`` is their name in the formula.
    variance_ratio : float or dict, optional
        The response's error variance over the covariate's: Deming regression.
    instruments : dict, optional
        Columns that are related to the true value and to neither error, as in ``{"x": ["z"]}``.
    reference : dict, optional
        The reference level of each factor.
    replicate_shift : bool, default False
        Whether each later reading in ``replicates`` has its own mean, as ``shift[x2]`` above that of the first.
    proportional : bool, default False
        With ``variance_ratio``, the errors are proportional to the level: weighted Deming regression.
    scatter : bool, default True
        False says that the stated errors are all the scatter about the line: York's line.
    error_cor : str, optional
        A column with each row's correlation between the two errors that ``error_sd`` states.

    Examples
    --------
    >>> import mle_reference as mle
    >>> corn = mle.datasets.load("corn")
    >>> fit = mle.ErrorsInVariables("corn_yield ~ nitrogen", corn, error_var={"nitrogen": 57}).fit()
    >>> print(fit.params["nitrogen"].round(3), fit.naive()["estimate"]["nitrogen"].round(3))
    0.423 0.344
    """

    spec: LinearSpec
    family = LinearSpec.family
    title = LinearSpec.title
    fit_class = _fit_of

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
        replicate_shift: bool = False,
        proportional: bool = False,
        scatter: bool = True,
        error_cor: str | None = None,
    ) -> None:
        request = Request(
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
            replicate_shift=replicate_shift,
            proportional=proportional,
            scatter=scatter,
            error_cor=error_cor,
        )
        self.spec = (LineSpec if request.fixed else EivSpec)(request)

    @known_keywords
    @quiet
    @watched("Fitting")
    def fit(
        self,
        *,
        ddof: int = 1,
        cov: str | None = None,
        start: Params | None = None,
        tol: float = 1e-6,
        maxiter: int = 200,
        inference: str = "small-sample",
    ) -> LinearFit:
        """Fit by Fuller's moments or by maximum likelihood.

        Parameters
        ----------
        ddof : {1, 0}
            1 gives Fuller's moment estimator, and 0 the maximum of the likelihood. It has no part in a `LineFit`.
        cov : {"normal", "robust", "jackknife"}, optional
            Standard errors from normal theory, from the plain sandwich, or from fits without each row in turn. The
            default is the jackknife with ``variance_ratio``, and normal theory otherwise or for "asymptotic".
        start : dict or array, optional
            Starting values, where there is no closed form.
        tol : float
            The search stops within this many standard errors of the maximum.
        maxiter : int
            The most steps that it takes.
        inference : {"small-sample", "asymptotic"}
            By default intervals and tests allow for few rows and weak slopes. "asymptotic" gives the large-sample ones
            that the papers and other programs print.

        Returns
        -------
        LinearFit
            An `EivFit`, or a `LineFit` for York's line, weighted Deming regression and error in the response alone.
        """
        cov = "normal" if cov is None and inference == ASYMPTOTIC else cov
        found = self.spec.estimate(ddof=ddof, cov=cov, start=start, tol=tol, maxiter=maxiter)
        fit = _fit_of(self, with_inference(found, inference))
        warn_of(fit.notes)
        return fit

    def loglike(self, params: Params) -> float:
        """Give the log-likelihood of the response and the readings, given the exact covariates and instruments.

        Parameters
        ----------
        params : dict or array
            By name, or in the order of ``param_names``.

        Returns
        -------
        float
        """
        return self.spec.loglike(params)

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """Draw a new response and new readings, from new true values or, for a `LineFit`, from the fitted ones.

        Parameters
        ----------
        params : dict or array
            By name, or in the order of ``param_names``.
        seed : int or Generator, optional
            For the same draws again.

        Returns
        -------
        DataFrame
            The model's table. Exact covariates stay, and missing readings stay missing.
        """
        return self.spec.simulate(params, seed)

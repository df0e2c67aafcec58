"""`ErrorsInVariables`, as users meet it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from mle_reference.arrays import Seed, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import arguments_of
from mle_reference.contract.parameters import Params
from mle_reference.errors import InputError, choose, known_keywords, warn_of
from mle_reference.families.eiv.linear import LinearSpec
from mle_reference.families.eiv.lines.result import LineFit
from mle_reference.families.eiv.lines.spec import LineSpec
from mle_reference.families.eiv.result import EivFit, LinearFit
from mle_reference.families.eiv.routing import spec_of
from mle_reference.numerics.inference import ASYMPTOTIC
from mle_reference.progress import watched
from mle_reference.regression.model import RegressionModel
from mle_reference.results.fit import with_inference
from mle_reference.tables.factors import Reference
from mle_reference.tables.sampling import Columns, ReplicateScale, StageWeights

if TYPE_CHECKING:
    from mle_reference.families.eiv.mixed.result import NormalFit
    from mle_reference.regression.spec import RegressionSpec


def _fit_of(model: "ErrorsInVariables", found: Estimate) -> "LinearFit | NormalFit":
    if isinstance(model.spec, LinearSpec):
        return (LineFit if isinstance(model.spec, LineSpec) else EivFit)(model, found)
    from mle_reference.families.eiv.mixed.result import MismeasuredNormalFit, NormalFit  # with numba

    return (NormalFit if model.spec is model.spec.naive else MismeasuredNormalFit)(model, found)


class ErrorsInVariables(RegressionModel["LinearFit | NormalFit"]):
    """Linear regression on covariates that are measured with error: y = β₀ + u'β + e, and we see x = u + d.

    State each mismeasured covariate's error by one of the keywords below. The other covariates are exact.

    With a random term, a rescaling or an interaction of such a covariate, or any keyword from ``validation`` on, the
    estimate is the maximum of the likelihood. Such a model needs no stated error, and takes none of ``error_cov``,
    ``variance_ratio``, ``instruments``, ``proportional``, ``scatter`` and ``error_cor``.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x * age + (1 | clinic)"``, which must be linear in the mismeasured covariates. The response
        may be transformed, as in ``"log(y) ~ x"``, unless its own error is stated.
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
    validation : dict, optional
        The column that holds the covariate's true value in some rows, as in ``{"x": "gold"}``. Those rows show the
        error variance, unless another keyword states it.
    censored : str, optional
        A column that is −1 where the response is only known to lie below its value, 1 where it lies above, and 0
        where it was measured.
    groups : str or list of str, optional
        The columns that label clusters, outermost first, for sandwich standard errors and the bootstrap. In a survey
        they are the sampling units. The clusters of any random terms must lie within them.
    errors_by : str, optional
        The one of ``groups`` that standard errors go by. The default is the outermost that is not in the formula.
    sampling_weights : str or list of str, optional
        A survey's column of weights, where 0 puts a row outside the subpopulation. With random effects, list the rows'
        weights within their cluster, and then each grouping's from the inside out.
    rescale : {"size", "effective", "none"}
        What such inner weights are made to add up to in each cluster: its size, or its effective size.
    strata, population : str, optional
        A survey's columns of strata, and of each stratum's number of sampling units in the population.
    lonely : {"refuse", "adjust", "average"}
        How to treat a stratum with one unit: centre it at the grand mean, or give it the other strata's average.
    replicate_weights : list of str, optional
        A survey's columns of replicate weights, in place of ``groups`` and ``strata``.
    replicate_scale : float, list or str, optional
        What their squared deviations are multiplied by, or a method such as "fay", "brr" or "jackknife".

    Examples
    --------
    >>> import mle_reference as mle
    >>> corn = mle.datasets.load("corn")
    >>> fit = mle.ErrorsInVariables("corn_yield ~ nitrogen", corn, error_var={"nitrogen": 57}).fit()
    >>> print(fit.params["nitrogen"].round(3), fit.naive()["estimate"]["nitrogen"].round(3))
    0.423 0.344
    """

    spec: "LinearSpec | RegressionSpec"  # type: ignore[assignment]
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
        validation: Mapping[str, str] | None = None,
        censored: str | None = None,
        groups: Columns = None,
        errors_by: str | None = None,
        sampling_weights: StageWeights = None,
        strata: str | None = None,
        population: str | None = None,
        lonely: str = "refuse",
        rescale: str = "size",
        replicate_weights: Columns = None,
        replicate_scale: ReplicateScale = None,
    ) -> None:
        self.spec = spec_of(**arguments_of(locals()))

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
        nodes: int | str = "auto",
    ) -> "LinearFit | NormalFit":
        """Fit by Fuller's moments or by maximum likelihood.

        Parameters
        ----------
        ddof : {1, 0}
            1 gives Fuller's moment estimator, and 0 the maximum of the likelihood. It has a part only in an `EivFit`.
        cov : {"normal", "robust", "jackknife"}, optional
            Standard errors from normal theory, from the plain sandwich, or from fits without each row in turn. The
            default is the jackknife with ``variance_ratio``, and normal theory otherwise or for "asymptotic". A
            `NormalFit` has no jackknife, but has "opg" and "kauermann-carroll", the default with ``groups``.
        start : dict or array, optional
            Starting values, where there is no closed form.
        tol : float
            The search stops within this many standard errors of the maximum.
        maxiter : int
            The most steps that it takes.
        inference : {"small-sample", "asymptotic"}
            By default intervals and tests allow for few rows and weak slopes. "asymptotic" gives the large-sample ones
            that the papers and other programs print.
        nodes : "auto" or int
            Quadrature nodes for each random effect, which only censored rows need. "auto" adds them until the result
            is settled.

        Returns
        -------
        Fit
            An `EivFit`; a `LineFit` for York's line, weighted Deming regression and error in the response alone; or a
            `NormalFit` where no closed form applies.
        """
        if not isinstance(self.spec, LinearSpec):
            choose("ddof", ddof, [1, 0])
            cov = "observed" if cov == "normal" else cov
            fit = self._fitted(start, inference, cov, nodes=nodes, tol=tol, maxiter=maxiter)
        elif nodes != "auto":
            raise InputError("This model has no integral over random effects, so it takes no ``nodes=``.")
        else:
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
            The model's table. Exact covariates stay, and missing readings stay missing. Clusters get new effects,
            and responses are censored at limits like the fitted rows'.
        """
        return super().simulate(params, seed)

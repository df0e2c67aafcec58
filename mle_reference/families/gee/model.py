"""`OrdinalGEE`, as users meet it."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Seed, quiet, whole_number
from mle_reference.contract.model import Model, arguments_of
from mle_reference.contract.parameters import Params
from mle_reference.errors import InputError, choose, known_keywords, warn_of
from mle_reference.families.gee.comparison import StructureComparison, compare
from mle_reference.families.gee.result import GeeFit
from mle_reference.families.gee.sandwich import COVARIANCES
from mle_reference.families.gee.spec import GeeSpec
from mle_reference.numerics.optimise import check_limits
from mle_reference.numerics.sandwich import default_sandwich
from mle_reference.progress import watched
from mle_reference.results.fit import with_inference
from mle_reference.tables.factors import Reference
from mle_reference.tables.sampling import Columns, ReplicateScale


class OrdinalGEE(Model[GeeFit]):
    """A marginal model for clustered ordered responses: P(Y ≤ k) = F(threshold_k − x'β).

    Parameters
    ----------
    formula : str
        Such as ``"status ~ treated + visit"``. ``province / (a + b)`` gives each province its own slopes.
    data : DataFrame
        One row for each response.
    groups : str or list of str
        The column of clusters, or several columns with the outermost first. In a survey they are the sampling units,
        labelled within strata, and may be left out if rows were sampled singly.
    time : str, optional
        The column that places a row in its cluster. Without it the row's position does, and local odds ratios pool
        all pairs of rows.
    correlation : str or matrix, optional
        The working correlation: "independent" (the default), "exchangeable", "unstructured", "ar1" or a fixed matrix;
        or by local odds ratios, "uniform", "category-exchangeable" or "time-exchangeable".
    link : {"logit", "probit", "cloglog", "loglog", "cauchit"}
        The distribution F.
    levels : sequence, optional
        The response's categories, lowest first.
    group_weights : str, optional
        A column that counts identical clusters.
    scale_weights : str, optional
        A column that divides a row's variance.
    reference : {"first", "last"} or dict, optional
        The reference level of all factors, or a level for each.
    nominal : str or list of str, optional
        Terms with their own coefficient at each threshold.
    sampling_weights : str, optional
        A survey's column of weights. A weight of 0 puts a row outside the subpopulation, and keeps it in the design.
    strata, population : str, optional
        A survey's columns of strata, and of each stratum's number of sampling units in the population.
    lonely : {"refuse", "adjust", "average"}
        How to treat a stratum with one unit: centre it at the grand mean, or give it the other strata's average.
    replicate_weights : list of str, optional
        A survey's columns of replicate weights, in place of ``groups`` and ``strata``.
    replicate_scale : float, list or str, optional
        What their squared deviations are multiplied by, or a method such as "fay", "brr" or "jackknife".
    errors_by : str, optional
        The one of ``groups`` that standard errors go by. The default is the outermost that is not in the formula.
    weight_type : {"auto", "frequency", "sampling"}
        What ``group_weights`` are. By default whole numbers count repeats, and fractions are sampling weights.

    Examples
    --------
    >>> import mle_reference as mle
    >>> data = mle.datasets.load("respiratory")
    >>> model = mle.OrdinalGEE("status ~ treated + visit", data, groups="patient", time="visit")
    >>> model.fit().converged
    True
    """

    spec: GeeSpec
    family = GeeSpec.family
    title = GeeSpec.title
    fit_class = GeeFit

    @known_keywords
    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        groups: str | Sequence[str] | None = None,
        time: str | None = None,
        correlation: Any = None,
        link: str = "logit",
        levels: Sequence[Any] | None = None,
        group_weights: str | None = None,
        scale_weights: str | None = None,
        reference: Reference = None,
        nominal: str | Sequence[str] | None = None,
        sampling_weights: str | None = None,
        strata: str | None = None,
        population: str | None = None,
        lonely: str = "refuse",
        replicate_weights: Columns = None,
        replicate_scale: ReplicateScale = None,
        errors_by: str | None = None,
        weight_type: str = "auto",
    ) -> None:
        self.spec = GeeSpec(**arguments_of(locals()))

    @known_keywords
    @watched("Fitting")
    def fit(
        self,
        *,
        cov: str | None = None,
        dispersion: float | str = 1,
        update_every: int = 1,
        start: Params | None = None,
        tol: float = 1e-6,
        maxiter: int = 200,
        inference: str = "small-sample",
    ) -> GeeFit:
        """Solve the estimating equations.

        Parameters
        ----------
        cov : {"kauermann-carroll", "robust", "mancl-derouen", "model"}, optional
            The default is the first, the sandwich corrected for each cluster's leverage, or with
            ``inference="asymptotic"`` the second, the plain one. A survey takes these two, and its standard errors
            are design-based with either.
        dispersion : float or "pearson", default 1
            Scales the model-based covariance alone.
        update_every : int, default 1
            Scoring steps between estimates of the working correlation. With 0 it is estimated once, from the
            independent fit.
        start : mapping or sequence, optional
            Starting values for the independent fit, from which every structure starts.
        tol : float, default 1e-6
            The search stops when the relative change and the step in standard errors are both under this.
        maxiter : int, default 200
            The most steps to take.
        inference : {"small-sample", "asymptotic"}
            By default intervals and tests allow for few clusters or rows. "asymptotic" gives the large-sample ones
            that the papers and other programs print.

        Returns
        -------
        GeeFit
            The estimates, their covariance and the documented analysis.
        """
        cov = default_sandwich(inference) if cov is None else cov
        choose("covariance", cov, list(COVARIANCES))
        check_limits(tol, maxiter)
        update_every = whole_number("update_every", update_every, 0)
        dispersion = _checked_dispersion(dispersion)
        options = {"cov": cov, "dispersion": dispersion, "update_every": update_every, "tol": tol, "maxiter": maxiter}
        fit = GeeFit(self, with_inference(self.spec.solve(start, options), inference))
        warn_of(fit.notes)
        return fit

    def compare_structures(
        self, structures: Sequence[Any] = ("independent", "exchangeable", "unstructured"), **fit_options: Any
    ) -> StructureComparison:
        """Fit several working correlations and set them side by side.

        Parameters
        ----------
        structures : list
            Values of ``correlation``. One that these data cannot take is left out, with a warning.
        **fit_options
            Keywords of `fit`.

        Returns
        -------
        StructureComparison
            The fits with their criteria. Print it to see them.
        """
        return compare(self, structures, fit_options)

    def simulate(self, params: Params, seed: Seed = None, *, latent_correlation: float | None = None) -> pd.DataFrame:
        """Draw responses that follow the marginal model exactly, joined within clusters by a Gaussian copula.

        Parameters
        ----------
        params : mapping or sequence
            The parameters, by name or in the order of ``param_names``.
        seed : int or Generator, optional
            Makes the draws repeatable.
        latent_correlation : float, optional
            The copula's correlation: between neighbouring times under "ar1", and between any two rows otherwise.
            By default it is estimated from the model's own data.

        Returns
        -------
        DataFrame
            The model's table with the new responses. Counted clusters are written out one by one. A survey
            keeps the rows that the model drops, as they are, since they belong to its design.
        """
        return self.spec.with_whole_design(self.spec.simulate(params, seed, latent_correlation=latent_correlation))


def _checked_dispersion(dispersion: float | str) -> float | str:
    if isinstance(dispersion, str):
        choose("dispersion", dispersion, ["pearson"])
    elif isinstance(dispersion, bool) or not isinstance(dispersion, Real) or not 0 < float(dispersion) < np.inf:
        raise InputError(f"dispersion must be a positive number or 'pearson', not {dispersion!r}.")
    return float(dispersion) if isinstance(dispersion, np.number) else dispersion

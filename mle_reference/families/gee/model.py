"""`OrdinalGEE`, as users meet it."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Seed, quiet, whole_number
from mle_reference.contract.model import Model
from mle_reference.contract.spec import Params
from mle_reference.errors import InputError, choose, known_keywords, warn_of
from mle_reference.families.gee.comparison import Comparison, compare
from mle_reference.families.gee.estimate import estimate
from mle_reference.families.gee.result import GeeFit
from mle_reference.families.gee.sandwich import COVARIANCES
from mle_reference.families.gee.spec import GeeSpec
from mle_reference.numerics.optimise import check_limits
from mle_reference.tables.factors import Reference


class OrdinalGEE(Model[GeeFit]):
    """A marginal model for clustered ordered responses: P(Y ≤ k) = F(threshold_k − x'β).

    ``groups`` is the column of clusters, or several columns with the outermost first. ``correlation`` is
    "independent", "exchangeable", "unstructured", "ar1" or a fixed matrix, and ``time`` places a row in its cluster.
    ``group_weights`` counts identical clusters, and ``scale_weights`` divides a row's variance.
    ``reference`` is "first", "last", or a level for each factor.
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
        correlation: Any = "exchangeable",
        link: str = "logit",
        levels: Sequence[Any] | None = None,
        group_weights: str | None = None,
        scale_weights: str | None = None,
        reference: Reference = None,
    ) -> None:
        self.spec = GeeSpec(
            formula,
            data,
            groups=groups,
            time=time,
            correlation=correlation,
            link=link,
            levels=levels,
            group_weights=group_weights,
            scale_weights=scale_weights,
            reference=reference,
        )

    @known_keywords
    def fit(
        self,
        *,
        cov: str = "robust",
        dispersion: float | str = 1,
        update_every: int = 1,
        start: Params | None = None,
        tol: float = 1e-6,
        maxiter: int = 200,
    ) -> GeeFit:
        """Solve the estimating equations.

        ``cov`` is "robust", "model", "mancl-derouen" or "kauermann-carroll". ``dispersion``, a number or "pearson",
        scales the model-based covariance alone. The working correlation is estimated again every ``update_every``
        steps; with 0 it is estimated once, from the independent fit.
        """
        fit = self._fit(start, cov=cov, dispersion=dispersion, update_every=update_every, tol=tol, maxiter=maxiter)
        warn_of(fit.notes)
        return fit

    def compare_structures(
        self, structures: Sequence[Any] = ("independent", "exchangeable", "unstructured"), **fit_options: Any
    ) -> Comparison:
        """Fit several working correlations and set them side by side. The keywords are those of `fit`."""
        return compare(self, structures, fit_options)

    def simulate(self, params: Params, seed: Seed = None, *, latent_correlation: float | None = None) -> pd.DataFrame:
        """The model's table with correlated responses that follow the marginal model at ``params`` exactly.

        A Gaussian copula joins the rows of a cluster. Its correlation is estimated from the model's own data, unless
        ``latent_correlation`` gives it: between neighbouring times under "ar1", and between any two rows otherwise.
        """
        return self.spec.simulate(params, seed, latent_correlation=latent_correlation)

    def _fit(self, start: Params | None, **options: Any) -> GeeFit:
        choose("covariance", options["cov"], list(COVARIANCES))
        check_limits(options["tol"], options["maxiter"])
        options["update_every"] = whole_number("update_every", options["update_every"], 0)
        dispersion = options["dispersion"]
        if isinstance(dispersion, str):
            choose("dispersion", dispersion, ["pearson"])
        elif isinstance(dispersion, bool) or not isinstance(dispersion, Real) or not 0 < float(dispersion) < np.inf:
            raise InputError(f"dispersion must be a positive number or 'pearson', not {dispersion!r}.")
        elif isinstance(dispersion, np.generic):
            options["dispersion"] = float(dispersion)
        return GeeFit(self, estimate(self.spec, start, options))

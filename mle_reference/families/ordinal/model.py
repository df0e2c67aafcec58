"""`OrdinalMixed`, as users meet it."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mle_reference.arrays import Seed, quiet
from mle_reference.contract.model import Model
from mle_reference.contract.spec import Params
from mle_reference.errors import known_keywords, warn_of
from mle_reference.families.ordinal.estimate import fit_model
from mle_reference.families.ordinal.result import OrdinalFit
from mle_reference.families.ordinal.search import Settings
from mle_reference.families.ordinal.spec import OrdinalSpec
from mle_reference.tables.factors import Reference


class OrdinalMixed(Model[OrdinalFit]):
    """Cumulative-link regression for an ordered response, with or without random effects.

    ``formula`` is as in lme4: ``y ~ x + (1 + x | id)``, ``(1 + x || id)`` or ``(1 | school/class)``.
    ``link`` is "logit", "probit", "cloglog" or "loglog". ``levels`` orders the response, lowest first.
    ``weights`` and ``group_weights`` name columns that count repeats of a row and of an outermost cluster.
    ``nominal`` gives terms with their own coefficient at each threshold, and ``scale`` terms that change the
    latent spread. ``reference`` is "first", "last", or the reference level of each factor by column.
    """

    spec: OrdinalSpec
    family = OrdinalSpec.family
    title = OrdinalSpec.title
    fit_class = OrdinalFit

    @known_keywords
    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        link: str = "logit",
        levels: Sequence[Any] | None = None,
        weights: str | None = None,
        group_weights: str | None = None,
        nominal: str | Sequence[str] | None = None,
        scale: str | Sequence[str] | None = None,
        reference: Reference = None,
    ) -> None:
        self.spec = OrdinalSpec(
            formula,
            data,
            link=link,
            levels=levels,
            weights=weights,
            group_weights=group_weights,
            nominal=nominal,
            scale=scale,
            reference=reference,
        )
        warn_of(self.notes)

    @known_keywords
    @quiet
    def fit(
        self,
        *,
        method: str = "newton",
        nodes: int | str = "auto",
        adaptive: bool = True,
        cov: str = "observed",
        start: Params | None = None,
        tol: float | None = None,
        maxiter: int = 500,
    ) -> OrdinalFit:
        """Maximise the marginal likelihood.

        ``nodes`` counts Gauss-Hermite nodes for each random effect: "auto" adds them until the result is settled,
        and 1 is the Laplace approximation. ``cov`` is "observed", "opg" or "robust". MIXOR's estimator is
        ``fit(method="scoring", nodes=10, adaptive=False, cov="opg")``. The search ends when its step is under
        ``tol`` standard errors: 1e-6 for Newton's method and 1e-4 for scoring.
        """

        settings = Settings.checked(self.spec.arrays, method, nodes, adaptive, cov, tol, maxiter)
        fit = OrdinalFit(self, fit_model(self.spec, settings, start))
        warn_of(note for note in fit.notes if note not in self.notes)
        return fit

    def loglike(self, params: Params, *, nodes: int | str = "auto", adaptive: bool = True) -> float:
        """The marginal log-likelihood. It is −inf where thresholds are out of order in any row."""
        return self.spec.loglike(params, nodes=nodes, adaptive=adaptive)

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """The model's table with responses drawn at ``params``, and new effects for every cluster."""
        return self.spec.simulate(params, seed)

"""What the classes of ratings and counts share, as users meet them."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from mle_reference.arrays import Seed, quiet
from mle_reference.contract.model import FitT, Model
from mle_reference.contract.parameters import Params
from mle_reference.errors import known_keywords, warn_of
from mle_reference.numerics.sandwich import default_sandwich
from mle_reference.progress import watched
from mle_reference.results.fit import with_inference

if TYPE_CHECKING:  # the core loads numba, which the closed forms of `ErrorsInVariables` do without
    from mle_reference.regression.spec import RegressionSpec


class RegressionModel(Model[FitT]):
    spec: "RegressionSpec"

    def _fitted(self, start: Params | None, inference: str, cov: str | None, **keywords: Any) -> FitT:
        """Clusters or weights that the likelihood does not allow for make the sandwich the default."""
        spec = self.spec
        if cov is None:
            cov = default_sandwich(inference) if spec.unmodelled and not spec.crossed else "observed"
        found = spec.estimate(spec.settings(cov=cov, **keywords), start)
        return type(self).fit_class(self, with_inference(found, inference))

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """Draw new responses for the model's rows, with new effects for every cluster.

        Parameters
        ----------
        params : dict, Series or array
            All the parameters, by name or in the order of ``param_names``.
        seed : int or Generator, optional
            Makes the draw repeatable.

        Returns
        -------
        DataFrame
            The model's table with the new responses. A missing count stays missing, and weighted rows and clusters
            are written out one by one. A survey keeps its dropped rows, as they belong to its design.
        """
        return self.spec.with_whole_design(self.spec.simulate(params, seed))


class LatentScaleModel(RegressionModel[FitT]):
    """Ratings and successes are fitted alike."""

    @known_keywords
    @quiet
    @watched("Fitting")
    def fit(
        self,
        *,
        method: str = "newton",
        nodes: int | str = "auto",
        adaptive: bool = True,
        cov: str | None = None,
        start: Params | None = None,
        tol: float | None = None,
        maxiter: int = 500,
        inference: str = "small-sample",
    ) -> FitT:
        """Maximise the marginal likelihood.

        MIXOR's estimator is ``fit(method="scoring", nodes=10, adaptive=False, cov="opg")``.

        Parameters
        ----------
        method : {"newton", "scoring"}
            Newton's method, or Fisher scoring with the outer product of the clusters' scores.
        nodes : "auto" or int
            Gauss-Hermite nodes for each random effect. "auto" adds them until the result is settled, and 1 is the
            Laplace approximation. With crossed groupings, or more than two, the nodes correct that approximation.
        adaptive : bool
            Whether the nodes are centred and scaled at each cluster's mode.
        cov : {"observed", "opg", "robust", "kauermann-carroll"}, optional
            The observed information, the outer product of scores, or the sandwich by outermost cluster: plain, or
            corrected for leverage. The default is the first, or the last with ``groups`` or sampling weights.
        start : dict, Series or array, optional
            Starting values for some parameters by name, or for all in order.
        tol : float, optional
            The search ends at a step under this many standard errors: 1e-6, or 1e-4 for scoring.
        maxiter : int
            The most steps.
        inference : {"small-sample", "asymptotic"}
            By default intervals and tests allow for few clusters or rows. "asymptotic" gives the large-sample ones
            that the papers and other programs print.

        Returns
        -------
        Fit
            Read its ``converged`` and ``notes`` before reporting it.
        """
        fit: Any = self._fitted(
            start, inference, cov, method=method, nodes=nodes, adaptive=adaptive, tol=tol, maxiter=maxiter
        )
        warn_of(note for note in fit.notes if note not in self.notes)
        return fit

    def loglike(self, params: Params, *, nodes: int | str = "auto", adaptive: bool = True) -> float:
        """Compute the marginal log-likelihood at any parameters.

        Parameters
        ----------
        params : dict, Series or array
            All the parameters, by name or in the order of ``param_names``.
        nodes, adaptive
            As for `fit`.

        Returns
        -------
        float
            For ratings it is −inf where thresholds are out of order in any row.
        """
        return self.spec.loglike(params, nodes, adaptive)

"""What the classes of count models share, as users meet them."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from mle_reference.arrays import quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import arguments_of
from mle_reference.contract.parameters import Params
from mle_reference.counts.result import CountFit, MismeasuredCountFit
from mle_reference.counts.spec import CountSpec
from mle_reference.counts.statement import TermsText
from mle_reference.errors import known_keywords, warn_of
from mle_reference.progress import watched
from mle_reference.regression.estimate import DEFAULTS
from mle_reference.regression.mismeasured.spec import spec_of
from mle_reference.regression.model import RegressionModel
from mle_reference.tables.factors import Reference
from mle_reference.tables.sampling import Columns, ReplicateScale, StageWeights


def _fit_of(model: "CountModel", found: Estimate) -> CountFit | MismeasuredCountFit:
    return (MismeasuredCountFit if model.spec.variant else CountFit)(model, found)


class CountModel(RegressionModel[CountFit | MismeasuredCountFit]):
    """A family names its ``spec_class``, and documents the arguments."""

    spec_class: ClassVar[type[CountSpec]]
    fit_class = _fit_of

    @known_keywords
    @quiet
    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        *,
        weights: str | None = None,
        group_weights: str | None = None,
        weight_type: str = "auto",
        reference: Reference = None,
        variance: str = "quadratic",
        own_dispersion: bool = False,
        dispersion: TermsText = None,
        inflation: TermsText = None,
        hurdle: TermsText = None,
        tau: float | None = None,
        groups: Columns = None,
        errors_by: str | None = None,
        sampling_weights: StageWeights = None,
        strata: str | None = None,
        population: str | None = None,
        lonely: str = "refuse",
        rescale: str = "size",
        replicate_weights: Columns = None,
        replicate_scale: ReplicateScale = None,
        error_var: Mapping[str, float] | None = None,
        error_sd: Mapping[str, str] | None = None,
        reliability: Mapping[str, float] | None = None,
        replicates: Mapping[str, Sequence[str]] | None = None,
        replicate_shift: bool = False,
        validation: Mapping[str, str] | None = None,
    ) -> None:
        self.spec = spec_of(self.spec_class, **arguments_of(locals()))

    @known_keywords
    @quiet
    @watched("Fitting")
    def fit(
        self,
        method: str = "newton",
        *,
        cov: str | None = None,
        nodes: int | str = "auto",
        start: Params | None = None,
        tol: float = DEFAULTS.tol,
        maxiter: int = DEFAULTS.maxiter,
        inference: str = "small-sample",
    ) -> CountFit | MismeasuredCountFit:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"newton", "em", "bfgs"}
            All reach the same maximum. Newton-Raphson is the fastest, and the other two are for
            `PoissonInverseGaussian` with one free τ and nothing else.
        cov : {"observed", "opg", "robust", "kauermann-carroll"}, optional
            The observed information, the outer product of the scores, or the sandwich of the two: plain, or corrected
            for leverage. The default is the first, or the last with ``groups`` or sampling weights. The scores are
            summed within ``groups`` or the outermost grouping.
        nodes : int or "auto"
            For random effects: adaptive Gauss-Hermite nodes for each effect. 1 is the Laplace approximation, which
            with crossed effects more nodes correct. "auto" adds nodes until the fit stops changing.
        start : dict or sequence, optional
            Some or all parameters by name, or all in order.
        tol : float
            The remaining step, in standard errors, at which the search ends.
        maxiter : int
            The most iterations.
        inference : {"small-sample", "asymptotic"}
            By default intervals and tests allow for few clusters or rows. "asymptotic" gives the large-sample ones
            that the papers and other programs print.

        Returns
        -------
        CountFit
        """
        fit = self._fitted(start, inference, cov, method=method, nodes=nodes, tol=tol, maxiter=maxiter)
        warn_of(fit.notes)
        return fit

    def loglike(self, params: Params, *, nodes: int | str = "auto") -> float:
        """The log-likelihood.

        Parameters
        ----------
        params : dict, Series or sequence
            By name, or in the order of ``param_names``.
        nodes : int or "auto"
            As in `fit`.

        Returns
        -------
        float
        """
        return self.spec.loglike(params, nodes)

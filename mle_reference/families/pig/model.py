"""`PoissonInverseGaussian`, as users meet it."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mle_reference.arrays import Seed, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import Model
from mle_reference.contract.spec import Params
from mle_reference.errors import known_keywords, warn_of
from mle_reference.families.pig.mismeasured import MismeasuredCountFit, MismeasuredCounts
from mle_reference.families.pig.result import CountFit
from mle_reference.families.pig.search import MAXITER, TOL
from mle_reference.families.pig.spec import CountSpec
from mle_reference.families.pig.statement import TermsText
from mle_reference.mismeasured.spec import stated_errors
from mle_reference.numerics.sandwich import default_sandwich
from mle_reference.results.fit import with_inference
from mle_reference.tables.factors import Reference


def _fit_of(model: "PoissonInverseGaussian", found: Estimate) -> CountFit | MismeasuredCountFit:
    return (MismeasuredCountFit if isinstance(model.spec, MismeasuredCounts) else CountFit)(model, found)


class PoissonInverseGaussian(Model[CountFit | MismeasuredCountFit]):
    """Regression for one or more overdispersed counts that share an inverse Gaussian factor v.

    Given v, the counts are independent Poisson with means vμ_j, and log μ_j = x'β_j + offset. v has mean 1 and
    variance τ (Ghitany et al. 2012).

    Parameters
    ----------
    formula : str or list of str
        ``"y1 + y2 ~ x"``, or a formula for each response. An exposure is ``offset(log(exposure))``.
        One count may have random effects, nested or crossed: ``"y ~ x + (1 + x | g)"``.
    data : DataFrame
        A row is used if it has any of the counts.
    weights : str, optional
        A column with the weight of a row.
    weight_type : {"auto", "frequency", "sampling"}
        What the weights are. By default whole numbers count repeats, and fractions are sampling weights.
    reference : {"first", "last"} or dict, optional
        The factors' reference levels, for all or by column.
    own_dispersion : bool
        Give each count a factor of its own beside the shared one, with the variance ``tau[count]``.
    dispersion : str or list of str, optional
        Terms for log τ. Their coefficients ``log_tau[...]`` replace ``tau``.
    inflation, hurdle : str or list of str, optional
        For one count: terms for the logit of an extra zero, or of any zero. ``"1"`` is a constant. The coefficients
        are ``zero[...]``.
    tau : 0, optional
        Hold τ at 0, which gives Poisson regression or, with ``own_dispersion``, the separate fits.
    groups : str or list of str, optional
        The columns that label clusters, outermost first, for sandwich standard errors and the bootstrap.
    errors_by : str, optional
        The one of ``groups`` that standard errors go by. The default is the outermost that is not in the formula.
    error_var, reliability : dict, optional
        For a mismeasured covariate: its known error variance, as in ``{"x": 0.2}``, or its reliability.
    error_sd : dict, optional
        Or the column with each row's standard deviation of error, as in ``{"x": "x_se"}``.
    replicates : dict, optional
        Or its repeated readings, as in ``{"x": ["x1", "x2"]}``, where ``x`` is their name in the formula.
    replicate_shift : bool, default False
        Whether each later reading has its own mean, as ``shift[x2]`` above that of the first.

    Examples
    --------
    >>> import mle_reference as mle
    >>> model = mle.PoissonInverseGaussian("hiv + aids ~ insured", mle.datasets.load("hiv_aids"))
    >>> model.param_names
    ('hiv[Intercept]', 'hiv[insured]', 'aids[Intercept]', 'aids[insured]', 'tau')
    >>> model.fit().converged
    True
    """

    spec: CountSpec | MismeasuredCounts
    family = CountSpec.family
    title = CountSpec.title
    fit_class = _fit_of

    @known_keywords
    @quiet
    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        *,
        weights: str | None = None,
        weight_type: str = "auto",
        reference: Reference = None,
        own_dispersion: bool = False,
        dispersion: TermsText = None,
        inflation: TermsText = None,
        hurdle: TermsText = None,
        tau: float | None = None,
        groups: TermsText = None,
        errors_by: str | None = None,
        error_var: Mapping[str, float] | None = None,
        error_sd: Mapping[str, str] | None = None,
        reliability: Mapping[str, float] | None = None,
        replicates: Mapping[str, Sequence[str]] | None = None,
        replicate_shift: bool = False,
    ) -> None:
        stated = stated_errors(error_var, error_sd, reliability, replicates, replicate_shift)
        self.spec = (MismeasuredCounts if stated else CountSpec)(
            formula,
            data,
            weights=weights,
            weight_type=weight_type,
            reference=reference,
            own_dispersion=own_dispersion,
            dispersion=dispersion,
            inflation=inflation,
            hurdle=hurdle,
            tau=tau,
            groups=groups,
            errors_by=errors_by,
            **stated,
        )

    @known_keywords
    @quiet
    def fit(
        self,
        method: str = "newton",
        *,
        cov: str | None = None,
        nodes: int | str = "auto",
        start: Params | None = None,
        tol: float = TOL,
        maxiter: int = MAXITER,
        inference: str = "small-sample",
    ) -> CountFit | MismeasuredCountFit:
        """Maximise the likelihood.

        Parameters
        ----------
        method : {"newton", "em", "bfgs"}
            All reach the same maximum. Newton-Raphson is the fastest, and the only one for the variants.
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
        spec = self.spec
        if cov is None and spec.unmodelled and not spec.crossed:
            cov = default_sandwich(inference)
        found = spec.estimate(spec.settings(method, cov, nodes, tol, maxiter), start)
        fit = _fit_of(self, with_inference(found, inference))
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

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """Draw new counts for the model's rows.

        Parameters
        ----------
        params : dict, Series or sequence
            By name, or in the order of ``param_names``.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            The model's table. Missing counts stay missing, and weighted rows are written out.
        """
        return self.spec.simulate(params, seed)

"""`Binomial`, as users meet it."""

from collections.abc import Mapping, Sequence
from typing import Any

from mle_reference.arrays import quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import arguments_of
from mle_reference.errors import known_keywords, warn_of
from mle_reference.families.binomial.result import BinomialFit, MismeasuredBinomialFit
from mle_reference.families.binomial.spec import BinomialSpec
from mle_reference.regression.mismeasured.spec import spec_of
from mle_reference.regression.model import LatentScaleModel
from mle_reference.tables.factors import Reference
from mle_reference.tables.sampling import Columns, ReplicateScale, StageWeights


def _fit_of(model: "Binomial", found: Estimate) -> BinomialFit:
    return (MismeasuredBinomialFit if model.spec.variant else BinomialFit)(model, found)


class Binomial(LatentScaleModel[BinomialFit]):
    """Regression for successes out of some trials, or for a yes or a no, with or without random effects.

    A trial succeeds with the probability F(x'β + offset + z'b), so the coefficients are those of R's ``glm``.

    Parameters
    ----------
    formula : str
        The response is ``cbind(successes, failures)``, as in ``cbind(k, n - k) ~ x + (1 | herd)``, a proportion with
        ``trials``, or a column of two values. Random terms are as in lme4, and a grouping with one row in each
        cluster takes up overdispersion.
    data : DataFrame
        Incomplete rows, and those without trials, are dropped with a note.
    link : {"logit", "probit", "cloglog", "loglog", "cauchit"}
        The inverse of F.
    trials : str or int, optional
        Behind a proportion: the column with each row's number of trials, or that number.
    levels : list, optional
        For a column of two values: the failure, and then the success. Yes and no, or 0 and 1, need none.
    weights, group_weights : str, optional
        Columns with the weight of a row, and of an outermost cluster. They are not the trials.
    weight_type : {"auto", "frequency", "sampling"}
        What the weights are. By default whole numbers count repeats, and fractions are sampling weights.
    reference : "first", "last" or dict, optional
        The reference level of all factors, or of each by its column.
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
    error_var, reliability : dict, optional
        For a mismeasured covariate: its known error variance, as in ``{"x": 0.2}``, or its reliability.
    error_sd : dict, optional
        Or the column with each row's standard deviation of error, as in ``{"x": "x_se"}``.
    replicates : dict, optional
        Or its repeated readings, as in ``{"x": ["x1", "x2"]}``, where ``x`` is their name in the formula.
    replicate_shift : bool, default False
        Whether each later reading has its own mean, as ``shift[x2]`` above that of the first.
    validation : dict, optional
        The column that holds the covariate's true value in some rows, as in ``{"x": "gold"}``. Those rows show the
        error variance, unless another keyword states it.

    Examples
    --------
    >>> import mle_reference as mle
    >>> model = mle.Binomial("cbind(germinated, sown - germinated) ~ root + (1 | plate)", mle.datasets.load("seeds"))
    >>> model.fit().params.round(2).tolist()
    [-0.52, 1.02, 0.31]
    """

    family = BinomialSpec.family
    title = BinomialSpec.title
    fit_class = _fit_of

    @known_keywords
    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        link: str = "logit",
        trials: str | int | None = None,
        levels: Sequence[Any] | None = None,
        weights: str | None = None,
        group_weights: str | None = None,
        weight_type: str = "auto",
        reference: Reference = None,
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
        self.spec = spec_of(BinomialSpec, **arguments_of(locals()))
        warn_of(self.notes)

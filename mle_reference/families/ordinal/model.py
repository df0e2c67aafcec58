"""`OrdinalMixed`, as users meet it."""

from collections.abc import Mapping, Sequence
from typing import Any

from mle_reference.arrays import quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import arguments_of
from mle_reference.errors import known_keywords, warn_of
from mle_reference.families.ordinal.result import MismeasuredRatingFit, OrdinalFit
from mle_reference.families.ordinal.spec import OrdinalSpec
from mle_reference.regression.mismeasured.spec import spec_of
from mle_reference.regression.model import LatentScaleModel
from mle_reference.tables.factors import Reference
from mle_reference.tables.sampling import Columns, ReplicateScale, StageWeights


def _fit_of(model: "OrdinalMixed", found: Estimate) -> OrdinalFit | MismeasuredRatingFit:
    return (MismeasuredRatingFit if model.spec.variant else OrdinalFit)(model, found)


class OrdinalMixed(LatentScaleModel[OrdinalFit | MismeasuredRatingFit]):
    """Regression for an ordered response, with or without random effects.

    The response may be a rating, or a measurement whose every value is a category.

    Parameters
    ----------
    formula : str
        As in lme4: ``y ~ x + (1 + x | id)``, ``(1 + x || id)``, ``(1 | school/class)`` or
        ``(1 | person) + (1 | item)``.
    data : DataFrame
        One row for each response. Incomplete rows are dropped, with a note.
    link : {"logit", "probit", "cloglog", "loglog", "cauchit"}
        The distribution of the latent error.
    odds : {"cumulative", "sequential", "adjacent"}
        What threshold k models: P(Y ≤ k), P(Y = k given Y ≥ k), or the odds of k against the next category.
    levels : list, optional
        The response's categories, lowest first. Needed for words that carry no order.
    weights, group_weights : str, optional
        Columns with the weight of a row, and of an outermost cluster.
    weight_type : {"auto", "frequency", "sampling"}
        What the weights are. By default whole numbers count repeats, and fractions are sampling weights.
    nominal : str or list of str, optional
        Terms that have their own coefficient at each threshold.
    scale : str or list of str, optional
        Terms that change the latent spread.
    reference : "first", "last" or dict, optional
        The reference level of all factors, or of each by its column.
    thresholds : {"flexible", "equidistant", "symmetric"}
        Free thresholds, equal gaps between them, or gaps that mirror each other about the middle.
    censored : str, optional
        A column that is 1 where a row is known only to lie above its category, and 0 elsewhere.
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
    >>> model = mle.OrdinalMixed("rating ~ warm + contact + (1 | judge)", mle.datasets.load("wine"))
    >>> print(model.fit().params[["warm", "sd[Intercept|judge]"]].round(2).tolist())
    [3.06, 1.13]
    """

    family = OrdinalSpec.family
    title = OrdinalSpec.title
    fit_class = _fit_of

    @known_keywords
    @quiet
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        link: str = "logit",
        odds: str = "cumulative",
        levels: Sequence[Any] | None = None,
        weights: str | None = None,
        group_weights: str | None = None,
        weight_type: str = "auto",
        nominal: str | Sequence[str] | None = None,
        scale: str | Sequence[str] | None = None,
        reference: Reference = None,
        thresholds: str = "flexible",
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
        error_var: Mapping[str, float] | None = None,
        error_sd: Mapping[str, str] | None = None,
        reliability: Mapping[str, float] | None = None,
        replicates: Mapping[str, Sequence[str]] | None = None,
        replicate_shift: bool = False,
        validation: Mapping[str, str] | None = None,
    ) -> None:
        self.spec = spec_of(OrdinalSpec, **arguments_of(locals()))
        warn_of(self.notes)

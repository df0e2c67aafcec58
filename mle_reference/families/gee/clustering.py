"""The keywords that place a row in its cluster, time and survey: their checks, and what must be said of them."""

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, integers
from mle_reference.contract.spec import Spec
from mle_reference.errors import Doubt, InputError, Note, listing
from mle_reference.families.gee.structures import LOCAL_ODDS, TIMELESS
from mle_reference.tables.columns import as_numbers, is_text, label, sorted_levels
from mle_reference.tables.matching import codes_of
from mle_reference.tables.sampling import Sampling


def check_sampling(sampling: Sampling, choice: str | Array) -> None:
    """A GEE needs clusters or a survey's design, and the latter leaves no ``choice`` of a working correlation."""
    if not (sampling.groups or sampling.is_survey):
        raise InputError(
            "``groups=`` must name the column of clusters, or list several columns with the outermost first, such as "
            "``groups=['province', 'district']``. Only a survey design can do without it."
        )
    if sampling.is_survey and (not isinstance(choice, str) or choice != "independent"):
        raise InputError(
            f"A survey design ({sampling.design_keywords}) needs ``correlation='independent'``, its default. The "
            "design-based covariance allows for any dependence within a sampling unit."
        )


def time_ranks(data: pd.DataFrame, time: str | None, clusters: Array) -> tuple[Array, pd.Index]:
    """Each row's rank of time, and the times in order."""
    if time is None:
        ranks = integers(pd.Series(clusters).groupby(clusters, sort=False).cumcount())
        return ranks, pd.RangeIndex(1, ranks.max() + 2, name="position")
    if is_text(data[time]):
        levels = sorted_levels(data[time])
        return codes_of(data[time], levels), pd.Index(levels, name=time)
    ranks, times = pd.factorize(data[time], sort=True)
    return integers(ranks), times.rename(time)


def group_notes(spec: Spec) -> list[Note]:
    """Groups that may not mean what the user intends."""
    return [
        Doubt(
            f"The group {name} is numeric, so the formula gives it a slope.",
            "numeric_group",
            advice=f"For its levels, write C({name}).",
            columns=name,
        )
        for name in spec.group_columns
        if name in spec.covariates and name not in spec.factors and spec.data[name].nunique() > 2
    ]


def time_notes(spec: Spec, structure: str, times: pd.Index) -> list[Note]:
    """How the rows were put in order, where the structure depends on that and the user may not expect it."""
    time = spec.options["time"]
    if spec.options["correlation"] == "category-exchangeable" and time is None:
        finding = "No ``time=`` was given, so all pairs of rows are pooled, and the odds ratios are the uniform ones."
        return [Note(finding, "no_time")]
    if structure in (*TIMELESS, *LOCAL_ODDS):
        return []
    if time is None:
        return [
            Note(
                "No ``time=`` was given, so a row's time is its position among the rows used in its cluster: the "
                "order of rows matters, and a missing visit moves the later ones forward.",
                "no_time",
            )
        ]
    column = spec.data[time]
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    words = is_text(column) and not ordered and np.isnan(as_numbers(times)).any()
    if words and structure != "unstructured":
        return [
            Doubt(
                f"The time {time} is in words, taken in the order {listing(map(label, times), 12)}.",
                "time_order",
                advice="If that is wrong, give numbers`` or an ordered Categorical <>``.",
                columns=time,
            )
        ]
    return []

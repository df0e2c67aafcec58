"""Marginal means, and the pairs of them that are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, groupby
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity, Scale
from mle_reference.contract.rowwise import Composed, Function
from mle_reference.contract.spec import DesignBlock, Spec
from mle_reference.errors import Doubt, InputError, Note, choose, listing, muted
from mle_reference.results import linear
from mle_reference.results.averaging import averaged
from mle_reference.results.grid import ReferenceGrid, reference_grid, shown_names
from mle_reference.results.scales import rating_scales
from mle_reference.results.settings import column_names, stated_values
from mle_reference.tables.columns import label

LINEAR_SCALES = ("latent", "link")
RATIO_SCALES = ("odds_ratio", "hazard_ratio", "rate_ratio")
NO_RATIO = (
    "exp(β) is an odds ratio only under the logit link with no scale effects, and a rate ratio only for counts. "
    "Hazard ratios need OrdinalMixed with ``link='cloglog'`` and no scale effects."
)
_MOST_PAIRS = 20_000


@dataclass(frozen=True)
class Means:
    """``function`` gives (rows, outcomes). A row is a mean, or the difference of two."""

    function: Function
    index: pd.MultiIndex
    outcomes: pd.Index | None  # None where there is only one
    gaps: Array  # (rows, outcomes, ...): what each needs of the coefficients that empty cells leave unknown
    notes: tuple[Note, ...]
    interval_scale: Scale = "identity"
    is_linear: bool = False  # whether the gaps of two means can cancel
    follows_likelihood: bool = False  # see `Quantity`
    with_total: Function | None = None  # likewise

    @property
    def estimable(self) -> Array:
        """(rows, outcomes)."""
        return np.abs(self.gaps).max(axis=2, initial=0) <= linear.NO_GAP

    def quantity(self) -> Quantity:
        """A row for each mean and outcome, with NaN for what is not estimable."""
        estimable, index = self.estimable.ravel(), self.index
        if self.outcomes is not None:
            levels = [index.get_level_values(i).repeat(len(self.outcomes)) for i in range(index.nlevels)]
            index = pd.MultiIndex.from_arrays([*levels, self.outcomes[np.tile(range(len(self.outcomes)), len(index))]])

        def masked(function: Function, *stacked: int) -> Function:
            return Composed(lambda values: np.where(estimable, values.reshape(*stacked, -1), np.nan), [function])

        return Quantity(
            masked(self.function),
            index if index.nlevels > 1 else index.get_level_values(0),
            scale=self.interval_scale,
            follows_likelihood=self.follows_likelihood,
            with_total=self.with_total and masked(self.with_total, 2),
        )

    def all_notes(self) -> tuple[Note, ...]:
        """With a doubt about the rows that are not estimable."""
        lost = [", ".join(map(label, key)) for key in self.index[~self.estimable.all(axis=1)]]
        doubt = Doubt(
            f"Not estimable, and so NaN: {listing(lost, quote=True)} ({', '.join(map(str, self.index.names))}). The "
            "average takes in cells that are empty or aliased in the data.",
            "not_estimable",
            advice="Keep to the cells that occur with ``by=`` or ``at=``, or drop the interaction.",
            columns=self.index.names,
        )
        return (*self.notes, doubt) if lost else self.notes


def scales_of(spec: Spec, asked: str | None = None) -> tuple[str, ...]:
    """The scales of a model's means, the default first."""
    ratings = spec.ratings()
    if ratings is not None:
        return "latent", *rating_scales(ratings.response, asked)
    return ("response", "link", "zero") if linear.zeros(spec) else ("response", "link")


def scale_of_means(spec: Spec, scale: str | None) -> str:
    """A user's choice, checked. The link scale of ratings is the latent one."""
    if scale is None or (scale == "link" and spec.ratings()):
        return scales_of(spec)[0]
    if isinstance(scale, str) and scale == "zero" and not linear.zeros(spec):
        raise InputError("``scale='zero' <means(scale='zero')>`` needs counts with ``inflation=`` or ``hurdle=``.")
    choose("scale", scale, scales_of(spec, scale))
    return scale


def marginal_means(spec: Spec, factors: Any, by: Any, at: Any, scale: str | None, weights: str, kind: str) -> Means:
    """See `Effects.means`."""
    scale = scale_of_means(spec, scale)
    choose("kind of mean", kind, ["population", "typical"])
    factors, by = (column_names("covariate", names, shown_names(spec)) for names in (factors, by))
    if not factors:
        raise InputError(f"Name the factor whose means you want. The covariates are {listing(spec.covariates, 12)}.")
    if both := [name for name in by if name in factors]:
        raise InputError(f"{listing(both)} stands both among the factors and in ``by=``.")
    grid = reference_grid(spec, (*by, *factors), stated_values(spec, at), weights)
    notes: tuple[Note, ...] = (Note(f"On the {scale} scale. {grid.description}".strip(), "meaning"),)
    if scale in LINEAR_SCALES:
        return _linear_means(spec, grid, (*notes, *linear_scale_notes(spec, factors)))
    with muted("unseen_combination"):  # those means are NaN instead
        how = spec.typical if kind == "typical" else {}
        cells = averaged(spec, grid.cells, grid.shares, scale, **how)
    # A mean of curved functions needs each of its cells.
    unknown = grid.shares @ linear.unknown_cells(spec, grid.cells, linear.zeros(spec) if scale == "zero" else None) > 0
    gaps = np.broadcast_to(unknown, (len(unknown), cells.width))[..., None].astype(float)
    outcomes = cells.columns if cells.width > 1 or scale == "above" else None
    return Means(cells.function, grid.means, outcomes, gaps, notes, cells.scale, follows_likelihood=scale == "zero")


def linear_scale_notes(spec: Spec, factors: Sequence[str]) -> list[Note]:
    """What one number on the latent or link scale does not show: its unit, and some of the factors' effects."""

    def among(blocks: Sequence[DesignBlock]) -> str:
        used = {name for block in blocks for name in block.design.source.covariates}
        used |= {factor.name for block in blocks for own in block.design.term_factors.values() for factor in own}
        return listing(name for name in factors if name in used)

    notes = []
    if any(predictor.divides for predictor in spec.linear_predictors()):
        finding = "The unit is the latent spread where the scale's covariates are 0;"
        notes.append(Note(finding, "latent_unit", advice="``scale='score' <means(scale='score')>`` needs no unit."))
    first, *others = linear.locations(spec)
    if spec.ratings() and others:
        pairs = zip(first.blocks, others[0].blocks, strict=True)
        if names := among([one for one, other in pairs if not np.array_equal(one.at, other.at)]):
            finding = (
                f"The effect of {names} is nominal, and this is its average over the thresholds, in which opposite "
                "effects cancel."
            )
            advice = "``scale='above' <means(scale='above')>`` gives each threshold's."
            notes.append(Note(finding, "nominal_effect", advice=advice))
    if names := among([block for each in linear.zeros(spec) for block in each.blocks]):
        finding = f"This is of the count's part alone, and leaves out the effect of {names} on the zeros."
        advice = "``scale='zero' <means(scale='zero')>`` has that, and 'response' has both."
        notes.append(Note(finding, "count_part", advice=advice))
    return notes


def _linear_means(spec: Spec, grid: ReferenceGrid, notes: tuple[Note, ...]) -> Means:
    """The means of each count's or line's predictor or, for ratings, x'β less the mean threshold."""
    each = [linear.rows_of(spec, predictor, grid.cells).summed(grid.shares) for predictor in linear.locations(spec)]
    values = linear.on_link_scale(spec, each)
    gaps = linear.side_by_side([rows.gaps for rows in each])
    if (ratings := spec.ratings()) is None:
        outcomes = pd.Index(spec.responses, name="response") if len(each) > 1 else None
        return Means(values, grid.means, outcomes, gaps, notes, is_linear=True)

    def latent(params: Array) -> Array:
        return values(params) - ratings.thresholds(params).mean()

    return Means(latent, grid.means, None, gaps[:, :1], notes, is_linear=True)


def pairwise_differences(
    spec: Spec, factor: Any, by: Any, at: Any, scale: str | None, weights: str, kind: str, against: Any
) -> tuple[Means, Array]:
    """See `Effects.pairwise` and `_pairs_of`. For the `RATIO_SCALES` they are the ratios' logarithms."""
    ratio, usual = scale in RATIO_SCALES, scales_of(spec)[0]
    if ratio and scale != (spec.ratio_name or "").replace(" ", "_"):
        raise InputError(
            f"{NO_RATIO} Use ``scale={usual!r}, or contrast(..., scale='ratio') <means(scale={usual!r})>``."
        )
    means = marginal_means(spec, factor, by, at, "link" if ratio else scale, weights, kind)
    if ratio:  # which is easily taken for the whole effect
        notes = tuple(note.as_doubt(note.code in ("nominal_effect", "count_part")) for note in means.notes)
        means = replace(means, notes=notes)
    if ratio and spec.ratio_sign < 0:  # a higher rating is a later event, and so a lower hazard
        means = replace(means, function=Composed(np.negative, [means.function]))
    return _pairs_of(means, len(column_names("covariate", by, shown_names(spec))), against)


def _pairs_of(means: Means, groups: int, against: Any) -> tuple[Means, Array]:
    """First minus second for the means within each group of the index's leading ``groups`` levels.

    Also gives, for each pair, its group and the positions of its two means. A nested factor has other levels in each.
    """
    inner = means.index.droplevel(list(range(groups))) if groups else means.index
    levels = [key[0] if len(key) == 1 else ", ".join(map(label, key)) for key in map(_as_tuple, inner)]
    control = None if against is None else _control_level(list(dict.fromkeys(levels)), against)
    found = []
    for group, (_, keys) in enumerate(groupby(enumerate(means.index), lambda item: item[1][:groups])):
        own = [i for i, _ in keys]
        if control is not None:
            found += [(group, i, j) for j in own if levels[j] == control for i in own if i != j]
        elif len(own) * (len(own) - 1) // 2 > _MOST_PAIRS:
            raise InputError(f"{len(own):,} levels make over {_MOST_PAIRS:,} pairs. Name a control with ``against=``.")
        else:
            found += [(group, *pair) for pair in combinations(own, 2)]
    if not found:
        raise InputError(f"{listing(inner.names)} has only one level here, so there is nothing to compare.")
    pairs = np.array(found)
    _, first, second = pairs.T
    outer = [means.index.get_level_values(i)[first] for i in range(groups)]
    sides = [pd.Index(levels)[side] for side in (first, second)]
    both = Composed(lambda own: np.array([own[first] - own[second], own[first] + own[second]]), [means.function])
    compared = replace(
        means,
        function=Composed(lambda values: values[first] - values[second], [means.function]),
        index=pd.MultiIndex.from_arrays([*outer, *sides], names=[*means.index.names[:groups], "first", "second"]),
        gaps=means.gaps[first] - means.gaps[second] if means.is_linear else means.gaps[first] + means.gaps[second],
        interval_scale="identity",
        follows_likelihood=False,
        with_total=both if means.interval_scale == "log" else None,
    )
    return compared, pairs


def _as_tuple(key: Any) -> tuple[Any, ...]:
    return tuple(key) if isinstance(key, tuple | list) else (key,)


def _control_level(levels: Sequence[Any], given: Any) -> Any:
    text = ", ".join(map(label, _as_tuple(given)))
    labels = [label(level) for level in levels]
    if text not in labels and not isinstance(given, str | tuple | list) and given in levels:
        return levels[levels.index(given)]  # as True is among 0 and 1
    choose("level for against=", text, labels)
    return levels[labels.index(text)]

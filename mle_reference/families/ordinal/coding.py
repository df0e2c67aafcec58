"""From a table to the model's arrays, and the same coding for new rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, floats
from mle_reference.errors import Doubt, InputError, Note, listing
from mle_reference.families.ordinal.arrays import MAX_PARAMETERS, MOST_CLUSTERED_CUTS, Arrays
from mle_reference.families.ordinal.categories import Categories
from mle_reference.formulas.design import Design, build_design
from mle_reference.formulas.parse import Terms
from mle_reference.latent.grouping import Grouping, build_levels
from mle_reference.latent.levels import Level
from mle_reference.numerics.matrices import independent_columns
from mle_reference.regression.weighting import Weighting
from mle_reference.tables.factors import Reference


@dataclass(frozen=True)
class Covariates:
    """The design of some rows."""

    x: Array
    offset: Array
    nominal: Array
    scale: Array
    z: list[Array]

    def take(self, at: Array) -> "Covariates":
        return Covariates(self.x[at], self.offset[at], self.nominal[at], self.scale[at], [z[at] for z in self.z])


class Coding:
    """The designs of a model's complete rows, and the ``arrays`` that they make.

    ``sides`` has the terms of "x" and, where there are any, of "nominal" and "scale".
    """

    def __init__(
        self,
        data: pd.DataFrame,
        categories: Categories,
        sides: Mapping[str, Terms],
        groupings: Sequence[Grouping],
        *,
        link: str,
        odds: str,
        structure: str,
        weighting: Callable[[tuple[Level, ...]], Weighting],
        reference: Reference,
    ) -> None:
        self.data, self.response, self.groupings = data, categories.response, groupings
        self.fixed = {
            key: build_design(terms, data, absorb_intercept=True, reference=reference) for key, terms in sides.items()
        }
        levels, self.random = build_levels(groupings, data, reference)
        common, nominal, scale = self.fixed["x"], self.fixed.get("nominal"), self.fixed.get("scale")
        self.proportional, lost = _proportional_columns(common, nominal)
        names = tuple(common.names[j] for j in self.proportional)
        self.aliased = (*common.aliased, *(name for name in common.names if name not in names))
        self.designs = [*self.fixed.values(), *(design for own in self.random for design in own)]
        self.notes = [*self.response.notes, *(note for design in self.designs for note in design.notes), *lost]
        every_side = [*sides.values(), *(term.terms for grouping in groupings for term in grouping.terms)]
        self.covariates = tuple(dict.fromkeys(name for terms in every_side for name in terms.covariates))
        self.arrays = Arrays(
            codes=self.response.codes + categories.censored,
            censored=categories.censored,
            cuts=self.response.cuts,
            structure=structure,
            link=link,
            odds=odds,
            x=common.matrix if names == common.names else floats(common.matrix[:, self.proportional]),
            x_names=names,
            offset=common.offset,
            nominal=np.zeros((len(data), 0)) if nominal is None else nominal.matrix,
            nominal_names=() if nominal is None else nominal.names,
            scale=np.zeros((len(data), 0)) if scale is None else scale.matrix,
            scale_names=() if scale is None else scale.names,
            **weighting(levels),
        )
        _require_room(self.arrays, self.response.name)

    def fitted(self) -> Covariates:
        """The design of the model's own rows."""
        arrays = self.arrays
        return Covariates(arrays.x, arrays.offset, arrays.nominal, arrays.scale, [level.z for level in arrays.levels])

    def new(self, rows: pd.DataFrame, random: bool = True) -> Covariates:
        """The design of new rows. Without ``random`` it has no z, whose columns the rows may then lack."""
        x, offset = self.fixed["x"].new(rows)
        none = np.zeros((len(x), 0))
        nominal, scale = (self.fixed[key].new(rows)[0] if key in self.fixed else none for key in ("nominal", "scale"))
        z = [np.hstack([design.new(rows)[0] for design in own]) for own in self.random if random]
        return Covariates(x[:, self.proportional], offset, nominal, scale, z)


def _require_room(arrays: Arrays, name: str) -> None:
    cuts = len(arrays.cuts)
    if arrays.levels and cuts >= MOST_CLUSTERED_CUTS:
        raise InputError(
            f"{name} has {cuts + 1:,} values, and with random effects the limit is {MOST_CLUSTERED_CUTS:,}. Round it, "
            "as to three significant digits, which loses next to nothing. Or give the clusters as ``groups=``."
        )
    if (count := len(arrays.names) - cuts * arrays.many) > MAX_PARAMETERS:
        raise InputError(
            f"The model would have {count:,} parameters; the limit is {MAX_PARAMETERS:,}. "
            "Merge categories of the response, or use fewer nominal effects."
        )


def _proportional_columns(fixed: Design, nominal: Design | None) -> tuple[Array, list[Note]]:
    """The fixed columns that the nominal ones do not span, since those hold a common effect already."""
    if nominal is None:
        return np.arange(len(fixed.names)), []
    ahead = 1 + len(nominal.names)
    kept, _ = independent_columns(np.column_stack([np.ones(len(fixed.matrix)), nominal.matrix, fixed.matrix]), True)
    kept = kept[kept >= ahead] - ahead
    lost = [name for j, name in enumerate(fixed.names) if j not in kept and name not in nominal.names]
    return kept, [
        Doubt(f"Set aside {listing(lost, 12)}: aliased with the nominal effects.", "aliased", parameters=lost)
    ] if lost else []

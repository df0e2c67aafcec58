"""From a table to the model's arrays, and the same coding for new rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import floats
from mle_reference.errors import InputError
from mle_reference.families.ordinal.arrays import MAX_PARAMETERS, MOST_CLUSTERED_CUTS, RatingArrays
from mle_reference.families.ordinal.categories import Categories
from mle_reference.formulas.design import build_design
from mle_reference.formulas.nominal import proportional_columns
from mle_reference.formulas.parse import Terms
from mle_reference.latent.grouping import Grouping, build_levels
from mle_reference.latent.levels import Level
from mle_reference.regression.weighting import Weighting
from mle_reference.tables.factors import Reference


class RatingCoding:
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
        self.response = categories.response
        self.fixed = {
            key: build_design(terms, data, absorb_intercept=True, reference=reference) for key, terms in sides.items()
        }
        levels, self.random = build_levels(groupings, data, reference)
        common = self.fixed["x"]
        nominal = self.fixed.get("nominal")
        scale = self.fixed.get("scale")
        self.proportional, lost = proportional_columns(common, nominal)
        names = tuple(common.names[j] for j in self.proportional)
        self.aliased = (*common.aliased, *(name for name in common.names if name not in names))
        self.designs = [*self.fixed.values(), *(design for own in self.random for design in own)]
        self.notes = [*self.response.notes, *(note for design in self.designs for note in design.notes), *lost]
        self.arrays = RatingArrays(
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

    def new(self, rows: pd.DataFrame) -> RatingArrays:
        """The arrays with other rows' designs and offsets. The responses, weights and levels are still the fit's."""
        x, offset = self.fixed["x"].new(rows)
        none = np.zeros((len(x), 0))
        nominal, scale = (self.fixed[key].new(rows)[0] if key in self.fixed else none for key in ("nominal", "scale"))
        return replace(self.arrays, x=x[:, self.proportional], offset=offset, nominal=nominal, scale=scale)


def _require_room(arrays: RatingArrays, name: str) -> None:
    cuts = len(arrays.cuts)
    if arrays.levels and cuts >= MOST_CLUSTERED_CUTS:
        raise InputError(
            f"{name} has {cuts + 1:,} values, and with random effects the limit is {MOST_CLUSTERED_CUTS:,}. Round it, "
            "as to three significant digits, which loses next to nothing. Or give the clusters as ``groups=``."
        )
    count = len(arrays.names) - (cuts if arrays.many else 0)
    if count > MAX_PARAMETERS:
        raise InputError(
            f"The model would have {count:,} parameters; the limit is {MAX_PARAMETERS:,}. "
            "Merge categories of the response, or use fewer nominal effects."
        )

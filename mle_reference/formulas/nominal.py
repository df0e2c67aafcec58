"""Terms with their own coefficient at each threshold, beside those that have one coefficient for all."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, Note, listing
from mle_reference.formulas.design import Design
from mle_reference.numerics.matrices import independent_columns


def proportional_columns(fixed: Design, nominal: Design | None) -> tuple[Array, list[Note]]:
    """The fixed columns that the nominal ones do not span, since those hold a common effect already."""
    if nominal is None:
        return np.arange(len(fixed.names)), []
    ahead = 1 + len(nominal.names)
    kept, _ = independent_columns(np.column_stack([np.ones(len(fixed.matrix)), nominal.matrix, fixed.matrix]), True)
    kept = kept[kept >= ahead] - ahead
    lost = [name for j, name in enumerate(fixed.names) if j not in kept and name not in nominal.names]
    if not lost:
        return kept, []
    finding = f"Set aside {listing(lost, 12)}: aliased with the nominal effects."
    return kept, [Doubt(finding, "aliased", parameters=lost)]

"""Numbering the distinct rows."""

import numpy as np
import pandas as pd
import pytest

from mle_reference.latent.folding import kinds_of


@pytest.mark.parametrize("rows", [300, 6_000])
@pytest.mark.parametrize("first", [1.0, 1e30, np.nan])
def test_kinds_are_the_distinct_rows_in_order_of_appearance(rows, first):
    """Outside figure: pandas' groups. A huge column hides the others in any mixture of them."""
    columns = np.random.default_rng(0).integers(3, size=(4, rows)).astype(float)
    columns[0, columns[0] == 1] = first
    groups = pd.DataFrame(columns.T).groupby([0, 1, 2, 3], sort=False, dropna=False).ngroup()
    np.testing.assert_array_equal(kinds_of(columns, rows), groups)

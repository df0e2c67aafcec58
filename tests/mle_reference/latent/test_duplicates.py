"""Numbering the distinct rows."""

import numpy as np
import pandas as pd
import pytest

from mle_reference.latent.duplicates import _equal_runs, kinds_of


@pytest.mark.parametrize("rows", [300, 6_000])
@pytest.mark.parametrize("first", [1.0, 1e30, np.nan])
def test_kinds_are_the_distinct_rows_in_order_of_appearance(rows, first):
    """Outside figure: pandas' groups. A huge column hides the others in any mixture of them."""
    columns = np.random.default_rng(0).integers(3, size=(4, rows)).astype(float)
    columns[0, columns[0] == 1] = first
    groups = pd.DataFrame(columns.T).groupby([0, 1, 2, 3], sort=False, dropna=False).ngroup()
    np.testing.assert_array_equal(kinds_of(columns, rows), groups)


def test_clusters_with_one_checksum_stay_apart_unless_they_are_equal():
    """Behaviour: the same records in another order have the same sum."""
    a, b, c = np.eye(3)
    records, run = np.array([a, b, b, a, a, b, c]).T, np.array([0, 0, 1, 1, 2, 2, 3])
    assert _equal_runs(records, run).tolist() == [0, 1, 0, 2]

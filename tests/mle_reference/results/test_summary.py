"""A printed number has the digits that its standard error needs."""

import pandas as pd
import pytest

import mle_reference as mle
from mle_reference.results.summary import cells


@pytest.mark.parametrize(
    ("estimate", "se", "shown"),
    [
        (2.50312, 0.5287, "2.5031"),
        (1.0000234567, 1.2e-7, "1.00002346"),
        (1.7e9 + 0.3217, 0.061, "1700000000.322"),
        (1.234567e-6, 3e-11, "1.234567e-06"),
        (1.7e9, 4e8, "1.700e+09"),
    ],
)
def test_an_estimate_and_its_interval_show_two_digits_of_the_error(estimate, se, shown):
    table = pd.DataFrame({"estimate": [estimate], "se": se, "lower": estimate}, ["x"])
    assert cells(table)[0][1][1::2] == [shown, shown]
    assert mle.export(table).count(shown) == 2


def test_editing_a_result_or_the_input_changes_no_later_result(tmp_path):
    """Behaviour: the estimates' index is made once, and the table may be a view of the user's array."""
    array = mle.datasets.load("wine")[["rating", "warm"]].to_numpy(float, copy=True)
    fit = mle.OrdinalMixed("rating ~ warm", pd.DataFrame(array, columns=["rating", "warm"], copy=False)).fit()
    fit.params.index.name, array[:, 1] = "mine", 0
    fit.save(tmp_path / "fit.json")
    assert fit.bse.index.name is None
    assert fit.model.data["warm"].sum() == mle.load(tmp_path / "fit.json").model.data["warm"].sum() == 36

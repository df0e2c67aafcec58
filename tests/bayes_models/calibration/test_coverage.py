import numpy as np
import pandas as pd
import pytest

import bayes_models as bm
import mle_reference as mle

HERE = {"seed": 1, "workers": 1, "progress": False}


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(1)
    x = rng.normal(size=150)
    return mle.PoissonInverseGaussian(
        "y ~ x", pd.DataFrame({"x": x, "y": rng.poisson(np.exp(1 + x / 2) * rng.wald(1, 2, 150))})
    )


def test_the_table_is_the_replicates_summed_up(counts):
    """Identity: each figure, by hand from the draws; and a large sample covers within four Monte Carlo errors."""
    result = bm.calibrate(counts, 150, intervals="wald", params={"y[x]": 0.25}, level=0.8, **HERE)
    row, draws = result.table().loc["wald", "y[x]"], result.draws.xs("y[x]", level="parameter")
    assert row["truth"] == 0.25
    assert row["bias"] == pytest.approx(draws["estimate"].mean() - 0.25)
    assert row["bias_mcse"] == pytest.approx(draws["estimate"].std() / np.sqrt(150))
    assert row["coverage"] == pytest.approx(((draws["lower"] < 0.25) & (draws["upper"] > 0.25)).mean())
    assert row["width"] == pytest.approx((draws["upper"] - draws["lower"]).mean())
    assert row["coverage"] == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / 150))
    assert len(result.plot().axes) == 3


def test_a_boundary_is_counted_and_only_the_profile_gives_an_interval_there(counts):
    """Behaviour: at a true τ of 0, the Wald intervals that do not exist are shown as such."""
    result = bm.calibrate(counts, 12, intervals=["wald", "profile"], names="tau", params={"tau": 0}, **HERE)
    table, boundary = result.table().droplevel("parameter"), result.counts["boundary"]
    assert boundary > 2
    assert table["used"].to_dict() == {"wald": 12 - boundary, "profile": 12}
    assert table.loc["wald", "coverage_all"] <= (12 - boundary) / 12 < table.loc["profile", "coverage_all"]
    assert "coverage_all" in result.summary()


def test_wrong_standard_errors_are_found():
    """Behaviour: the simulated rows are correlated, so errors that assume independence cover too rarely."""
    data = mle.datasets.load("respiratory")
    model = mle.OrdinalGEE("status ~ treated", data, groups="patient", correlation="independent")
    naive, robust = (
        bm.calibrate(model.fit(cov=cov), 100, intervals="wald", names="treated", **HERE) for cov in ("model", "robust")
    )
    assert "clearly less than 95% for treated" in " ".join(naive.notes)
    assert robust.table()["coverage"].item() == pytest.approx(0.95, abs=3 * np.sqrt(0.0475 / 100))
    with pytest.raises(mle.InputError, match="no interval 'profile'"):
        bm.calibrate(model, intervals="profile")


@pytest.mark.sampling
def test_all_four_intervals_agree_in_a_large_sample(counts):
    """Identity: on the same simulated tables, the ends differ by a small part of the width."""
    result = bm.calibrate(counts, 2, names="y[x]", **HERE)
    ends = result.draws[["lower", "upper"]].to_numpy().reshape(4, 2, 2)
    assert result.intervals == ("default", "wald", "profile", "posterior")
    assert np.abs(ends - ends[0]).max() < 0.15 * np.diff(ends[0]).min()

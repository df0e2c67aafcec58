"""Simulated responses, and what the estimator does over many of them."""

import numpy as np
import pandas as pd
import pytest
from gee_cases import LINKS, STRUCTURES, TRUTH, awkward_model, clustered, respiratory

import mle_reference as mle


@pytest.mark.parametrize(("structure", "link"), list(zip(STRUCTURES, LINKS, strict=True)))
def test_simulation_keeps_the_margins_and_the_dependence(structure, link):
    """Identity, within Monte Carlo error: 40 copies of each patient give back the fit."""
    fit = respiratory(correlation=structure, link=link).fit()
    model = respiratory(fit.model.data.assign(w=40), correlation=structure, link=link, group_weights="w")
    simulated = model.simulate(fit.params, seed=1)
    assert len(simulated) == 40 * 444 and (simulated["w"] == 1).all()
    again = model.with_data(simulated).fit()
    assert (np.abs(again.params - fit.params) < 4 * again.bse).all()
    np.testing.assert_allclose(again.model.spec.dependence, model.spec.dependence, atol=0.05)
    assert again.bse["treated"] * np.sqrt(40) == pytest.approx(fit.bse["treated"], rel=0.15)


@pytest.mark.parametrize(
    ("structure", "rho", "far"), [("exchangeable", 0.6, 0.6), ("exchangeable", -0.3, -0.3), ("ar1", 0.7, 0.49)]
)
def test_latent_correlation(structure, rho, far):
    """Identity: Sheppard's chance that two normal scores share a sign, across a missing visit."""
    data = clustered(1, [3] * 8_000).query("not (t == 1 and g % 2 == 0)").assign(y=lambda d: d["y"] // 2)
    model = mle.OrdinalGEE("y ~ 1", data, groups="g", time="t", correlation=structure)
    simulated = model.simulate([0], seed=2, latent_correlation=rho)
    wide = simulated.pivot(index="g", columns="t", values="y")
    assert (wide[0] == wide[2]).mean() == pytest.approx(0.5 + np.arcsin(far) / np.pi, abs=4 * 0.5 / np.sqrt(8_000))
    assert model.with_data(simulated).spec.dependence == pytest.approx(rho, abs=0.05)


def test_simulation_is_seeded_and_checked():
    """Behaviour."""
    model = awkward_model()
    pd.testing.assert_frame_equal(model.simulate(TRUTH, seed=1), model.simulate(TRUTH, seed=1))
    with pytest.raises(mle.InputError, match=r"from -0\.333 to 1"):
        model.simulate(TRUTH, latent_correlation=-0.5)
    with pytest.raises(mle.InputError, match="must rise"):
        model.simulate([1, 0, 2, 0, 0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit did not converge")  # counted below
@pytest.mark.filterwarnings("ignore:.*that it was estimated")
@pytest.mark.parametrize(("clusters", "replicates"), [(14, 1_000), (10, 400)])
def test_convergence_and_coverage_with_few_clusters(clusters, replicates):
    """Behaviour: with a strong covariate 99% of exchangeable fits converge, and Mancl-DeRouen covers 92% to 98%."""
    model = mle.OrdinalGEE("y ~ x + z", clustered(0, [15] * clusters), groups="g", correlation="exchangeable")
    converged, covered = [], []
    for seed in range(replicates):
        fit = model.with_data(model.simulate(TRUTH, seed, latent_correlation=0.3)).fit(cov="mancl-derouen")
        converged.append(fit.converged)
        covered.append(fit.converged & pd.Series(TRUTH).between(*fit.conf_int().to_numpy().T))
    coverage = pd.DataFrame(covered).mean()
    assert np.mean(converged) >= 0.99
    assert coverage[["x", "z"]].between(0.92, 0.98).all(), coverage

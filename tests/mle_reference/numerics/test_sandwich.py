"""The shared sandwich and its degrees of freedom, on least squares, where R's clubSandwich has the same figures."""

from dataclasses import replace

import numpy as np
import pytest

from mle_reference.numerics import sandwich
from mle_reference.numerics.sandwich import CORRECTED, Sandwich, Strata, Units

SIZES = [3, 4, 5, 7, 9, 12, 16, 24]


def table(sizes=SIZES):
    g = np.repeat(np.arange(len(sizes)), sizes)
    i = np.arange(len(g))
    return g, np.column_stack([np.ones(len(g)), g % 2, np.sin(i) + np.cos(g)]), 0.1 * np.cos(i * i)


def rows_of(x, y):
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    return Units(x * residuals[:, None], lambda rows: x[rows, :, None] * x[rows, None], np.ones(len(y)))


def corrected(units, x):
    return Sandwich(units, np.linalg.inv(np.linalg.cholesky(x.T @ x)).T).covariance(CORRECTED, np.eye(x.shape[1]))


def test_against_clubsandwich():
    """Outside figure: coef_test and Wald_test of lm(y ~ t + x) with vcov = "CR2", from R's clubSandwich."""
    g, x, y = table()
    found = corrected(rows_of(x, y).pooled(g), x)
    leverages = found.leverages
    np.testing.assert_allclose(np.sqrt(np.diag(found.matrix)), [0.012259265878, 0.017321851222, 0.005667517568])
    np.testing.assert_allclose(leverages.of(leverages.axes), [2.369424142, 3.899579598, 4.761999635])
    np.testing.assert_allclose(leverages.joint(leverages.axes[1:]), [0.7706697725, 3.3605241697])


def test_dependence_within_unequal_units_costs_degrees_of_freedom():
    """Behaviour: and equal units have none to lose, with exactly those of the two-sample t."""
    for sizes in (SIZES, [10] * 8):
        g, x, y = table(sizes)
        x = x[:, :2]
        calm, shaken = (corrected(rows_of(x, y + size * np.cos(2 * g)).pooled(g), x).leverages for size in (0, 5))
        before, after = (each.of(each.axes[1:])[0] for each in (calm, shaken))
        assert after < before - 0.3 if sizes is SIZES else (before, after) == pytest.approx((6, 6))


def test_a_surveys_degrees_of_freedom_are_those_of_explicit_matrices():
    """Independent calculation: the variance as a quadratic form in the rows' errors, with an empty unit."""
    g, x, y = table()
    strata = Strata(np.array([0, 0, 0, 1, 1, 2, 2, 2]), np.array([3, 2, 4]), np.array([0.0, 0.5, 0.1]))
    leverages = corrected(replace(rows_of(x, y).pooled(g), strata=strata), x).leverages
    bread = np.linalg.inv(x.T @ x)
    rest, terms = np.eye(len(g)) - x @ bread @ x.T, np.zeros((9, len(g)))
    for unit in range(8):
        values, vectors = np.linalg.eigh(rest[g == unit][:, g == unit])
        terms[unit] = (x @ bread)[g == unit, 1] @ (vectors / np.sqrt(values) @ vectors.T) @ rest[g == unit]
    form = 0.0
    for h, (n, fraction) in enumerate(zip(strata.sampled, strata.fraction, strict=True)):
        own = terms[np.append(strata.of_cluster, 2) == h]
        form = form + (1 - fraction) * n / (n - 1) * (own - own.mean(axis=0)).T @ (own - own.mean(axis=0))
    assert not leverages.usual
    assert leverages.of(leverages.axes[[1]])[0] == pytest.approx(np.trace(form) ** 2 / np.sum(form**2))


def test_many_units_are_summed_up_with_little_loss(monkeypatch):
    """Identity: HC2, and nearly the same degrees of freedom whether or not all units are examined and listed."""
    rng = np.random.default_rng(0)
    x, y = np.column_stack([np.ones(600), np.arange(600) < 8, rng.normal(size=600)]), rng.normal(0, 0.5, 600)
    units, bread = rows_of(x, y), np.linalg.inv(x.T @ x)
    scores = units.scores / np.sqrt(1 - np.sum(x @ bread * x, axis=1))[:, None]
    usual = corrected(units, x)
    np.testing.assert_allclose(usual.matrix, bread @ scores.T @ scores @ bread, rtol=1e-7)
    monkeypatch.setattr(sandwich, "_EXAMINED", 300)
    np.testing.assert_allclose(np.diag(corrected(units, x).matrix), np.diag(usual.matrix), rtol=0.02)
    monkeypatch.setattr(sandwich, "_EXAMINED", 600)
    monkeypatch.setattr(sandwich, "_LISTED", 600)
    listed, every = usual.leverages, corrected(units, x).leverages
    np.testing.assert_allclose(listed.of(listed.axes), every.of(every.axes), rtol=0.1)


@pytest.mark.parametrize("sizes", [SIZES, [2] * 300])
def test_what_one_unit_decides_has_no_degrees_of_freedom(sizes):
    """Behaviour: a unit's own intercept has none, and the slope beside it keeps its own."""
    g, x, y = table(sizes)
    x[:, 1] = g == 0
    leverages = corrected(rows_of(x, y).pooled(g), x).leverages
    assert np.isnan(leverages.of(leverages.axes)).tolist() == [False, True, False]
    assert np.isnan(leverages.joint(leverages.axes[1:])).all()

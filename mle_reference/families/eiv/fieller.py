"""Intervals for a slope that is a ratio whose denominator may be near zero, and the note that says when it is.

The denominator is the covariate's reliability given the other covariates, or the strength of its instruments.
Deming's slope is instead the tangent of an angle that may be near the vertical (Creasy 1956).
"""

import numpy as np
from scipy import special

from mle_reference.arrays import Array, tail_probability
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Doubt, InputError, Note, warn_of
from mle_reference.families.eiv.likelihood import derivative
from mle_reference.families.eiv.notes import weak_slope
from mle_reference.families.eiv.sample import StandardisedSample
from mle_reference.families.eiv.structure import Structure
from mle_reference.numerics.covariance import Covariance

# A denominator under this many standard errors from zero is weak: for one instrument, a first-stage F of 16.
_WEAK = 4.0


def limits(sample: StandardisedSample, found: Estimate, which: list[int], level: float) -> Array:
    """(len(which), 2) ends. An exact covariate's coefficient shares the weakest slope's denominator."""
    arrays = sample.arrays
    t = float(-special.stdtrit(sample.n - arrays.coefficients, tail_probability(level)))
    slopes = denominator_slopes(sample, found)
    strengths = _strengths(sample, found, slopes)
    result = []
    for i in which:
        if i >= arrays.coefficients:
            raise InputError(f"Fieller's interval is for coefficients. For {found.names[i]}, use a profile.")
        j = list(arrays.at.beta).index(i) if i in arrays.at.beta else int(np.argmin(strengths))
        if i in arrays.at.beta and arrays.ways[j] == "variance_ratio":
            ends = _angle_ends(float(found.values[i]), arrays.ratio[j], t / strengths[j])
        else:
            ends = found.values[i] + _ratio_ends(found.covariance, i, slopes[j], t)
        if ends[0] > ends[1]:
            name = found.names[i]
            doubt = Doubt(
                f"The interval of {name} is unbounded: it is every value outside {ends[1]:.4g} to {ends[0]:.4g}.",
                "unbounded_interval",
                parameters=name,
            )
            warn_of([doubt])
            ends = np.array([-np.inf, np.inf])
        result.append(ends)
    return np.array(result).reshape(-1, 2)


def weak_slopes(sample: StandardisedSample, found: Estimate) -> list[Note]:
    """A note for each slope that its standard error does not describe."""
    arrays = sample.arrays
    strengths = _strengths(sample, found, denominator_slopes(sample, found))
    # An angle is lost when its interval reaches the vertical, or the other principal axis.
    tangents = abs(found.values[arrays.at.beta]) / arrays.ratio**0.5
    strengths /= np.where(np.isinf(arrays.ratio), 1, np.maximum(2, tangents))
    return [weak_slope(arrays.columns[j], arrays.ways[j]) for j in np.flatnonzero(strengths < _WEAK)]


def _ratio_ends(covariance: Covariance, i: int, slope: Array, t: float) -> Array:
    """The δ at which δ² = t² Var(θ_i − δ log D). They are in falling order where the set lies outside them."""
    if np.isnan(covariance.matrix[i, i]):
        return np.array([-np.inf, np.inf])
    own, of_denominator = covariance.root[i], slope @ covariance.root
    cross, lead = own @ of_denominator, 1 - t**2 * of_denominator @ of_denominator
    discriminant = t**4 * cross**2 + lead * t**2 * own @ own
    if discriminant < 0:
        return np.array([-np.inf, np.inf])
    return (-(t**2) * cross + np.array([-1, 1]) * np.sqrt(discriminant)) / lead


def _angle_ends(beta: float, ratio: float, half: float) -> Array:
    """Creasy's interval. ``half`` is t times the angle's standard error."""
    if half >= 0.5:
        return np.array([-np.inf, np.inf])
    return np.sqrt(ratio) * np.tan(np.arctan(beta / np.sqrt(ratio)) + np.array([-1, 1]) * np.arcsin(2 * half) / 2)


def _strengths(sample: StandardisedSample, found: Estimate, slopes: Array) -> Array:
    """Each denominator over its standard error; for a variance ratio, one over the angle's standard error."""
    arrays, root = sample.arrays, found.covariance.root
    strengths = 1 / np.linalg.norm(slopes @ root, axis=1)
    for j in arrays.stated_by("variance_ratio"):
        i, ratio = arrays.at.beta[j], arrays.ratio[j]
        strengths[j] = (ratio + found.values[i] ** 2) / np.sqrt(ratio * root[i] @ root[i])
    return strengths


def denominator_slopes(sample: StandardisedSample, found: Estimate) -> Array:
    """(k, parameters) derivatives of the logarithm of each slope's denominator."""
    arrays, params = sample.arrays, found.values
    at, ddof = arrays.at, found.options["ddof"]
    unit = sample.scale[1:]
    instrumented = arrays.stated_by("instruments")
    stated = Structure(arrays, params, ddof).reliability()[0].copy()
    if (by_row := arrays.errors.stated) is not None:
        # The likelihood weighs a row by its precision, so take the one error that has the rows' mean reliability.
        for j in arrays.stated_by("error_sd"):
            weights = 1 / (params[at.true_cov[j, j]] + by_row[:, 1 + j])
            stated[j] = weights @ by_row[:, 1 + j] / weights.sum()
    estimated = arrays.stated_by("replicates", "instruments")
    design_cov = arrays.mean_squares / (sample.n - ddof)
    reliable = arrays.stated_by("reliability")
    sizes = np.where(params != 0, np.abs(params), 1.0)

    def logarithms(scaled: Array) -> Array:
        values = scaled * sizes
        true_cov, gamma = values[:, at.true_cov], values[:, at.gamma]
        error = np.tile(stated.astype(complex), (len(values), 1))
        error[:, estimated] *= values[:, at.error_var] / params[at.error_var]
        true_var = true_cov.diagonal(0, 1, 2) + (gamma[:, 1:] * (design_cov @ gamma[:, 1:])).sum(axis=1)
        error[:, reliable] = ((1 / arrays.reliability - 1) * true_var)[:, reliable]
        # An instrumented covariate stands in as it is measured, since its own split of the variance may be wild.
        given = true_cov + np.eye(len(unit)) * (error * np.isin(np.arange(len(unit)), instrumented))[:, None]
        partial = unit**2 / np.linalg.inv(given / np.outer(unit, unit)).diagonal(0, 1, 2)
        result = partial / (partial + error)
        excluded = (sample.design @ gamma / unit)[:, sample.included :, instrumented]
        result[:, instrumented] = np.linalg.inv(excluded.mT @ excluded).diagonal(0, 1, 2) ** -0.5
        angled = arrays.stated_by("variance_ratio")
        result[:, angled] = (1 + values[:, at.beta[angled]] ** 2 / arrays.ratio[angled]) ** -0.5
        return result / result.real  # whose imaginary part is the logarithm's

    return derivative(logarithms, params / sizes) / sizes

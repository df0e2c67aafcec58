"""What `LinearInference` needs of a model with a population of true values: its df, denominators and variances."""

from functools import cached_property, partial

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.families.eiv import fieller
from mle_reference.families.eiv.estimate import has_fullers_covariance
from mle_reference.families.eiv.freedom import JackknifeFreedom
from mle_reference.families.eiv.inference import Asymmetry, LinearInference, angles, described
from mle_reference.families.eiv.likelihood import Objective, derivative
from mle_reference.families.eiv.profile import SlopeProfile
from mle_reference.families.eiv.sample import StandardisedSample
from mle_reference.families.eiv.structure import Structure
from mle_reference.families.eiv.variances import ChiSquareProfile, profiles
from mle_reference.numerics.covariance import Covariance, generalised_inverse
from mle_reference.numerics.inference import FixedFreedom, Freedom, Inference, critical

_STRONG = 6.0  # standard errors between a slope's denominator and zero


def small_sample(sample: StandardisedSample, found: Estimate) -> Inference:
    """See `Spec.inference`."""
    if not found.converged or not np.isfinite(found.covariance.root).all():
        return found.wald_inference()
    arrays, axes, at = sample.arrays, found.axes, sample.arrays.at
    cov, ddof = found.options["cov"], found.options["ddof"]
    left = sample.n - arrays.coefficients
    freedom: Freedom = FixedFreedom(left)
    if cov == "normal":
        axes = _normal_axes(sample, found) * np.sqrt((sample.n - ddof) / left)
    elif cov == "jackknife":
        structure = Structure(arrays, found.values, ddof)
        instrumented = arrays.stated_by("instruments")
        design = structure.adjusted_design()
        design[:, at.beta[instrumented]] = arrays.means @ structure.gamma[:, instrumented]
        freedom = JackknifeFreedom.at(design, *structure.residuals(), axes)
    asymmetry = _asymmetry(sample, found, axes)
    variances = VarianceIntervals(sample, found, max(asymmetry.wider.max(), 1.0))
    # Fieller's interval ignores that no variance is negative, which with a known error bounds a weak slope.
    weak = np.flatnonzero(asymmetry.signed & (np.hypot(asymmetry.along, asymmetry.across) > 1 / _STRONG))
    profiled = {}
    for k in weak.tolist() if cov == "normal" and not found.covariance.open.size else ():
        profiled[k] = SlopeProfile(sample, found.values, k, float(np.linalg.norm(axes[at.beta[k]]))).reach
    return LinearInference(
        axes,
        described(freedom, arrays.columns, bool(profiled)),
        freedom,
        coefficients=arrays.coefficients,
        slopes=at.beta,
        asymmetry=asymmetry,
        profiled=profiled,
        variances={j: partial(variances.ends, j) for j in variances.lost},
    )


def _normal_axes(sample: StandardisedSample, found: Estimate) -> Array:
    """Those of the inverse information, with the divisor n − ddof."""
    arrays, ddof = sample.arrays, found.options["ddof"]
    if has_fullers_covariance(arrays, ddof, found.details["closed_form"]):
        return found.axes[:, : -arrays.coefficients]
    if not found.status or found.covariance.open.size:
        return found.axes
    # The standard errors hold residual_var on its bound, though a weak slope is much less sure without that.
    objective = Objective(sample, ddof)
    x = objective.coordinates(found.values)
    free = Covariance.carried(generalised_inverse(objective.information(x))[0], derivative(objective.report, x))
    return np.where(found.marked("boundary")[:, None], 0.0, free.root)


def _asymmetry(sample: StandardisedSample, found: Estimate, axes: Array) -> Asymmetry:
    arrays, at = sample.arrays, sample.arrays.at
    errors, tangent = np.linalg.norm(axes[at.beta], axis=1), np.isfinite(arrays.ratio)
    as_angle = angles(np.diag([1, *(1 / arrays.ratio)]), found.values[at.beta], errors, found.options["cov"])
    if tangent.all():
        return as_angle
    logarithms = fieller.denominator_slopes(sample, found) @ axes
    along = np.sum(logarithms * axes[at.beta], axis=1) / errors
    across = np.sqrt(np.maximum(np.sum(logarithms**2, axis=1) - along**2, 0))
    # Each surplus instrument adds noise to the first stage, and so to the slope (Bekker 1994).
    instrumented = np.array(arrays.ways) == "instruments"
    surplus = np.where(instrumented, max(len(at.gamma) - sample.included - instrumented.sum(), 0), 0)
    wider = np.sqrt(1 + surplus * (along**2 + across**2))
    kept = np.where(instrumented, 1.0, _attenuation(sample, found))
    shift = (kept - 1) * found.values[at.beta] / errors
    as_ratio = Asymmetry(along, across, angle=0 * along, signed=~instrumented, wider=wider * kept, shift=shift)
    return Asymmetry(*(np.where(tangent, *pair) for pair in zip(as_angle, as_ratio, strict=True)))


def _attenuation(sample: StandardisedSample, found: Estimate) -> Array:
    """Each slope as a share of its estimate, were the moments' divisor to allow for the exact covariates.

    Those absorb some of the readings' spread, so the estimate puts too much of the rest down to error.
    """
    ddof = found.options["ddof"]
    structure = Structure(sample.arrays, found.values, ddof)
    if not structure.proper:
        return np.ones(len(structure.beta))
    absorbed = (len(structure.gamma) - ddof) / (sample.n - ddof) * structure.reliability()[0]
    return 1 / (1 + absorbed * np.diag(generalised_inverse(structure.true_cov)[0]))


class VarianceIntervals:
    """The intervals of the true values' variances, of the errors' and of the residuals'."""

    def __init__(self, sample: StandardisedSample, found: Estimate, wider: float) -> None:
        self.sample, self.found, self.wider = sample, found, wider
        at = sample.arrays.at
        # For each, how many rows the estimates of its mean use up.
        self.lost = dict.fromkeys(np.diag(at.true_cov).tolist(), len(at.gamma))
        self.lost |= dict.fromkeys(at.error_var.tolist(), found.options["ddof"])
        self.lost[at.residual_var] = sample.arrays.coefficients

    def ends(self, j: int, level: float) -> Array:
        found, ddof = self.found, self.found.options["ddof"]
        if found.covariance.open.size or self._splits_by_zero(j, level):
            return np.array([-np.inf, np.inf])
        profile = self._profiles[j].widened(self.wider)
        if found.options["cov"] != "normal":
            profile = profile.widened(np.fmax(found.errors[j] / profile.error, 1))
        return profile.adjusted(self.sample.n - ddof, self.lost[j] - ddof).ends(level, self.sample.n - self.lost[j])

    def _splits_by_zero(self, j: int, level: float) -> bool:
        """Instruments split a covariate's variance by dividing by its slope, which may be near 0."""
        arrays, found = self.sample.arrays, self.found
        for k in arrays.stated_by("instruments"):
            if found.names[j] in (f"var[{arrays.columns[k]}]", f"error_var[{arrays.columns[k]}]"):
                slope = arrays.at.beta[k]
                return bool(abs(found.values[slope]) < critical(found.df_inference or 1, level) * found.errors[slope])
        return False

    @cached_property
    def _profiles(self) -> dict[int, ChiSquareProfile]:
        objective = Objective(self.sample, self.found.options["ddof"])
        x, wanted = objective.coordinates(self.found.values), list(self.lost)
        held = np.zeros(len(x), bool)
        held[objective.scatter_at] = bool(self.found.status)
        change = derivative(objective.report, x)[wanted]
        found = profiles(
            objective.value, lambda x: objective.report(x)[..., wanted], x, objective.evaluate(x), change, held
        )
        return dict(zip(wanted, found, strict=True))

"""The sandwich covariance of any estimator whose equations add up over independent units.

It is H⁻¹(Σ u_i u_i')H⁻¹, with the information H and the units' scores u_i. A survey centres the scores within strata
(Binder 1983). The fit pulls each score towards zero by its unit's leverage, so with few units that is too small.
Kauermann and Carroll (2001) undo the pull on average, and Mancl and DeRouen (2001) do so twice over.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, Note, counted
from mle_reference.numerics.covariance import Covariance, covariance, information_root, principal_axes
from mle_reference.numerics.inference import ASYMPTOTIC
from mle_reference.numerics.leverages import Leverages, inflation, spectrum

PLAIN, CORRECTED = "robust", "kauermann-carroll"
POWERS = {PLAIN: 0.0, CORRECTED: 0.5, "mancl-derouen": 1.0}  # of (I − leverage)⁻¹
FEW_UNITS = 40  # under which the plain sandwich is noticeably too small
_LISTED = 100  # units whose leverages are kept one by one, for the degrees of freedom
_EXAMINED = 10_000  # with more units, only those with the largest scores have leverages of their own
_LARGE_LEVERAGE = 0.2  # the sum of a unit's leverages, from which a series in them would converge too slowly
_CELLS = 2_000_000  # in the information of a batch of units


@dataclass(frozen=True, eq=False)
class Strata:
    """A survey's strata. Units without a row in the model have a score of 0, and count in ``sampled`` alone."""

    of_cluster: Array  # (units,)
    sampled: Array  # (strata,): n_h, the units in the sample
    fraction: Array  # (strata,): n_h/N_h, or 0 where the population is not given
    averaged: bool = False  # whether a `lonely` stratum takes the others' average, or else has its unit left uncentred

    @property
    def lonely(self) -> Array:
        """Marks the strata with one unit. One that was taken whole adds no variance, so it needs no second."""
        return (self.sampled == 1) & (self.fraction < 1)

    @property
    def centred_on(self) -> Array:
        """n_h, or infinity where the scores are taken about the grand mean, which is 0."""
        return np.where(self.sampled == 1, np.inf, self.sampled)

    @property
    def unsampled(self) -> Array:
        """1 − n_h/N_h. Where they are ``averaged``, the lonely strata's part is shared out among the others."""
        if not self.averaged:
            return 1 - self.fraction
        return (1 - self.fraction) * ~self.lonely / np.mean(~self.lonely[np.unique(self.of_cluster)])


@dataclass(frozen=True, eq=False)
class Units:
    """The independent units of an estimator, in its search coordinates.

    Only the ``linear`` coordinates, those of thresholds and coefficients, have leverages of their own. One unit's
    information about a variance depends on how that is parametrised, so there its mean leverage serves.
    """

    scores: Array  # (units, coordinates)
    information: Callable[[Array], Array]  # from some units' numbers, rising, to their (units, linear, linear)
    repeats: Array  # how many identical units each stands for
    weights: Array | None = None  # the sampling weights that the scores and the information already hold
    linear: Array | None = None  # a mask, or None for all
    strata: Strata | None = None
    replicate_freedom: float | None = None  # where these are a survey's replicates, whose scores need no correction

    @property
    def surveyed(self) -> bool:
        return self.strata is not None or self.replicate_freedom is not None

    @property
    def freedom(self) -> float:
        """The units less 1 or, in a survey, less the strata that hold any of them."""
        if self.replicate_freedom is not None:
            return self.replicate_freedom
        return float(self.repeats.sum()) - (1 if self.strata is None else len(np.unique(self.strata.of_cluster)))

    def sampled(self) -> "Units":
        """The same units, with their repeats taken as sampling weights."""
        factors = self.repeats
        weights = self.repeats * (1 if self.weights is None else self.weights)
        return replace(
            self,
            scores=self.scores * factors[:, None],
            information=lambda which: self.information(which) * factors[which, None, None],
            repeats=np.ones(len(factors)),
            weights=weights,
        )

    def pooled(self, outer: Array) -> "Units":
        """Larger units, where ``outer`` numbers the one that each of these lies in, from 0 with no gaps."""
        summing = sparse.csr_array((self.repeats, (outer, np.arange(len(outer)))))

        def information(which: Array) -> Array:
            chosen = summing[which].tocsc()
            members, total = np.flatnonzero(np.diff(chosen.indptr)), 0.0
            for some in batches(members, self.scores.shape[1]):
                own = self.information(some)
                total = total + chosen[:, some] @ own.reshape(len(some), -1)
            return np.reshape(total, (len(which), *own.shape[1:]))

        weights = None if self.weights is None else summing @ self.weights**2 / (summing @ self.weights)
        return Units(summing @ self.scores, information, np.ones(summing.shape[0]), weights, self.linear)


def default_sandwich(inference: str) -> str:
    """The covariance of a fit that needs a sandwich: the plain one, as other programs print it, only on request."""
    return PLAIN if inference == ASYMPTOTIC else CORRECTED


def batches(numbers: Array, width: int) -> list[Array]:
    """Some units' numbers, in runs whose information fits in memory."""
    step = max(_CELLS // max(width, 1) ** 2, 1)
    return [numbers[start : start + step] for start in range(0, len(numbers), step)]


def _largest(values: Array, repeats: Array, count: int) -> Array:
    """Marks the largest values, up to ``count`` with their repeats. Ties stay together, or their order would matter."""
    if repeats.sum() <= count:
        return np.ones(len(values), bool)
    top = np.argpartition(-values, min(count, len(values) - 1))[: count + 1]
    top = top[np.argsort(-values[top])]
    first_out = top[min(int(np.searchsorted(np.cumsum(repeats[top]), count, "right")), len(top) - 1)]
    return values > values[first_out] * (1 + 1e-6)


def _by_binomial_series(scores: Array, information: Array, root: Array, power: float) -> Array:
    """Each (I − Q_i)^−power u_i, with Q_i = root' information_i root. It is far quicker than by eigenvalues."""
    term = total = scores.T
    negligible = 1e-9 * np.abs(scores).max(initial=0)
    for order in range(1, 13):
        term = (power + order - 1) / order * root.T @ np.einsum("ijk,ki->ji", information, root @ term)
        total = total + term
        if np.abs(term).max(initial=0) <= negligible:
            break
    return total.T


class Sandwich:
    """The sandwiches of some units. ``root @ root.T`` is H⁻¹ within the directions that are estimated."""

    def __init__(self, units: Units, root: Array) -> None:
        self.units = units
        self.size = root.shape[1]
        self._linear_root = root
        if units.linear is not None:
            # Turn the axes, so that the first ones move the linear coordinates alone.
            others = root[~units.linear]
            if others.any():
                _, values, turn = np.linalg.svd(others)
                root = root @ turn[::-1].T
                self._linear_root = root[:, : self.size - int(np.sum(values > 1e-9 * np.abs(root).max()))]
            self._linear_root = self._linear_root[units.linear]
        self.root, self._scores = root, units.scores @ root
        self._weights = np.ones(len(units.repeats)) if units.weights is None else units.weights
        self._alone = 0  # units that alone determine some direction, once a correction has looked
        self._last: tuple[Array, Array] | None = None

    @property
    def count(self) -> float:
        return float(self.units.repeats.sum())

    @property
    def freedom(self) -> float:
        return self.units.freedom

    @cached_property
    def rank(self) -> int:
        """Of the plain sandwich. The scores add up to zero at the root, which costs one."""
        values = np.linalg.eigvalsh(self._meat(self._scores - self.units.repeats @ self._scores / self.count))
        return int(np.sum(values > 1e-10 * max(values.max(initial=0), float(self._weights.mean()))))

    @property
    def effective_parameters(self) -> float:
        """The sum of the design effects, tr(H⁻¹B)."""
        return float(np.trace(self._meat(self._scores)))

    def plain(self) -> Array:
        """The uncorrected sandwich, in search coordinates."""
        return self.root @ self._meat(self._scores) @ self.root.T

    def covariance(self, kind: str, change: Array) -> Covariance:
        """One of `POWERS` on the user's scale, where ``change`` is the Jacobian of the reported parameters.

        A survey's standard errors are always Binder's, and its intervals are corrected only where they need it.
        """
        plain, power = self._meat(self._scores), POWERS[kind]
        if not power or not self.size:
            return Covariance.carried(plain, change @ self.root)
        if self.units.replicate_freedom is not None:
            found = Covariance.carried(plain, change @ self.root)
            return replace(found, leverages=Leverages.even(change @ self.root, principal_axes(plain), self.freedom))
        scores, traces = self._corrected(power)
        meat, survey = self._meat(scores), self.units.strata is not None
        found = Covariance.carried(plain if survey else meat, change @ self.root)
        if kind != CORRECTED or not np.isfinite(meat).all():
            return found
        unit = np.average(self._weights, weights=self.units.repeats)
        if survey:  # Binder's factors already allow for the mean leverage
            meat = meat * (1 - 1 / self.count)
        leverages = self._leverages(traces, change @ self.root * np.sqrt(unit), principal_axes(meat / unit), unit)
        if survey and leverages.usual_holds():
            leverages = replace(leverages, root=principal_axes(plain / unit), usual=True)
        return replace(found, leverages=leverages)

    def notes(self, kind: str, unit: str = "cluster") -> list[Note]:
        """What to say of a sandwich that `covariance` has given. ``unit`` is what the units are called."""
        units = counted(self.count, unit)
        notes: list[Note] = []
        if self.freedom <= 0:
            finding = (
                f"There are no degrees of freedom: no stratum has two {unit}s with rows in the model, so nothing shows "
                "how they vary. Intervals and p-values are NaN, and the standard errors mean nothing."
            )
            return [Doubt(finding, "no_degrees_of_freedom", advice="Widen the subpopulation, or merge strata.")]
        if self.rank < self.size:
            cause = (
                f"{units} cannot support {counted(len(self.root), 'parameter')}"
                if self.freedom < self.size
                else f"some parameters rest on too few distinct {unit}s"
            )
            harm = "Joint tests are approximate" if kind == CORRECTED else "Its standard errors are too small"
            name = "design-based" if self.units.surveyed else "robust"
            finding = (
                f"The {name} covariance is singular, with rank {self.rank}: {cause}. {harm}, and a low ratio of robust "
                "to model-based standard errors is a symptom of this, not a sign of a good fit."
            )
            notes.append(Doubt(finding, "singular_sandwich", advice="Use fewer parameters, or a random intercept."))
        elif kind == PLAIN and not self.units.surveyed and self.count < FEW_UNITS:
            finding = f"With only {units} the plain robust standard errors tend to be too small."
            notes.append(Note(finding, "few_clusters", advice=f"``cov={CORRECTED!r}`` corrects them."))
        if self._alone:
            lost = " What rests on it has no interval or test." if kind == CORRECTED else ""
            finding = (
                f"In {counted(self._alone, unit)}, the {unit} alone determines some parameter. No correction can see "
                f"how that varies between {unit}s, so its standard error is too small.{lost}"
            )
            notes.append(Doubt(finding, "one_unit_decides", advice="Merge rare levels, or drop the term."))
        return notes

    def _meat(self, scores: Array) -> Array:
        """The sum of the scores' outer products. In a survey, Binder's squares about each stratum's mean."""
        strata = self.units.strata
        if strata is None:
            return (scores.T * self.units.repeats) @ scores
        stratum, sampled = strata.of_cluster, strata.centred_on
        means = sparse.csr_array((1 / sampled[stratum], (stratum, np.arange(len(scores)))), (len(sampled), len(scores)))
        means = means @ scores
        factors = strata.unsampled / (1 - 1 / sampled)
        centred = scores - means[stratum]
        absent = strata.sampled - np.bincount(stratum, minlength=len(sampled))
        return (centred.T * factors[stratum]) @ centred + (means.T * (factors * absent)) @ means

    def _corrected(self, power: float) -> tuple[Array, Array]:
        """Each (I − Q_i)^−power u_i, and each trace of Q_i, the unit's share of the linear information."""
        root, repeats = self._linear_root, self.units.repeats
        width = root.shape[1]
        scores, traces = self._scores.copy(), np.zeros(len(repeats))
        self._alone = 0
        examined = np.ones(len(scores), bool)
        if len(scores) > _EXAMINED:
            most = int(np.clip(10 * _CELLS // len(root) ** 2, _LISTED, _EXAMINED))
            examined = _largest(np.einsum("ij,ij->i", scores, scores), np.ones(len(scores)), most)
        for some in batches(np.flatnonzero(examined), len(root)):
            information = self._information(some)
            traces[some] = information.reshape(len(some), -1) @ (root @ root.T).ravel()
            own = scores[some, :width]
            large = np.abs(traces[some]) > _LARGE_LEVERAGE
            corrected = _by_binomial_series(own * ~large[:, None], information, root, power)
            if large.any():
                leverages, directions = spectrum(root.T @ information[large] @ root)
                self._alone += int((leverages == 1).any(axis=1).sum())
                along = np.einsum("ijk,ij->ik", directions, own[large]) * inflation(leverages, power)
                corrected[large] = np.einsum("ijk,ik->ij", directions, along)
            scores[some, :width] = corrected
        if not examined.all():
            others = self._weights * ~examined
            traces += others * (width - repeats @ traces) / (repeats @ others)
        factors = inflation(self._mean_leverages(traces), power)[:, None]
        scores[:, width:] *= factors
        scores[:, :width] *= np.where(examined[:, None], 1.0, factors)
        return scores, traces

    def _information(self, which: Array) -> Array:
        """That of some units. A few units are asked for twice, so the last answer is kept."""
        if self._last is not None:
            known, information = self._last
            at = np.searchsorted(known[:-1], which)
            if (known[at] == which).all():
                return information[at]
        self._last = which, self.units.information(which)
        return self._last[1]

    def _mean_leverages(self, traces: Array) -> Array:
        width = self._linear_root.shape[1]
        return traces.clip(0, width) / width if width else np.full(len(traces), 1 / self.count)

    def _leverages(self, traces: Array, axes: Array, root: Array, unit: float) -> Leverages:
        repeats, strata, weights = self.units.repeats, self.units.strata, self._weights
        count = int(np.clip(_CELLS // self.size**2, 1, _LISTED))
        width = self._linear_root.shape[1]
        means = self._mean_leverages(traces)
        sizes = means * weights
        listed = _largest(sizes, repeats, count)
        shares = means[listed, None, None] * np.eye(self.size)
        if listed.any():
            information = self._information(np.flatnonzero(listed))
            shares[:, :width, :width] = self._linear_root.T @ information @ self._linear_root
        design = np.tile([-1.0, np.inf, 1.0], (len(traces), 1))  # each unit's stratum, n_h and 1 − n_h/N_h
        if strata is not None:
            at = strata.of_cluster
            design = np.column_stack([at, strata.centred_on[at], strata.unsampled[at]])
        table = np.column_stack([repeats, weights / unit, design])[listed]
        if not listed.all():
            others = ~listed
            mass = repeats[others] * means[others] + 1e-300
            number = max((repeats[others] @ sizes[others]) ** 2 / (repeats[others] @ sizes[others] ** 2 + 1e-300), 1)
            weight, unsampled = (np.average(each[others], weights=mass) for each in (weights / unit, design[:, 2]))
            rest = (np.eye(self.size) - np.tensordot(repeats[listed], shares, 1)) / number
            shares = np.concatenate([shares, [rest]])
            table = np.vstack([table, [number, weight, -1, np.inf, unsampled]])
        return Leverages(axes, root, shares, *table.T, self.freedom, unit)  # type: ignore[call-arg]


def sandwich_covariance(
    kind: str,
    hessian: Array,
    units: Callable[[], Units],
    change: Array,
    names: Sequence[str],
    free: Array | None = None,
    unit: str = "cluster",
) -> tuple[Covariance, tuple[Note, ...]]:
    """Any covariance of a maximum likelihood estimate, with its notes. The arguments are as for `covariance`.

    ``units`` is called only if the ``kind`` needs them, and ``unit`` is what they are called.
    """
    if kind == "observed" or not np.isfinite(hessian).all():
        return covariance("observed", hessian, None, change, names, free)
    found = units()
    if kind == "opg":
        return covariance(kind, hessian, (found.scores.T * found.repeats) @ found.scores, change, names, free)
    model, notes = covariance("observed", hessian, None, change, names, free)
    sandwich = Sandwich(found, information_root(hessian, free))
    lost = np.isnan(model.variances)
    return sandwich.covariance(kind, change).leaving_open(model.open, lost), (*notes, *sandwich.notes(kind, unit))

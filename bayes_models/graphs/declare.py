"""Turn priors into the named variables of a PyMC model. Call these inside ``with pm.Model():``."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_models.algebra import Array, Matrix, Tensor, cholesky, constant, inner, total
from bayes_models.graphs.dirichlet import FEW_THRESHOLDS, Shares
from bayes_models.graphs.names import unused, variable_name
from bayes_models.graphs.priors import Bounds, Ordered, Prior, Priors, centres_last, centres_of, centring, draw_jointly
from bayes_models.tape import fold

_REAL = (-np.inf, np.inf)
Numbers = Mapping[str, Any]  # by name: numbers, or arrays whose first axis is of draws
Source = Callable[[Numbers], Any]
Floors = Callable[[Mapping[str, Tensor]], Tensor]


def set_source(variable: Tensor, source: Source) -> Tensor:
    """Record how a free variable follows from the parameters and latent variables that a user sees.

    That gives the sampler its start, `Posterior.idata` its draws of the variable, and the cross-check its point.
    """
    variable.tag.source = source
    return variable


def value_of(variable: Tensor, values: Numbers) -> Array | None:
    """A free variable's value: under its own name, or else by its source. None if ``values`` do not give it."""
    if variable.name in values:
        return np.asarray(values[variable.name], float)
    try:
        return np.asarray(variable.tag.source(values), float)
    except (AttributeError, KeyError):
        return np.asarray(variable.tag.typical) if is_hyperparameter(variable) else None


def as_prior(term: Tensor) -> Tensor:
    """Mark a free variable or a potential as part of the parameters' prior. All others are the model's density."""
    term.tag.prior = True
    return term


def is_prior(term: Tensor) -> bool:
    return getattr(term.tag, "prior", False)


def mark_coupling(variable: Tensor) -> Tensor:
    """Mark one of `Sampled.standardised` whose columns each move the effects of every cluster."""
    variable.tag.couples_clusters = True
    return variable


def couples_clusters(variable: Tensor) -> bool:
    """Whether `mark_coupling` marked it."""
    return getattr(variable.tag, "couples_clusters", False)


def is_hyperparameter(variable: Tensor) -> bool:
    return hasattr(variable.tag, "stands_for")


def declare(name: str, chosen: Prior, bounds: Bounds, source: Source) -> Tensor:
    """One scalar variable, with its prior cut off at ``bounds``. The prior's centre is not applied."""
    name, (low, high) = variable_name(name), bounds
    if chosen.flat and np.isfinite(high):
        variable = pm.Uniform(name, low, high)
    elif chosen.flat:
        variable = pm.HalfFlat(name) if low == 0 else pm.Flat(name)
    elif _exceeds(chosen, bounds):
        ends = [np.float64(end) if np.isfinite(end) else None for end in bounds]
        variable = pm.Truncated(name, chosen.distribution(), *ends)
    else:
        variable = pm.modelcontext(None).register_rv(chosen.distribution(), name)
    return as_prior(set_source(variable, source))


def _same(values: Numbers) -> Numbers:
    return values


def declare_all(
    priors: Priors,
    bounds: Mapping[str, Bounds],
    *,
    ordered: Ordered = (),
    labels: Mapping[str, str] | None = None,
    floors: Floors | None = None,
    units: Callable[[Numbers], Numbers] = _same,
    start: Numbers | None = None,
) -> dict[str, Tensor]:
    """A named scalar for each name in ``bounds``, with centres applied. Those in ``ordered`` rise.

    Where these are the parameters in other units, ``labels`` are the variables' names, and ``units`` takes numbers
    from the user's units to theirs. ``floors`` gives, from the other parameters, the gaps between the ordered ones
    below which the likelihood is zero, so that a sampler need never meet that wall. Many are sampled in
    coordinates that suit their ``start``.
    """
    label = {name: name for name in bounds} | dict(labels or {})
    values: dict[str, Tensor] = {}
    for name in centres_last(priors, [name for name in bounds if name not in ordered]):
        chosen = priors[name]
        source = partial(_at_centre, units, name, chosen.centre)
        if chosen.centre:
            centred = declare(f"{label[name]} centred", chosen, _REAL, source)
            values[name] = pm.Deterministic(variable_name(label[name]), centred - centring(chosen.centre, values))
        else:
            values[name] = declare(label[name], chosen, bounds[name], source)
    if ordered:
        centres = centres_of(ordered, priors)
        vector = _stacked_source([partial(_at_centre, _same, name, centre) for name, centre in centres.items()])
        rising = _declare_ordered(priors, centres, values, lambda numbers: vector(units(numbers)), floors, start)
        values |= {name: pm.Deterministic(variable_name(label[name]), value) for name, value in rising.items()}
    return {name: values[name] for name in bounds}


def _stacked_source(sources: Sequence[Source]) -> Source:
    """The source of a vector, from those of its members."""
    return lambda values: np.stack([source(values) for source in sources], axis=-1)


def _at_centre(units: Callable[[Numbers], Numbers], name: str, centre: Mapping[str, float], values: Numbers) -> Any:
    values = units(values)
    return values[name] + centring(centre, values)


def declare_correlations(name: str, priors: Sequence[Prior], sources: Sequence[Source]) -> Matrix:
    """The Cholesky factor of a correlation matrix, given a prior for each pair (i, j), i < j, in lexical order.

    The joint prior is their product over the positive definite matrices, so uniform ones make LKJ(1).
    """
    if len(priors) == 1:
        value = declare(name, priors[0], (-1.0, 1.0), sources[0])
        return [[1.0, 0.0], [value, pt.sqrt((1 - value) * (1 + value))]]
    size = round((1 + np.sqrt(1 + 8 * len(priors))) / 2)

    def draw(rng: np.random.Generator, _: Any, __: Numbers) -> Array:
        named = {str(k): chosen for k, chosen in enumerate(priors)}
        bounds = dict.fromkeys(named, (-1.0, 1.0))
        return draw_jointly(named, bounds, 1, rng, allowed=lambda rows: positive_definite(rows, size))[0]

    values = _vector(name, priors, np.zeros(len(priors)), draw, _PartialCorrelations(size), np.zeros(len(priors)))
    return cholesky(_square(set_source(values, _stacked_source(sources)), size))


def positive_definite(correlations: Array, size: int) -> Array:
    """Which rows of (draws, pairs) make a correlation matrix."""
    matrices = np.tile(np.eye(size), (len(correlations), 1, 1))
    upper, lower = np.triu_indices(size, 1)
    matrices[:, lower, upper] = correlations
    return np.linalg.eigvalsh(matrices)[:, 0] > 0


def use_softplus(variable: Tensor, unit: float) -> None:
    """Sample a positive variable on a scale that is logarithmic only below ``unit``, and linear above.

    A standard deviation that may well be 0 has, in its logarithm, a long tail on one side and a wall on the other.
    """
    transforms = pm.modelcontext(None).rvs_to_transforms
    if transforms[variable] is pm.distributions.transforms.log:
        transforms[variable] = _Softplus(unit)


class _Softplus(Transform):
    name = "softplus"

    def __init__(self, unit: float) -> None:
        self.unit = np.float64(unit)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return value / self.unit + pt.log(-pt.expm1(-value / self.unit))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.unit * pt.softplus(value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return np.log(self.unit) - pt.softplus(-value)


class _PartialCorrelations(Transform):
    """Correlations from the inverse tanh of their partial correlations (Lewandowski, Kurowicka and Joe 2009)."""

    name = "partial"
    ndim_supp = 1

    def __init__(self, size: int) -> None:
        self.size, self.pairs = size, list(combinations(range(size), 2))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        lower = cholesky(_square(value, self.size))
        return pt.stack([pt.arctanh(lower[j][i] / pt.sqrt(inner(lower[j][i:], lower[j][i:]))) for i, j in self.pairs])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        lower: Matrix = [[0.0] * self.size for _ in range(self.size)]
        left = [constant(1.0)] * self.size
        for k, (i, j) in enumerate(self.pairs):
            lower[j][i], left[j] = left[j] * pt.tanh(value[k]), left[j] / pt.cosh(value[k])
        for j in range(self.size):
            lower[j][j] = left[j]
        return pt.stack([inner(lower[i], lower[j]) for i, j in self.pairs])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return -(constant([self.size - i for i, _ in self.pairs]) * pt.log(pt.cosh(value))).sum()


def _square(values: Tensor, size: int) -> Matrix:
    matrix: Matrix = [[constant(1.0)] * size for _ in range(size)]
    for k, (i, j) in enumerate(combinations(range(size), 2)):
        matrix[i][j] = matrix[j][i] = values[k]
    return matrix


def _exceeds(chosen: Prior, bounds: Bounds) -> bool:
    """Whether the prior has density just outside the bounds."""
    probes = [end + step for end, step in zip(bounds, (-1e-9, 1e-9), strict=True) if np.isfinite(end)]
    if not probes or (chosen.family.startswith("Half") and bounds == (0, np.inf)):
        return False
    parents = {name: parent.typical for name, parent in chosen.parents.items()}
    return bool(np.isfinite(fold(chosen.logp(constant(probes), parents))).any())


def _declare_ordered(
    priors: Priors,
    centres: Mapping[str, Mapping[str, float]],
    others: Mapping[str, Tensor],
    source: Source,
    floors: Floors | None,
    start: Numbers | None,
) -> dict[str, Tensor]:
    """The parameters that must rise, declared as one vector at their ``centres``."""
    names, chosen = list(centres), [priors[name] for name in centres]
    shift_at = cache(lambda *weights: constant(0.0) + centring(dict(weights), others))  # thresholds mostly share one
    shifts = [shift_at(*centre.items()) for centre in centres.values()]
    zero = constant(0.0)
    # The vector is centred as a whole, so a member whose own prior has another centre is moved to that.
    moves = [
        zero if each.centre == centre else shift_at(*each.centre.items()) - shift
        for each, centre, shift in zip(chosen, centres.values(), shifts, strict=True)
    ]
    back = pt.stack(moves)

    def draw(rng: np.random.Generator, moved: Array, parents: Numbers) -> Array:
        if len(set(map(repr, chosen))) == 1:
            return np.sort(chosen[0].draw(len(chosen), rng, parents)) - moved
        table = np.column_stack([each.draw(20_000, rng, parents) for each in chosen]) - moved
        return table[(np.diff(table) > 0).all(axis=1)][0]

    rising = pm.distributions.transforms.ordered
    label = "thresholds centred" if any(centres.values()) else "thresholds"
    if floors is None:
        middle = np.arange(len(names)) - (len(names) - 1) / 2
        if len(names) > FEW_THRESHOLDS:
            middle = 2 * np.arctanh(middle / (len(names) + 1) * 2)
            rising = Shares(middle if start is None else source(start))
        vector = set_source(_vector(label, chosen, back, draw, rising, middle), source)
        vector.tag.normalised = chosen[0].joint
    else:
        # A change of variables that takes (0, ∞) to (floor, ∞), and is nearly the identity far above the floor.
        raw = pm.Flat(unused(f"{label} without floors"), shape=len(names), transform=rising)
        as_prior(set_source(raw, source))
        free = raw[1:] - raw[:-1]
        gaps = (free**3 + floors(others) ** 3) ** np.float64(1 / 3)
        vector = pm.Deterministic(unused(label), pt.cumsum(pt.concatenate([raw[:1], gaps])))
        log_prior = _logp(chosen, vector + back) + 2 * pt.log(free / gaps).sum()
        as_prior(pm.Potential(unused("thresholds' prior"), log_prior))
    moved = {shift: vector - shift for shift in dict.fromkeys(shifts)}
    return {name: moved[shifts[k]][k] for k, name in enumerate(names)}


def _logp(priors: Sequence[Prior], values: Tensor, parents: Numbers | None = None) -> Tensor:
    if len({(c.family, tuple(c.arguments.items()), id(c.given)) for c in priors}) == 1:
        return priors[0].logp(values, parents).sum(axis=-1)
    return total([chosen.logp(values[..., k], parents) for k, chosen in enumerate(priors)])


def _vector(name: str, priors: Sequence[Prior], moved: Tensor, draw: Any, transform: Any, middle: Array) -> Tensor:
    """A vector whose density is the product of its members' priors, where ``transform`` keeps it."""
    parents = {key: variable for chosen in priors for key, variable in chosen.parents_in_model().items()}
    keys = list(parents)

    def logp(value: Tensor, moved: Tensor, *above: Tensor) -> Tensor:
        return _logp(priors, value + moved, dict(zip(keys, above, strict=True)))

    def random(moved: Array, *above: Array, rng: np.random.Generator, size: Any = None) -> Array:
        rows = np.broadcast_to(moved, (*(moved.shape[:-1] if size is None else size), len(priors)))
        given = {key: float(np.squeeze(value)) for key, value in zip(keys, above, strict=True)}
        return np.reshape([draw(rng, row, given) for row in rows.reshape(-1, len(priors))], rows.shape)

    vector = pm.CustomDist(
        unused(name),
        moved,
        *parents.values(),
        logp=logp,
        random=random,
        support_point=lambda *_: constant(middle),
        signature=f"(k){',()' * len(keys)}->(k)",
        shape=(len(priors),),
        transform=transform,
    )
    return as_prior(vector)

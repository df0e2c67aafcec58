"""A model's three forms against one another: the built graph against the integrated one, and the sampled against it."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError

from bayes_models.checking.record import Record, gaps_between
from bayes_models.graphs.base import Graph, IncomparableError, some
from bayes_models.graphs.data import Table
from bayes_models.graphs.declare import Numbers, couples_clusters, is_prior, value_of
from bayes_models.graphs.priors import Priors
from bayes_models.sampling.run import Sampling
from bayes_models.sampling.target import Target
from bayes_models.search.mode import Mode
from bayes_models.stack import uncompiled
from bayes_models.tape import evaluate
from mle_reference.arrays import Array

BUILT, SAMPLED = "built graph", "sampled density"  # the two parts
MOST_GAP = 1e-3  # of a log-density, and relative for its slope
_MOST_ROWS = 2_000  # that PyTensor evaluates without compiling
_STEP = 1e-3  # in the sampler's whitened coordinates
_MOST_DROP = 1_000  # of the log-density from its mode, for each dimension; a draw from the posterior has about ½


class BuiltDensity:
    """The log-density of ``bm.build``, as a function of its free variables on their own scales."""

    def __init__(self, graph: Graph, priors: Priors, table: Table, integrated: bool) -> None:
        model = graph.build(priors, table, integrated)
        self.free = model.free_RVs
        self._values = {variable: variable for variable in model.free_RVs}
        self._values |= {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
        self._potentials = model.potentials

    def _density(self, with_priors: bool) -> Any:
        terms = [pm.logp(own, value) for own, value in self._values.items() if with_priors or not is_prior(own)]
        terms += [each for each in self._potentials if with_priors or not is_prior(each)]
        return pt.add(0.0, *(term.sum() for term in terms))

    @uncompiled()
    def without_priors(self, values: Numbers) -> float:
        """By PyTensor itself."""
        function = pytensor.function(self.free, self._density(False), on_unused_input="ignore")
        try:
            return float(function(*(value_of(variable, values) for variable in self.free)))
        except ParameterValueError:
            return -np.inf

    def whole(self, values: list[Array]) -> Array:
        """At many points, given as (points, ...) for each free variable. Any number of rows will do."""
        return evaluate([self._density(True)], dict(zip(self.free, values, strict=True)))[0]


def compare_built(graph: Graph, priors: Priors, mode: Mode, record: Record, rng: np.random.Generator) -> None:
    """At a random point near the neutral one, where no parameter is zero and none is on a boundary."""
    integrated, start = bool(graph.integrated_only), graph.start()
    table = graph.table(integrated)
    rows = some(len(table.labels), _MOST_ROWS, rng)
    stated = {name: graph.first_guess()[name] for name in graph.optional_priors() if name in priors}
    for width in (0.2, 0.02, 0.002):
        x = start + width * rng.standard_normal(len(start))
        params = dict(zip(graph.names, mode.params_at(x), strict=True)) | stated
        try:
            latent, expected = graph.joint(x, params, rows, rng)
        except IncomparableError as error:
            return record.skip(BUILT, str(error))
        if np.isfinite(expected):
            found = BuiltDensity(graph, priors, table.take(rows), integrated).without_priors({**params, **latent})
            worst = f"At one point bm.build has a log-density of {found:,.4f}, and the other form of {expected:,.4f}."
            return record.add(BUILT, abs(found - expected), max(MOST_GAP, 1e-7 * abs(expected)), worst)
    return record.skip(BUILT, "the likelihood is zero at each point that was tried")


def compare_sampled(sampling: Sampling, record: Record, rng: np.random.Generator) -> None:
    """At a few draws the two log-densities must differ by one constant, once the Jacobian is taken off.

    The sampler's gradient must then be the slope of that density, along random directions.
    """
    ready, run = sampling.ready, sampling.run
    graph, integrated = ready.graph, not ready.sampled.standardised
    if graph.integrated_only and not integrated:
        return record.skip(SAMPLED, "bm.build cannot write out this many weighted clusters")
    # Where a chain is stranded far out in a tail, rounding would hide a wrong density, or pass for one.
    stranded = run.densities < ready.target.mode.value - _MOST_DROP * ready.target.size
    usable = ~stranded | sampling.posterior.converged
    points, densities = run.points[usable], run.densities[usable]
    if len(np.unique(points, axis=0)) < 2:
        return record.skip(SAMPLED, "the chains gave no two different draws from the posterior")
    built = BuiltDensity(graph, ready.priors, graph.table(integrated), integrated)
    read = _reader(built, sampling)
    volumes = [_log_jacobian(built, sampling, read, point) for point in points]
    gap = float(np.ptp(densities - ready.target.gain(points) - built.whole(read(points)) - volumes))
    limit = max(MOST_GAP, 1e-9 * np.abs(densities).max())
    worst = f"Between its draws the sampler's log-density is up to {gap:.3g} off that of bm.build."
    slope_gap = _slope_gap(ready.target, points, rng)
    if slope_gap > gap:
        gap = slope_gap
        worst = f"The sampler's gradient is {slope_gap:.2%} off the slope of its density."
    return record.add(SAMPLED, gap, limit, worst)


def _slope_gap(target: Target, points: Array, rng: np.random.Generator) -> float:
    function = target.program.function(target.whitening)
    gaps, step = [], _STEP / 10
    # The parameters get a direction of their own, or many effects would drown them.
    blocks = [block for block in np.split(np.arange(target.size), [target.whitened]) if len(block)]
    for point, block in product(points, blocks):
        direction = np.zeros(target.size)
        direction[block] = rng.standard_normal(len(block)) / np.sqrt(len(block))
        slope = (function(point + step * direction)[0] - function(point - step * direction)[0]) / (2 * step)
        gaps.append(gaps_between(function(point)[1] @ direction, np.array(slope), max(1.0, abs(slope))))
    return float(np.max(gaps))


Reader = Callable[[Array], list[Array]]  # from the sampler's points to the values of the built graph's free variables


def _reader(built: BuiltDensity, sampling: Sampling) -> Reader:
    """A variable is read under its own name where the sampled form has that, and otherwise by its source."""
    target = sampling.ready.target
    own = [variable.name for variable in built.free if variable.name in target.model]
    names = list(dict.fromkeys([*sampling.ready.names, *own]))
    program, whitening = target.reader(names), target.whitening

    def read(points: Array) -> list[Array]:
        values = dict(zip(names, program.outputs(whitening(points)), strict=True))
        return [np.asarray(value_of(variable, values)) for variable in built.free]

    return read


def _log_jacobian(built: BuiltDensity, sampling: Sampling, read: Reader, point: Array) -> float:
    """log |∂(built variables)/∂(point)|. It is block triangular: the parameters, then each cluster's effects."""
    target, standardised = sampling.ready.target, sampling.ready.sampled.standardised
    names = [variable.name for variable in built.free]

    def changes(steps: Array) -> dict[str, Array]:
        sides = zip(names, read(point + _STEP * steps), read(point - _STEP * steps), strict=True)
        return {name: (above - below) / (2 * _STEP) for name, above, below in sides}

    moved = changes(np.eye(target.whitened, target.size))
    block = [own.reshape(target.whitened, -1) for name, own in moved.items() if name not in standardised.values()]
    total = np.linalg.slogdet(np.hstack(block))[1]
    first = target.whitened
    for name, stands_for in standardised.items():
        terms, clusters = target.shapes[name]
        size = terms * clusters
        if couples_clusters(target.model[name]):
            batches = (np.eye(min(100, size - start), target.size, first + start) for start in range(0, size, 100))
            blocks = np.concatenate([changes(steps)[stands_for] for steps in batches]).reshape(1, size, size)
        else:  # one term is moved in all clusters at once, as no cluster's effects depend on another's of that level
            steps = np.zeros((terms, target.size))
            steps[:, first : first + size] = np.repeat(np.eye(terms), clusters, axis=1)
            blocks = np.moveaxis(changes(steps)[stands_for].reshape(terms, terms, clusters), -1, 0)
        total += np.linalg.slogdet(blocks)[1].sum()
        first += size
    return float(total)

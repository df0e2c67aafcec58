"""One count model within another: whether it is, and what distribution their likelihood ratio then has."""

from dataclasses import replace

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.spec import Boundary
from mle_reference.counts.arrays import CountArrays, Side
from mle_reference.counts.plain.problem import PlainProblem
from mle_reference.counts.problem import CountProblem
from mle_reference.errors import InputError, Note, listing
from mle_reference.latent.levels import parameter_names
from mle_reference.numerics.matrices import in_span, offset_gap


def check_variants(small: CountArrays, large: CountArrays) -> None:
    """Refuse a pair in which the larger model lacks a part of the smaller, or has a hurdle alone."""
    if small.hurdle != large.hurdle:
        raise InputError("The models are not nested: only one has a hurdle. Compare their AIC.")
    if not small.held and small.distribution.power != large.distribution.power:
        raise InputError("The models are not nested: only one has a linear variance. Compare their AIC.")
    extra = [name for name in parameter_names(small.levels) if name not in parameter_names(large.levels)]
    parts = {
        "own_dispersion": small.own and not large.own,
        "inflation": small.zero and not large.zero,
        "dispersion": small.dispersion and not large.dispersion and np.ptp(np.c_[small.dispersion[:2]], axis=0).any(),
        "a free tau": large.held and not small.held,
    }
    if extra := [*extra, *(name for name, lacking in parts.items() if lacking)]:
        raise InputError(f"The models are not nested: only the smaller one has {listing(extra)}.")


def check_designs(small: CountArrays, large: CountArrays) -> None:
    """For the same rows: nested means that the larger model's terms can give the smaller's, whatever their names."""
    for j, name in enumerate(large.responses):
        k = small.responses.index(name)
        seen = large.observed[:, j] & (large.counts[:, j] > 0 if large.hurdle else True)
        wanted = np.column_stack([small.designs[k], offset_gap(large.offsets[:, j], small.offsets[:, k])])
        _require_span(large.designs[j][seen], wanted[seen], f"{name} cannot give the smaller one's terms and offset")
    if large.dispersion and not small.held:
        constant = Side(np.ones((len(large.counts), 1)), np.zeros(len(large.counts)), ())
        _require_side(large.dispersion, small.dispersion or constant, "log_tau cannot give the smaller one's τ")
    if large.zero and small.zero:
        _require_side(large.zero, small.zero, "zero cannot give the smaller one's")


def _require_side(large: Side, small: Side, failure: str) -> None:
    _require_span(large.matrix, np.column_stack([small.matrix, offset_gap(large.offset, small.offset)]), failure)


def _require_span(design: Array, wanted: Array, failure: str) -> None:
    if not in_span(design, wanted).all():
        raise InputError(f"The models are not nested: the larger one's terms for {failure}.")


def boundary(small: CountArrays, large: CountArrays) -> Boundary:
    """How many of the larger model's parameters the smaller one puts on their boundary."""
    frees_tau = small.held and not large.held
    adds_zero = bool(large.zero and not small.zero)
    count = frees_tau + adds_zero + sum(len(level.names) for level in large.levels)
    count -= sum(len(level.names) for level in small.levels)
    if large.own and not small.own:
        count += len(large.responses)
        if count == len(large.responses) + frees_tau:
            return Boundary(count, _own_weights(replace(large, dispersion=None, levels=()), small.held, count))
    sides = [large.dispersion if frees_tau else None, large.zero if adds_zero else None]
    if any(side and len(side.columns) > 1 for side in sides):
        note = Note(
            "The slopes of a τ or an inflation of 0 are not identified, so the chi-square mixture is approximate;",
            "approximate_mixture",
            advice="``mle.bootstrap`` gives another test.",
        )
        return Boundary(count, notes=(note,))
    return Boundary(count)


def _own_weights(large: CountArrays, held: bool, count: int) -> tuple[float, ...]:
    """The chances that 0, 1, … of the new τ's come out positive, where all are truly 0 (Self and Liang 1987).

    The estimates are then a normal vector projected onto the positive orthant, in the metric of their information.
    """
    from scipy.optimize import nnls  # these two are slow to import
    from scipy.stats import qmc

    at = large.at
    problem = CountProblem(large)
    plain = PlainProblem(large.plain())
    null = plain.report(plain.likelihood.point(plain.poisson, 0.0)) if held else plain.maximum()[0]
    x = problem.coordinates(np.concatenate([null[:-1], np.zeros(len(large.responses)), null[-1:]]))
    # Just off the boundary, the score for a root is a multiple of the score for its τ.
    x[at.own.start :] = np.maximum(x[at.own.start :], 1e-4)
    information = problem.integral(x, 1, "outer").outer
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    tested = slice(at.own.start, at.own.start + count)
    spread = np.linalg.pinv(information / np.outer(scale, scale), hermitian=True)[tested, tested]
    values, vectors = np.linalg.eigh(spread)
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-12 * values.max()))).T
    normals = special.ndtri(qmc.Sobol(count, seed=0).random(2**12))
    positive = [np.count_nonzero(nnls(whiten, draw, maxiter=50 * count)[0]) for draw in normals]
    return tuple(np.bincount(positive, minlength=count + 1) / len(normals))

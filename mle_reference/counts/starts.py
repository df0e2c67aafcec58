"""Where the search of a count model starts: at the maxima of plain models, which have the same mean and variance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.counts.arrays import CountArrays
from mle_reference.counts.plain.problem import PlainProblem
from mle_reference.numerics.optimise import Evaluation, maximise
from mle_reference.regression.problem import Problem, Start
from mle_reference.responses.predictors import Predictor


def with_own_factors(arrays: CountArrays, plain: PlainProblem, problem: Problem) -> Iterator[Start]:
    """Between the two models that this one contains, and then at each: the separate fits, and one shared factor."""
    singles = [PlainProblem(arrays.only(j)).maximum() for j in range(len(arrays.responses))]
    coefficients = np.concatenate([own[:-1] for own, _ in singles])
    separate_taus = np.array([own[-1] for own, _ in singles])
    tau = 0.0 if arrays.held else np.median(separate_taus) / 4
    halfway = np.concatenate([coefficients, (separate_taus - tau).clip(separate_taus / 4) / (1 + tau), [tau]])
    if arrays.levels or arrays.dispersion:
        halfway[arrays.at.own] += 0.05 / np.average(arrays.counts, axis=0, weights=arrays.weights)
        yield Start(_at_plain(arrays, halfway, problem))
        return
    yield Start(problem.coordinates(halfway))
    yield Start(
        problem.coordinates(np.concatenate([coefficients, separate_taus, [0.0]])), sum(value for _, value in singles)
    )
    if not arrays.held:
        shared, value = plain.maximum()
        yield Start(problem.coordinates(np.concatenate([shared[:-1], 0 * separate_taus, shared[-1:]])), value)


def from_plain(arrays: CountArrays, plain: PlainProblem, problem: Problem) -> Iterator[Start]:
    """Start once with most zeros put down to any model of the zeros, and once with almost no inflation."""
    logit = problem.predictors[-1]
    is_zero = arrays.counts[:, 0] == 0
    weights = problem.collapsed.frequencies
    zeros = is_zero[problem.collapsed.rows]
    if arrays.held and not (arrays.zero or arrays.levels) and plain.vanishing is None:
        yield Start(plain.poisson)  # the maximum itself, as both problems standardise the designs alike
    if arrays.zero:
        thinned = replace(arrays.plain(), weights=arrays.weights * np.where(is_zero, 0.2, 1.0))
        x = _at_plain(arrays, PlainProblem(thinned).maximum()[0], problem)
        x[logit.at] = _logistic(logit, zeros * (1.0 if arrays.hurdle else 0.5), weights)
        yield Start(x)
    params, value = plain.maximum()
    x = _at_plain(arrays, params, problem)
    if arrays.zero:
        x[logit.at] = _logistic(logit, 1.0 * zeros, weights) if arrays.hurdle else logit.nearest(-3.0 - logit.offset)
    nested = not arrays.hurdle and replace(arrays, dispersion=None, zero=None, levels=()).is_plain
    yield Start(x, value if nested else -np.inf)


def _at_plain(arrays: CountArrays, plain: Array, problem: Problem) -> Array:
    """The plain model's coefficients and τ, a little off its boundary. Random effects get their share of that τ."""
    at = arrays.at
    params = np.zeros(arrays.at.zero.stop)
    tau = plain[-1]
    sd = 0.0
    if arrays.levels:
        sources = problem.dimension if arrays.held else problem.dimension + 1
        variance = np.clip(np.log1p(tau), 0.01, 2.0) / sources
        tau, sd = min(tau, np.expm1(variance)), np.sqrt(variance)
    typical = np.average(arrays.counts.sum(axis=1), weights=arrays.weights)
    tau = max(tau, 0.05 / typical) * typical ** (2 - arrays.distribution.power)
    params[: at.own.stop], params[at.tau] = plain[:-1], tau
    x = np.concatenate([predictor.coordinates(params) for predictor in problem.predictors])
    if arrays.dispersion:
        log_tau = problem.predictors[-2 if arrays.zero else -1]
        x[at.tau] = log_tau.nearest(np.log(tau) - log_tau.offset)
    return problem.factors.with_factor(x, sd * np.eye(problem.dimension))


def _logistic(logit: Predictor, target: Array, w: Array) -> Array:
    """The regression of some shares on the logit's columns, with a slight ridge to keep it finite."""
    columns, origin = logit.columns, logit.nearest(-logit.offset)
    offset = logit.offset + origin @ columns

    def evaluate(b: Array) -> Evaluation:
        t = b @ columns + offset
        nu = special.expit(t)
        value = w @ (target * t + special.log_expit(-t)) - b @ b / 20
        hessian = -columns * (w * nu * (1 - nu)) @ columns.T - np.eye(len(b)) / 10
        return Evaluation(float(value), columns @ (w * (target - nu)) - b / 10, hessian)

    return origin + maximise(evaluate, np.zeros(len(columns)), tol=0.1).x

"""A posterior's summaries, against NumPy, ArviZ and the graph.

The derived quantities and `loo` are asked of a copy that has only a few of the draws, so they cost little.
"""

import copy
from dataclasses import replace
from typing import Any

import arviz as az
import numpy as np
from scipy import special

from bayes_models.checking.checked import POSTERIOR, CheckedPosterior
from bayes_models.checking.effects import Averages
from bayes_models.checking.intraclass import compare_icc
from bayes_models.checking.parameters import compare_ratios
from bayes_models.checking.printed import compare_summary, compare_two_methods
from bayes_models.checking.record import Record
from bayes_models.checking.views import View
from bayes_models.graphs.base import IncomparableError, some
from bayes_models.posterior.result import Posterior
from bayes_models.search.mode import Mode
from bayes_models.stack import smoothed_weights, without_numba
from mle_reference.arrays import Array
from mle_reference.contract.spec import Pointwise

DRAWS, UNITS = 31, 12  # an odd number of draws has one median


def compare_posterior(
    view: View, averages: Averages, posterior: Posterior, mode: Mode, record: Record, rng: np.random.Generator
) -> None:
    _compare_table(posterior, record, rng)
    compare_summary(posterior, record, POSTERIOR)
    count = len(posterior.record.with_latent.pooled)
    if count < DRAWS or not posterior.draws.std().all():
        return
    few = _thinned(posterior, some(count, DRAWS, rng))
    names = [*view.graph.names, *(name for name in view.graph.optional_priors() if name in few.draws)]
    checked = CheckedPosterior(few, view, record, names, few.draws[names].to_numpy())
    compare_ratios(checked)
    compare_icc(checked)
    compare_two_methods(checked)
    averages.compare(checked)
    draws = few.record.named()
    for level in (level for level in view.spec.levels if f"effect[{level.name}]" in draws):
        at = some(len(level.labels), UNITS, rng)
        table = few.random_effects(level.name)
        values = draws[f"effect[{level.name}]"]
        checked.compare(POSTERIOR, f"random_effects({level.name!r})", table.iloc[at], values[:, at])
    for name in (name for name in draws if name.startswith("true[")):
        at = some(len(view.spec.data), UNITS, rng)
        covariate = name.removeprefix("true[").removesuffix("]")
        table = few.true_values(covariate)
        checked.compare(POSTERIOR, f"true_values({covariate!r})", table.iloc[at], draws[name][:, at])
    with record.attempt("loo()"):
        _compare_loo(view, few, record, some(len(view.spec.data), UNITS, rng))
    if "cluster" in view.spec.units and view.spec.survey is None and np.isfinite(mode.loglike) and mode.converged:
        by_cluster = view.spec.pointwise("cluster")
        what = "The clusters' total log-likelihood for loo()"
        total = by_cluster.weights @ by_cluster.function(mode.params, {})
        record.compare(POSTERIOR, what, total, mode.loglike, max(5.0, 1e-3 * abs(mode.loglike)))


def _compare_table(posterior: Posterior, record: Record, rng: np.random.Generator) -> None:
    draws, table = posterior.draws, posterior.table()
    chains, length = posterior.record.shape
    ours = {"mean": draws.mean(), "sd": draws.std(), "median": draws.median()}
    ours |= {"lower": draws.quantile(0.025), "upper": draws.quantile(0.975)}
    unit = np.fmax(draws.std().to_numpy(), 1e-12 * draws.abs().max().to_numpy()) / 10 if len(draws) > 1 else np.inf
    for name, own in ours.items():
        record.compare(POSTERIOR, f"The posterior's {name} of a parameter", table[name], own, unit)
    record.compare(
        POSTERIOR, "An end in table(level=0.8)", posterior.table(level=0.8)["upper"], draws.quantile(0.9), unit
    )
    name = draws.columns[rng.integers(draws.shape[1])]
    own = np.ascontiguousarray(draws[name].to_numpy().reshape(chains, length))
    if length < 20 or not (sd := own.std()):
        return
    own = (own - own.mean()) / sd  # to the last bit, since R-hat folds the draws and the middle two then tie
    with without_numba():
        ours = {"ess_bulk": az.ess(own), "ess_tail": az.ess(own, method="tail", prob=(0.05, 0.95))}
        ours["mcse_mean"] = sd / own.std(ddof=1) * az.mcse(own, method="mean")
        if chains > 1:
            ours["r_hat"] = az.rhat(own)
    for what, value in ours.items():
        unit = float(value) * (0.01 if what == "r_hat" else 2)
        record.compare(POSTERIOR, f"The {what} of {name}", table.loc[name, what], float(value), unit)


def _thinned(posterior: Posterior, chosen: Array) -> Posterior:
    """As one chain, with the checks of all the chains."""

    def taken(values: Array) -> Array:
        return values[np.unravel_index(chosen, values.shape[:2])][None]

    whole = posterior.record.with_latent
    latent = {name: replace(each, values=taken(each.values)) for name, each in whole.latent.items()}
    statistics = {name: taken(values) for name, values in whole.statistics.items()}
    few = replace(whole, values=taken(whole.values), latent=latent, statistics=statistics)
    vars(few)["diagnostics"] = posterior.record.diagnostics
    return replace(posterior, record=few)


def _compare_loo(view: View, posterior: Posterior, record: Record, rows: Array) -> None:
    """Some rows are scored by the graph, and left out by Pareto-smoothed importance sampling."""
    spec, draws = view.spec, posterior.record.named()
    if any(f"effect[{level.name}]" not in draws for level in spec.levels):
        raise IncomparableError("the effects of weighted clusters are not drawn")
    whole, model = spec.pointwise("row"), copy.copy(posterior.model)
    narrowed: Any = copy.copy(spec)
    narrowed.pointwise = lambda unit: Pointwise(
        lambda *draw: whole.function(*draw)[rows], whole.weights[rows], whole.index[rows]
    )
    model.spec = narrowed
    theirs, shifts = replace(posterior, model=model).loo(), np.zeros((DRAWS, len(rows)))
    for level in spec.levels:
        shifts += np.sum(draws[f"effect[{level.name}]"][:, level.codes[rows]] * level.z[rows], axis=-1)
    logp = view.row_log_likelihoods(posterior.priors, rows, draws, shifts).T
    if not np.isfinite(logp).all():
        return  # `loo` leaves out a draw that makes a row impossible
    log_weights, k = smoothed_weights(-logp)
    each = special.logsumexp(log_weights + logp, axis=1)
    weights = spec.row_weights[rows]
    fitted, mean = np.log(np.exp(logp).mean(axis=1)), np.average(each, weights=weights)
    record.compare(POSTERIOR, "A row's elpd in loo()", theirs.pointwise["elpd"], each, 0.1 + np.abs(each) / 100)
    unit = np.where(np.ptp(logp, axis=1) > 0.1, 5, np.inf)  # nearly equal weights have no tail to fit
    record.compare(POSTERIOR, "A row's Pareto k in loo()", theirs.pointwise["pareto_k"], k, unit)
    totals = {"elpd": weights @ each, "p_loo": weights @ (fitted - each), "se": np.sqrt(weights @ (each - mean) ** 2)}
    unit = weights @ (0.02 + np.abs(each) / 100)
    for name, value in totals.items():
        record.compare(POSTERIOR, f"The {name} of loo() for some rows", getattr(theirs, name), value, unit)

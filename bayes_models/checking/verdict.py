"""The cross-check: does the posterior mode equal the estimate, and can the Wald intervals be trusted?"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.checking.findings import interval_findings
from bayes_models.checking.result import CrossCheck
from bayes_models.graphs.base import Graph, graph_of
from bayes_models.sampling.nuts import Settings
from bayes_models.sampling.progress import stage
from bayes_models.sampling.run import TUNE, draw, require_room
from bayes_models.search.mode import Mode
from mle_reference.arrays import Array, Seed, generator, quiet, whole_number
from mle_reference.contract.model import Model
from mle_reference.errors import FitWarning, InputError, flag, listing, warn_of
from mle_reference.results.fit import Fit

MOST_GAP = 0.01  # in standard errors


@dataclass(frozen=True)
class _Claim:
    """The numbers under check: the fit's own, or a user's with half a unit of their last decimal as slack."""

    values: Array
    slack: Array
    given: Array  # which parameters are checked
    loglike: float
    outside: bool = False


@quiet
def crosscheck(
    model: Model,
    fit: Fit | None = None,
    *,
    estimates: Mapping[str, float] | None = None,
    decimals: int | Mapping[str, int] | None = None,
    draws: int = 1000,
    priors: Any = None,
    seed: Seed = None,
    chains: int = 4,
    progress: bool = True,
) -> CrossCheck:
    """Fit both ways and compare. The verdict is "agree", "disagree" or "inconclusive", and comes with its reason.

    ``fit`` is the fit to check, by default ``model.fit()``. ``estimates`` checks numbers from a paper or another
    program in its place, by name, and ``decimals`` says to how many places they were rounded. ``draws=0`` leaves out
    the posterior, and so asks only whether the mode equals the estimate.
    """
    # Whatever would stop the sampler stops the check now, and not after the searches.
    graph = graph_of(model)
    graph.priors(priors)
    generator(seed)
    progress = flag("progress", progress)
    draws, chains = whole_number("draws", draws, 0), whole_number("chains", chains)
    if draws:
        require_room(graph, Settings(draws, TUNE, chains, 0.8))
    if fit is None:
        with stage("Fitting by the reference engine", progress):
            fit = model.fit()
    _require_own(model, fit)
    claim = _claim(model, fit, estimates, decimals)
    graph = graph_of(model, fit.options)
    with stage("Searching for the graph's mode (the first run ever also compiles a kernel)", progress):
        mode = graph.find_mode()
    gaps = _gaps(fit, mode, claim)
    verdict, reason = _judge(graph, fit, mode, claim, gaps)
    table = pd.DataFrame({"estimate": fit.params, "se": fit.bse, "mode": mode.params, "gap": gaps})
    if claim.outside:
        table.insert(0, "given", np.where(claim.given, claim.values, np.nan))
    table[["wald_lower", "wald_upper"]] = fit.conf_int().to_numpy()
    notes = [*fit.notes, *mode.notes, *graph.remarks(fit)]
    if claim.outside and not claim.given.all():
        notes.append(f"No estimate was given for {listing(table.index[~claim.given])}, so the fit's own stood in.")
    posterior = draw(model, draws, chains, None, priors, seed, progress) if draws else None
    if posterior is not None:
        warn_of(posterior.notes)
        columns = {"mean": "mean", "sd": "sd", "lower": "posterior_lower", "upper": "posterior_upper"}
        table = table.join(posterior.table().rename(columns=columns)[[*columns.values(), "ess_bulk", "r_hat"]])
        notes += [*posterior.notes, *(interval_findings(fit, posterior) if posterior.converged else ())]
        if verdict == "agree" and not posterior.converged:
            verdict = "inconclusive"
            reason = f"The mode equals the estimate, but the chains failed, with {listing(posterior.record.faults)}."
    shortfall = mode.loglike - claim.loglike
    kept = tuple(dict.fromkeys(map(str.__str__, notes)))
    largest = float(np.nanmax(gaps)) if not np.isnan(gaps).all() else np.nan
    table = table.rename_axis("parameter")
    return CrossCheck(verdict, reason, largest, shortfall, mode.loglike, table, kept, fit, posterior)


def _require_own(model: Model, fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise InputError(
            f"fit must be the result of model.fit(), not a {type(fit).__name__}. For numbers use estimates=."
        )
    other = fit.model
    if other is not model and not (
        type(other) is type(model)
        and (other.param_names, other.options) == (model.param_names, model.options)
        and other.data.reset_index(drop=True).astype(str).equals(model.data.reset_index(drop=True).astype(str))
    ):
        raise InputError("That fit belongs to another model or to other data. Pass fit.model as the model.")


def _claim(model: Model, fit: Fit, estimates: Any, decimals: Any) -> _Claim:
    names, own = model.param_names, fit.params.to_numpy()
    if estimates is None:
        if decimals is not None:
            raise InputError("decimals= says how estimates= were rounded, so it needs them.")
        return _Claim(own, np.zeros(len(own)), np.ones(len(own), bool), fit.llf)
    if not isinstance(estimates, Mapping | pd.Series) or not len(estimates):
        raise InputError(f"estimates= must give numbers by name, such as {{{names[0]!r}: 1.5}}.")
    values = model.spec.vector(estimates, own)
    places = (
        decimals
        if isinstance(decimals, Mapping)
        else dict.fromkeys(estimates.keys() if decimals is not None else (), decimals)
    )
    model.spec.vector(dict.fromkeys(places, 0.0), own)
    slack = np.array([0.5 * 10.0 ** -whole_number("decimals", places[n], 0) if n in places else 0.0 for n in names])
    loglike = np.nan
    if np.isfinite(fit.llf):
        rule = {k: fit.options[k] for k in ("nodes", "adaptive")} if fit.options.get("adaptive") is False else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            loglike = model.loglike(values, **rule)  # type: ignore[attr-defined]
    return _Claim(values, slack, np.array([name in estimates for name in names]), loglike, True)


def _gaps(fit: Fit, mode: Mode, claim: _Claim) -> Array:
    """In standard errors. On a boundary, where there is none, the unit is how far one takes the graph's parameter."""
    errors, gap = fit.bse.to_numpy(), np.maximum(np.abs(claim.values - mode.params) - claim.slack, 0)
    spread = np.full(len(errors), np.nan) if mode.spread is None else mode.spread
    usable = np.isfinite(errors) & ~(errors < 1e-6 * spread)
    gaps = np.where(gap == 0, 0, gap / np.where(usable, errors, spread))
    # A correlation with an effect that does not vary has no value to compare.
    kinds = np.array([parameter.kind for parameter in fit.spec.parameters])
    undefined = (kinds == "correlation") & fit.estimate.marked("boundary") & (fit.params.to_numpy() == 0)
    return np.where(claim.given & ~undefined & ~fit.estimate.marked("unbounded"), gaps, np.nan)


def _judge(graph: Graph, fit: Fit, mode: Mode, claim: _Claim, gaps: Array) -> tuple[str, str]:
    if unbounded := [name for name, status in fit.status.items() if status == "unbounded"]:
        return "inconclusive", f"No finite estimate exists for {listing(unbounded)}, so there is no mode to compare."
    if not fit.converged:
        return "inconclusive", "The reference engine's search did not converge, so there is no estimate to compare."
    if not mode.converged:
        return "inconclusive", "The search for the graph's mode did not converge, so there is no mode to compare."
    lost = fit.bse.isna().to_numpy() & ~fit.estimate.marked("boundary") & (fit.options.get("cov") != "opg")
    if lost.any() or np.isnan(gaps).all():
        which = listing(fit.params.index[lost if lost.any() else claim.given])
        return "inconclusive", f"These data do not identify {which}, so there is no one mode to compare."
    worst, shortfall = int(np.nanargmax(gaps)), mode.loglike - claim.loglike
    subject = "the given estimates" if claim.outside else "the estimate"
    # Rounded numbers fall short by their rounding alone, so those are judged by their gaps.
    level = not abs(shortfall) > max(0.005, 1e-6 * abs(mode.loglike)) or claim.slack.any()
    if claim.outside and np.isinf(shortfall):
        about = " They are impossible under the model: their likelihood is zero."
    elif claim.outside:
        about = f" They fall short of the maximum log-likelihood by {max(shortfall, 0):,.3f}."
    else:
        about = f" The log-likelihoods differ by {abs(shortfall):{'.1e' if abs(shortfall) < 1e-3 else ',.4f'}}."
    about = "" if np.isnan(shortfall) else about
    if gaps[worst] <= MOST_GAP and level:
        beyond = " beyond their rounding" if claim.slack.any() else ""
        largest = f"the largest gap{beyond} is {gaps[worst]:.2g} standard errors"
        return "agree", f"The posterior mode equals {subject}: {largest}.{about}"
    reason = (
        f"The posterior mode differs from {subject}. The largest gap is {gaps[worst]:,.3g} standard errors "
        f"(the limit is {MOST_GAP}), for {fit.params.index[worst]}: {claim.values[worst]:.6g} against a mode of "
        f"{mode.params[worst]:.6g}."
    )
    if claim.outside:
        cause = (
            ""
            if claim.slack.any() or gaps[worst] > 1
            else "If they were rounded, say to how many places with decimals=."
        )
    else:
        cause = graph.approximation(fit) or "One of the two engines is wrong here, so report neither."
    return "disagree", f"{reason}{about} {cause}".strip()

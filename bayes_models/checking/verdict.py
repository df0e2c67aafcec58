"""The cross-check: do the two engines give the same results, and does the posterior bear the intervals out?"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.checking.claim import Claim, claims
from bayes_models.checking.densities import built_graph, sampled_density
from bayes_models.checking.design.compare import compare_design
from bayes_models.checking.draws import compare_posterior
from bayes_models.checking.effects import Averages
from bayes_models.checking.findings import interval_findings
from bayes_models.checking.part import Part, Record, table_of
from bayes_models.checking.reported import compare_reported
from bayes_models.checking.result import CrossCheck
from bayes_models.checking.views import view_of
from bayes_models.graphs.base import Graph, IncomparableError, graph_of
from bayes_models.sampling.nuts import Settings
from bayes_models.sampling.run import TUNE, draw, require_room
from bayes_models.search.mode import Mode, highest
from bayes_models.stack import double_precision, untraced
from mle_reference.arrays import Array, Seed, generator, quiet, whole_number
from mle_reference.contract.model import Model
from mle_reference.errors import InputError, Message, Note, flag, listing, muted, repeated, warn_of
from mle_reference.progress import stage, watched
from mle_reference.results.fit import Fit

MOST_GAP = 0.01  # in standard errors
# The parts, in their order, with why each may have nothing to compare.
PARTS = {
    "design": "",
    "estimates": "",
    "log-likelihood": "",
    "standard errors": "",
    "intervals": "the fit has none",
    "tests": "the fit has none",
    "predictions": "the model predicts nothing",
    "effects": "the model has no continuous covariate or factor",
    "means": "the model has no continuous covariate or factor",
    "random effects": "the fit reports none",
    "built graph": "",
    "sampled density": "nothing was sampled",
    "posterior summaries": "nothing was sampled",
}
_EXACT = {"design", "built graph", "sampled density"}  # no quadrature can blur these
_SOURCES = {"estimates", "standard errors"}  # a gap in these passes on to every derived number, and may grow
_UNSETTLED = "The engines differ slightly, but a quadrature ran out of nodes before it settled, which can explain that."
_ONE_IS_WRONG = "One of the two engines is wrong here, so report neither."


@quiet
@double_precision()
def crosscheck(
    model: Model,
    fit: Fit | None = None,
    *,
    estimates: Mapping[str, float] | None = None,
    standard_errors: Mapping[str, float] | None = None,
    decimals: int | Mapping[str, int] | None = None,
    draws: int = 1000,
    priors: Any = None,
    seed: Seed = None,
    chains: int = 4,
    progress: bool = True,
) -> CrossCheck:
    """Fit both ways, and compare the design, estimates, intervals, tests, predictions, effects, means and posterior.

    Each is compared for a seeded handful of rows and terms. The engines share the table as it was read, the parser of
    the formula, the options, the names of the parameters, the columns of splines, and the coding of
    the changed rows behind an effect or a mean.

    The check does not compare results that need another fit (likelihood-ratio and score tests, profile intervals,
    comparisons of models, the naive fit, the bootstrap, influence, sensitivity, pooled fits), residuals, descriptive
    tables, a paper's own analysis, QIC, working correlations, York's MSWD, or plots. Nor does it compare a median's
    standard error and interval, the exact ends for a new response, a conditional mean or two counts' correlation, the
    allowance in a population's average for its variances' degrees of freedom, or a posterior's hypotheses, predictive
    draws and sensitivity to priors.

    Parameters
    ----------
    model : Model
        Such as ``mle.OrdinalMixed(...)``.
    fit : Fit, optional
        The fit to check, by default ``model.fit()``.
    estimates, standard_errors : dict, optional
        Numbers by name from a paper or another program, to check in place of the fit's.
    decimals : int or dict, optional
        To how many places those were rounded.
    draws : int
        For each chain. With 0 there is no posterior.
    priors : dict, optional
        For the posterior, as in `sample`. The mode is always that of flat priors.
    seed : int or Generator, optional
        For the sampler. The rows and clusters that are compared do not depend on it.
    chains : int
        The number of chains.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    CrossCheck
        Its ``verdict`` is "agree", "disagree" or "inconclusive", and its ``parts`` say what was compared.

    Examples
    --------
    >>> import bayes_models as bm, mle_reference as mle
    >>> model = mle.OrdinalMixed("rating ~ warm + (1 | judge)", mle.datasets.load("wine"))
    >>> check = bm.crosscheck(model, draws=0, progress=False)
    >>> check.verdict, check.parts.loc["standard errors", "result"]
    ('agree', 'agree')
    """
    # Whatever would stop the sampler stops the check now, and not after the searches.
    graph = graph_of(model)
    chosen = graph.priors(priors)
    generator(seed)
    progress = flag("progress", progress)
    draws, chains = whole_number("draws", draws, 0), whole_number("chains", chains)
    if draws:
        require_room(graph, Settings(draws, TUNE, chains, 0.8))
    if fit is None:
        with stage("Fitting by the reference engine", progress):
            fit = model.fit()
    _require_own(model, fit)
    claim, claimed_errors = claims(fit, estimates, standard_errors, decimals)
    rule = graph.shared_rule(fit)
    graph, rng = graph_of(model, {**fit.options, **rule}), np.random.default_rng(0)

    with stage("Searching for the graph's mode (the first run ever also compiles a kernel)", progress), untraced():
        mode = graph.find_mode()
        if mode.converged and fit.converged and fit.llf > mode.loglike + 0.005:
            mode = highest(mode, fit.estimate.values)
        gaps = _gaps(fit, mode, claim)
        shortfall = mode.loglike - _loglike(fit, claim, rule)
        obstacle = _obstacle(fit, mode, claim, gaps)
        table = _table(fit, mode, gaps, claim, claimed_errors)
        view = view_of(graph)
        record = Record()
        skipped = "there is no mode to compare" * bool(obstacle)
        with muted():  # the user did not ask for these tables
            compare_design(view, record, rng)
            averages = Averages(view, fit, rng)
            if not obstacle:
                record.made["estimates"].append(_estimates(fit, mode, claim, gaps))
                record.made["log-likelihood"].append(_level(mode, claim, shortfall))
                try:
                    table["graph_se"] = compare_reported(view, averages, fit, mode, claimed_errors, record, rng)
                except IncomparableError as error:
                    skipped = str(error)
        record.made["built graph"].append(built_graph(graph, chosen, mode, rng))

    notes = [*fit.notes, *mode.notes, *graph.remarks(fit), *_left_out(fit, claim, claimed_errors)]
    posterior = None
    if draws:
        sampling = draw(model, draws, chains, None, priors, seed, progress)
        warn_of((posterior := sampling.posterior).notes)
        with watched("Checking the posterior", progress), untraced(), muted():
            record.made["sampled density"].append(sampled_density(sampling, rng))
            compare_posterior(view, averages, posterior, mode, record, rng)
        columns = {"mean": "mean", "sd": "sd", "lower": "posterior_lower", "upper": "posterior_upper"}
        table = table.join(posterior.table().rename(columns=columns)[[*columns.values(), "ess_bulk", "r_hat"]])
        notes += posterior.notes
        # A wrong density or a wrong standard error would pass for a finding about the data.
        doubted = [
            "sampled density",
            "posterior summaries",
            "intervals",
            *["standard errors"] * (standard_errors is None),
        ]
        wrong = any(record.part(name, "none").disagrees for name in doubted)
        if posterior.converged and not wrong:
            notes += interval_findings(fit, posterior)
        if not obstacle and not posterior.converged:
            obstacle = f"The mode equals the estimate, but the chains failed, with {listing(posterior.record.faults)}."

    parts = {name: record.part(name, why if "sampled" in why else skipped or why) for name, why in PARTS.items()}
    if record.left_out:
        notes.append(Note(f"The check leaves out {listing(dict.fromkeys(record.left_out), 20)}.", "not_compared"))
    if _blurred(parts, [*fit.notes, *mode.notes]):
        verdict, reason = "inconclusive", _UNSETTLED
    elif any(part.disagrees for part in parts.values()):
        verdict = "disagree"
        reason = _disagreement(graph, fit, parts, claim, claimed_errors, shortfall)
    else:
        verdict, reason = ("inconclusive", obstacle) if obstacle else ("agree", _agreement(parts, claim, shortfall))
    kept = tuple(dict.fromkeys(repeated(notes)))
    largest = float(np.nanmax(gaps)) if not np.isnan(gaps).all() else np.nan
    return CrossCheck(verdict, reason, largest, shortfall, mode.loglike, table, kept, fit, posterior, table_of(parts))


def _blurred(parts: Mapping[str, Part], notes: Sequence[Note]) -> bool:
    """Whether there are gaps, but only such small ones as a quadrature that ran out of nodes can make."""
    gaps = {name: part.gap / part.limit for name, part in parts.items() if part.disagrees}
    sources = _SOURCES & set(gaps) or gaps
    small = bool(gaps) and all(gaps[name] < 5 for name in sources) and not _EXACT & set(gaps)
    return small and any(note.code == "quadrature_unsettled" for note in repeated(notes))


def _require_own(model: Model, fit: object) -> None:
    if not isinstance(fit, Fit):
        raise InputError(
            f"fit must be the result of ``model.fit()``, not a {type(fit).__name__}. For numbers use ``estimates=``."
        )
    other = fit.model
    if other is not model and not (
        type(other) is type(model)
        and (other.param_names, other.options) == (model.param_names, model.options)
        and other.data.reset_index(drop=True).astype(str).equals(model.data.reset_index(drop=True).astype(str))
    ):
        raise InputError("That fit belongs to another model or to other data. Pass fit.model as the model.")


def _loglike(fit: Fit, claim: Claim, rule: Mapping[str, Any]) -> float:
    """Of the numbers under check, by the reference engine."""
    if not claim.outside or not np.isfinite(fit.llf):
        return fit.llf
    with muted():
        return fit.model.loglike(claim.values, **rule)  # type: ignore[attr-defined]


def _gaps(fit: Fit, mode: Mode, claim: Claim) -> Array:
    """In standard errors. On a boundary, where there is none, the unit is how far one takes the graph's parameter."""
    errors = fit.bse.to_numpy()
    gap = np.maximum(np.abs(claim.values - mode.params) - claim.slack, 0)
    usable = np.isfinite(errors) & ~(errors < 1e-2 * mode.spread)  # a singular sandwich is no unit to measure by
    gaps = np.where(gap == 0, 0, gap / np.where(usable, errors, mode.spread))
    # A correlation with an effect that does not vary has no value to compare.
    kinds = np.array([parameter.kind for parameter in fit.spec.parameters])
    undefined = (kinds == "correlation") & fit.estimate.marked("boundary") & (fit.params.to_numpy() == 0)
    return np.where(claim.given & ~undefined & ~fit.estimate.marked("unbounded"), gaps, np.nan)


def _obstacle(fit: Fit, mode: Mode, claim: Claim, gaps: Array) -> str:
    """Why there is no estimate or no mode to compare, or nothing if there is."""
    if unbounded := [name for name, status in fit.status.items() if status == "unbounded"]:
        return f"No finite estimate exists for {listing(unbounded)}, so there is no mode to compare."
    if not fit.converged:
        return "The classical fit did not converge, so there is no estimate to compare."
    if not mode.converged:
        return "The search for the graph's mode did not converge, so there is no mode to compare."
    lost = fit.bse.isna().to_numpy() & ~fit.estimate.marked("boundary") & (fit.options.get("cov") != "opg")
    if lost.any() or np.isnan(gaps).all():
        which = listing(fit.params.index[lost if lost.any() else claim.given])
        return f"These data do not identify {which}, so there is no one mode to compare."
    return ""


def _estimates(fit: Fit, mode: Mode, claim: Claim, gaps: Array) -> Part:
    j = int(np.nanargmax(gaps))
    worst = (
        f"The largest gap is {gaps[j]:,.3g} standard errors (the limit is {MOST_GAP}), for {fit.params.index[j]}: "
        f"{claim.values[j]:.6g} against a mode of {mode.params[j]:.6g}."
    )
    return Part(gaps[j], MOST_GAP, worst)


def _level(mode: Mode, claim: Claim, shortfall: float) -> Part:
    if np.isnan(mode.loglike):
        return Part.not_compared("the model has no likelihood")
    if claim.slack.any():
        return Part.not_compared("rounded estimates fall short by their rounding alone")
    return Part(abs(shortfall), max(0.005, 1e-6 * abs(mode.loglike)))


def _table(fit: Fit, mode: Mode, gaps: Array, claim: Claim, errors: Claim) -> pd.DataFrame:
    table = pd.DataFrame({"estimate": fit.params, "se": fit.bse, "mode": mode.params, "gap": gaps})
    for name, own in (("given_se", errors), ("given", claim)):
        if own.outside:
            table.insert(0, name, np.where(own.given, own.values, np.nan))
    table[["lower", "upper"]] = fit.conf_int().to_numpy()
    return table.assign(graph_se=np.nan).rename_axis("parameter")


def _left_out(fit: Fit, claim: Claim, errors: Claim) -> list[Note]:
    names, notes = fit.params.index, []
    for what, own in (("estimate", claim), ("standard error", errors)):
        if not own.given.all():
            notes.append(
                Note(
                    f"No {what} was given for {listing(names[~own.given])}, so the fit's own was used.",
                    "claim_missing",
                    parameters=names[~own.given],
                )
            )
    if errors.outside and (held := errors.given & fit.estimate.marked("boundary")).any():
        notes.append(
            Note(
                f"The given standard error of {listing(names[held])} is not checked: on a boundary there is none.",
                "claim_unchecked",
                parameters=names[held],
            )
        )
    return notes


def _about_level(claim: Claim, shortfall: float) -> str:
    if np.isnan(shortfall):
        return ""
    if claim.outside and np.isinf(shortfall):
        return " They are impossible under the model: their likelihood is zero."
    if claim.outside:
        return f" They fall short of the maximum log-likelihood by {max(shortfall, 0):,.3f}."
    return f" The log-likelihoods differ by {abs(shortfall):{'.1e' if abs(shortfall) < 1e-3 else ',.4f'}}."


def _subject(claim: Claim) -> str:
    return "the given estimates" if claim.outside else "the estimate"


def _agreement(parts: Mapping[str, Part], claim: Claim, shortfall: float) -> str:
    beyond = " beyond their rounding" if claim.slack.any() else ""
    largest = f"the largest gap{beyond} is {parts['estimates'].gap:.2g} standard errors"
    others = [name for name, part in parts.items() if not part.skipped and name not in ("estimates", "log-likelihood")]
    further = f" The {listing(others, len(PARTS))} agree too." if others else ""
    return f"The posterior mode equals {_subject(claim)}: {largest}.{_about_level(claim, shortfall)}{further}"


def _disagreement(
    graph: Graph, fit: Fit, parts: Mapping[str, Part], claim: Claim, errors: Claim, shortfall: float
) -> str:
    """The first part that disagrees is described, since the later ones often follow from it."""
    first, *others = (name for name, part in parts.items() if part.disagrees)
    if first in ("estimates", "log-likelihood"):
        reason = f"The posterior mode differs from {_subject(claim)}. {parts['estimates'].worst}"
        reason = reason + _about_level(claim, shortfall)
        given = claim
        near = parts["estimates"].gap <= 1
    else:
        reason = f"The check of the {first} fails. {parts[first].worst}"
        given, near = errors, parts[first].gap <= 0.5
    if given.outside and first in ("estimates", "log-likelihood", "standard errors"):
        cause = "If they were rounded, say to how many places with ``decimals=``." * bool(
            near and not given.slack.any()
        )
    elif first == "design":
        cause = "Both engines read that array, so report neither."
    elif first in ("built graph", "sampled density", "posterior summaries"):
        cause = "The Bayesian engine is wrong here, so do not report its results."
    else:
        cause = graph.approximation(fit) or _ONE_IS_WRONG
    rest = f"It also fails for the {listing((name for name in others if name != 'log-likelihood'), len(PARTS))}."
    return Message(" ".join(filter(None, [reason, cause, rest if set(others) - {"log-likelihood"} else ""])))

"""The cross-check: do the two engines give the same results, and does the posterior bear the intervals out?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.checking.densities import compare_built, compare_sampled
from bayes_models.checking.design.compare import compare_design
from bayes_models.checking.draws import compare_posterior
from bayes_models.checking.effects import Averages
from bayes_models.checking.estimates import Estimates, claims
from bayes_models.checking.findings import interval_findings
from bayes_models.checking.record import Comparison, Record
from bayes_models.checking.reported import compare_reported
from bayes_models.checking.result import CrossCheck
from bayes_models.checking.views import view_of
from bayes_models.graphs.base import Graph, IncomparableError, graph_of
from bayes_models.posterior.result import Posterior
from bayes_models.sampling.nuts import NutsSettings
from bayes_models.sampling.run import TUNE, draw, require_room
from bayes_models.search.mode import SAME_LOGLIKE, Mode, higher_mode
from bayes_models.stack import double_precision, untraced
from mle_reference.arrays import Seed, generator, quiet, whole_number
from mle_reference.contract.model import Model
from mle_reference.errors import InputError, Message, Note, flag, listing, muted, repeated, warn_of
from mle_reference.progress import stage, watched
from mle_reference.results.fit import Fit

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
_OF_THE_MODE = ("estimates", "log-likelihood")
_SAMPLED = ("sampled density", "posterior summaries")
_EXACT = {"design", "built graph", "sampled density"}  # no quadrature can explain a gap in these
_SOURCES = {"estimates", "standard errors"}  # a gap in these passes on to every derived number, and may grow
_UNSETTLED = "The engines differ slightly, but a quadrature ran out of nodes before it settled, which can explain that."
_ONE_IS_WRONG = "One of the two engines is wrong here, so report neither."
_IF_ROUNDED = "If they were rounded, say to how many places with ``decimals=``."
_POSTERIOR_COLUMNS = ["mean", "sd", "lower", "upper", "ess_bulk", "r_hat"]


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
        require_room(graph, NutsSettings(draws, TUNE, chains, 0.8))
    if fit is None:
        with stage("Fitting by the reference engine", progress):
            fit = model.fit()
    _require_own(model, fit)
    claimed = claims(fit, estimates, standard_errors, decimals)
    rule = graph.shared_rule(fit)
    graph = graph_of(model, {**fit.options, **rule})
    rng = np.random.default_rng(0)
    record = Record()

    with stage("Searching for the graph's mode (the first run ever also compiles a kernel)", progress), untraced():
        found = Estimates(fit, _mode_of(graph, fit), *claimed, rule)
        mode, obstacle = found.mode, found.obstacle()
        table = found.table()
        view = view_of(graph)
        skipped = "there is no mode to compare" if obstacle else ""
        with muted():  # the user did not ask for these tables
            compare_design(view, record, rng)
            averages = Averages(view, fit, rng)
            if not obstacle:
                found.compare(record)
                try:
                    table["graph_se"] = compare_reported(view, averages, fit, mode, found.errors, record, rng)
                except IncomparableError as error:
                    skipped = str(error)
        compare_built(graph, chosen, mode, record, rng)

    notes = [*fit.notes, *mode.notes, *graph.remarks(fit), *found.notes()]
    posterior = None
    if draws:
        sampling = draw(model, draws, chains, None, priors, seed, progress)
        posterior = sampling.posterior
        warn_of(posterior.notes)
        with watched("Checking the posterior", progress), untraced(), muted():
            compare_sampled(sampling, record, rng)
            compare_posterior(view, averages, posterior, mode, record, rng)
        ends = {"lower": "posterior_lower", "upper": "posterior_upper"}
        table = table.join(posterior.table()[_POSTERIOR_COLUMNS].rename(columns=ends))
        notes += [*posterior.notes, *_findings(found, posterior, record)]
        if not obstacle and not posterior.converged:
            obstacle = f"The mode equals the estimate, but the chains failed, with {listing(posterior.record.faults)}."

    parts = {name: record.worst(name, why if name in _SAMPLED else skipped or why) for name, why in PARTS.items()}
    if record.left_out:
        notes.append(Note(f"The check leaves out {listing(dict.fromkeys(record.left_out), 20)}.", "not_compared"))
    verdict, reason = _verdict(graph, found, parts, obstacle)
    kept = tuple(dict.fromkeys(repeated(notes)))
    rows = [(float(each.gap), float(each.limit), each.result) for each in parts.values()]
    by_part = pd.DataFrame(rows, pd.Index(list(parts), name="part"), ["gap", "limit", "result"])
    return CrossCheck(
        verdict, reason, found.max_gap, found.shortfall, mode.loglike, table, kept, fit, posterior, by_part
    )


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


def _mode_of(graph: Graph, fit: Fit) -> Mode:
    """From the graph's neutral start, or from the estimate where that is higher."""
    mode = graph.find_mode()
    if mode.converged and fit.converged and fit.llf > mode.loglike + SAME_LOGLIKE:
        return higher_mode(mode, fit.estimate.values)
    return mode


def _findings(found: Estimates, posterior: Posterior, record: Record) -> list[Note]:
    """There are none beside a wrong density or a wrong standard error, which would pass for a finding."""
    sources = [*_SAMPLED, "intervals"] if found.errors.outside else [*_SAMPLED, "intervals", "standard errors"]
    wrong = any(record.worst(name, "none").disagrees for name in sources)
    return interval_findings(found.fit, posterior) if posterior.converged and not wrong else []


def _verdict(graph: Graph, found: Estimates, parts: Mapping[str, Comparison], obstacle: str) -> tuple[str, str]:
    """With its reason. ``obstacle`` says why the check cannot agree, if it cannot."""
    failed = {name: each.gap / each.limit for name, each in parts.items() if each.disagrees}
    if failed:
        # A quadrature that ran out of nodes can make gaps of a few times the limit.
        small = all(failed[name] < 5 for name in _SOURCES & set(failed) or failed) and not _EXACT & set(failed)
        if small and any(note.code == "quadrature_unsettled" for note in (*found.fit.notes, *found.mode.notes)):
            return "inconclusive", _UNSETTLED
        return "disagree", _disagreement(graph, found, parts)
    if obstacle:
        return "inconclusive", obstacle
    beyond = " beyond their rounding" if found.claim.slack.any() else ""
    largest = f"the largest gap{beyond} is {parts['estimates'].gap:.2g} standard errors"
    others = [name for name, each in parts.items() if not each.skipped and name not in _OF_THE_MODE]
    further = f" The {listing(others, len(PARTS))} agree too." if others else ""
    return "agree", f"The posterior mode equals {found.subject}: {largest}.{found.about_loglike()}{further}"


def _disagreement(graph: Graph, found: Estimates, parts: Mapping[str, Comparison]) -> str:
    """The first part that disagrees is described, since the later ones often follow from it."""
    first, *others = (name for name, each in parts.items() if each.disagrees)
    if first in _OF_THE_MODE:
        reason = f"The posterior mode differs from {found.subject}. {parts['estimates'].worst}{found.about_loglike()}"
        given, near = found.claim, parts["estimates"].gap <= 1
    else:
        reason = f"The check of the {first} fails. {parts[first].worst}"
        given, near = found.errors, parts[first].gap <= 0.5
    if given.outside and first in (*_OF_THE_MODE, "standard errors"):
        cause = _IF_ROUNDED if near and not given.slack.any() else ""
    elif first == "design":
        cause = "Both engines read that array, so report neither."
    elif first in ("built graph", *_SAMPLED):
        cause = "The Bayesian engine is wrong here, so do not report its results."
    else:
        cause = graph.approximation(found.fit) or _ONE_IS_WRONG
    others = [name for name in others if name != "log-likelihood"]
    rest = f"It also fails for the {listing(others, len(PARTS))}." if others else ""
    return Message(" ".join(filter(None, [reason, cause, rest])))

"""Draw from the posterior, check the chains, and run them again while they fail."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_models.graphs.base import Graph, Sampled, graph_of
from bayes_models.graphs.priors import Priors
from bayes_models.posterior.chains import diagnose, faults
from bayes_models.posterior.draws import Draws, Latent, spaced
from bayes_models.posterior.importing import reference_fit
from bayes_models.posterior.result import Posterior
from bayes_models.sampling.nuts import NutsSettings, Run, run_nuts
from bayes_models.sampling.target import Target
from bayes_models.sampling.widening import widening
from bayes_models.stack import double_precision, untraced
from mle_reference.arrays import Array, Seed, generator, quiet, whole_number
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError, Note, flag, listing, repeated, warn_of
from mle_reference.progress import stage, watched
from mle_reference.results.fit import Fit

TUNE = 300
_MANY_EFFECTS = 100  # from which the posterior is nearly a standard normal in many dimensions
MAX_NUMBERS = 100_000_000  # of the parameters, in all draws together; the peak is about five copies
MOST_LATENT = 32_000_000  # values of latent variables that are kept; the peak is two to four copies
_FEWEST_WHOLE = 100  # draws that keep them, however many they are

# The budget for chains that fail their checks.
_MOST_RUNS = 5
_MOST_GROWTH = 9  # the last run's draws, in those of the first
_FEWEST_RETRIED = 400  # draws in all. A shorter run is a trial, which cannot be expected to pass.
_ACCEPTANCES = (0.97, 0.99, 0.999)
_APART = 1.3  # an R-hat of chains in different places, which neither more draws nor tiny steps would bring together


@dataclass(frozen=True)
class Prepared:
    """What a second call for the same model and priors need not build again."""

    key: Any
    graph: Graph
    priors: Priors
    names: tuple[str, ...]
    sampled: Sampled
    target: Target
    fit: Fit | None
    notes: tuple[Note, ...]  # on how the posterior was widened, or that it was not


class Sampling(NamedTuple):
    """A posterior, with what the cross-check needs to know of how it was drawn."""

    posterior: Posterior
    ready: Prepared
    run: Run


_RECENT: dict[str, Prepared] = {}


@quiet
@double_precision()
def sample(
    model: Model,
    draws: int = 1000,
    *,
    chains: int = 4,
    tune: int | None = None,
    priors: Any = None,
    seed: Seed = None,
    progress: bool = True,
    target_accept: float | None = None,
    retry: bool = True,
    widen: bool = True,
) -> Posterior:
    """Sample the posterior by NUTS.

    Parameters
    ----------
    model : Model
        Such as ``mle.OrdinalMixed(...)``.
    draws : int
        The draws kept in each chain.
    chains : int
        The number of chains.
    tune : int, optional
        The iterations in which each chain adapts: 300, or 200 with many random effects.
    priors : dict, optional
        Replacements for default priors, as in `build`. A hyperprior is sampled and reported too.
    seed : int or Generator, optional
        The same seed gives the same draws.
    progress : bool
        Whether to show progress on standard error.
    target_accept : float, optional
        Higher means smaller steps: 0.8, or 0.7 with many random effects and 0.9 with many thresholds.
    retry : bool
        Whether chains that fail their checks run again, with smaller steps or more draws. They run up to five times
        in all, with up to nine times the draws and a target acceptance of up to 0.999. A note says so.
    widen : bool
        Where the fit's default intervals come from a sandwich or a jackknife, the posterior is made as wide as those.
        False takes the likelihood at its word, as `build` does.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import bayes_models as bm, mle_reference as mle
    >>> model = mle.OrdinalMixed("rating ~ warm", mle.datasets.load("wine"))
    >>> bm.sample(model, 500, seed=1, progress=False).draws.shape
    (2000, 5)
    """
    posterior = draw(model, draws, chains, tune, priors, seed, progress, target_accept, retry, widen).posterior
    warn_of(posterior.notes)
    return posterior


def draw(
    model: Model,
    draws: int,
    chains: int,
    tune: int | None,
    priors: Any,
    seed: Seed,
    progress: bool,
    target_accept: float | None = None,
    retry: bool = True,
    widen: bool = True,
) -> Sampling:
    """`sample`, with its doubts left in the notes."""
    progress, retry = flag("progress", progress), flag("retry", retry)
    if target_accept is not None and not (isinstance(target_accept, float) and 0 < target_accept < 1):
        raise InputError(f"target_accept must lie between 0 and 1, such as 0.9, not {target_accept!r}.")
    tune = None if tune is None else whole_number("tune", tune, 20)
    settings = NutsSettings(
        whole_number("draws", draws), tune or TUNE, whole_number("chains", chains), target_accept or 0.8
    )
    if not isinstance(seed, int | np.integer):
        seed = int(generator(seed).integers(2**31))  # so that the result can name a seed that repeats it
    rng = generator(seed)
    with stage("Preparing the graph (the first run ever also compiles a kernel)", progress):
        ready = _prepare(model, priors, settings, flag("widen", widen))
    if ready.target.size - ready.target.whitened >= _MANY_EFFECTS:
        # There is then little to adapt, and the best acceptance is lower.
        settings = replace(settings, tune=tune or 200, target_accept=target_accept or 0.7)
    if any(chosen.joint for chosen in ready.priors.values()):  # each rare category's share has a steep side
        settings = replace(settings, target_accept=target_accept or 0.9)
    notes = [*repeated(model.notes), *ready.sampled.notes, *ready.notes, *ready.target.program.notes]
    run, settings, of_chains = _run_until_sound(ready, settings, retry, rng, progress)
    notes += of_chains
    drawn = run.outputs[0].shape[1]
    whole = min(_whole_draws(ready.graph, settings), drawn)
    with watched("Drawing the latent variables", progress):
        record = _record(ready, run, whole, rng)
    if whole < drawn:
        finding = (
            f"To save memory, the latent variables were kept in {whole * settings.chains:,} evenly spaced draws. "
            "``idata``, and whatever depends on a known cluster's effects or a row's true values, has only those."
        )
        notes.append(Note(finding, "latent_thinned"))
    notes += ready.graph.notes_on(record.params)
    posterior = Posterior(model, ready.fit, ready.priors, tuple(notes), {**asdict(settings), "seed": int(seed)}, record)
    return Sampling(posterior, ready, run)


def _run_until_sound(
    ready: Prepared, settings: NutsSettings, retry: bool, rng: np.random.Generator, progress: bool
) -> tuple[Run, NutsSettings, list[Note]]:
    """The last run, its settings, and notes on any failures."""
    most_draws = min(_MOST_GROWTH, MAX_NUMBERS // _numbers(ready.graph, settings)) * settings.draws
    runs = _MOST_RUNS if retry and settings.draws * settings.chains >= _FEWEST_RETRIED else 1
    failures, notes = list[str](), list[Note]()
    while True:
        run, table = _attempt(ready, settings, rng, progress)
        found = faults(table, run.statistics["diverging"])
        hopeless = table["r_hat"].max() > _APART and failures
        if not found or hopeless or len(failures) + 1 == runs:
            break
        failures.append(listing(found))
        settings = _next_try(settings, table, run.statistics["diverging"], most_draws)
    if failures:
        finding = (
            f"The first run had {'; the next had '.join(failures)}. So the sampler ran again, in the end with "
            f"{settings.draws:,} draws a chain and a target acceptance of {settings.target_accept:g}."
        )
        notes.append(Note(finding, "sampled_again"))
    if found:
        finding = f"The chains failed their checks, with {listing(found)}."
        advice = (
            "Do not report this posterior. Raise ``draws or target_accept <draws=>``, give firmer priors, "
            "or simplify the model."
        )
        notes.append(Doubt(finding, "chains_failed", advice=advice, severity="error"))
    return run, settings, notes


def _record(ready: Prepared, run: Run, whole: int, rng: np.random.Generator) -> Draws:
    """A run's draws of all that has a prior, and those of the latent variables in the ``whole`` ones."""
    graph = ready.graph
    values = np.stack(run.outputs[: len(ready.names)], axis=-1)
    outputs = zip([*ready.names, *ready.sampled.recorded], run.outputs, strict=True)
    kept = {name: draws[:, spaced(values.shape[1], whole)] if draws.ndim == 2 else draws for name, draws in outputs}
    pooled = {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in kept.items()}
    axes = graph.latent_axes()
    latent = {
        name: Latent(draws.reshape(len(values), whole, *draws.shape[1:]), axes[name])
        for name, draws in graph.latent_draws(pooled, rng).items()
    }
    return Draws(ready.names, len(graph.names), values, latent, run.statistics)


def _attempt(
    ready: Prepared, settings: NutsSettings, rng: np.random.Generator, progress: bool
) -> tuple[Run, pd.DataFrame]:
    total = settings.chains * (settings.tune + settings.draws)
    with stage(f"Sampling {settings.chains} chains of {settings.draws:,} draws", progress, total) as report:
        run = run_nuts(ready.target, settings, int(rng.integers(2**63)), report, _whole_draws(ready.graph, settings))
    return run, diagnose(ready.names, run.outputs[: len(ready.names)])


def _next_try(last: NutsSettings, table: pd.DataFrame, diverging: Array, most_draws: int) -> NutsSettings:
    """Smaller steps against divergences, and more draws against slow mixing. What has been raised stays raised."""
    apart = table["r_hat"].max() > _APART
    slow = bool(faults(table, np.zeros(1)))
    accept = max(last.target_accept, 0.9 if apart else 0.8)
    if diverging.any() and not apart:
        least = 0.99 if diverging.mean() > 0.002 else 0.97
        accept = next((each for each in _ACCEPTANCES if each > last.target_accept and each >= least), accept)
    draws = min(3 * last.draws, most_draws) if slow and not apart else last.draws
    return NutsSettings(draws, max(last.tune, 1_000), last.chains, accept)


def require_room(graph: Graph, settings: NutsSettings) -> None:
    """Refuse draws that would not fit in memory."""
    if (numbers := _numbers(graph, settings)) > MAX_NUMBERS:
        raise InputError(
            f"These draws would hold {numbers:,} numbers ({8e-09 * numbers:.1f} GB for one copy); the limit is "
            f"{MAX_NUMBERS:,}. Ask for fewer draws or chains, or use ``model.fit()``, or ``crosscheck "
            "<bm.crosscheck>`` with ``draws=0``."
        )


def _numbers(graph: Graph, settings: NutsSettings) -> int:
    return settings.chains * (settings.draws + settings.tune) * len(graph.names)


def _whole_draws(graph: Graph, settings: NutsSettings) -> int:
    """How many of each chain's draws keep the latent variables."""
    latent = sum(math.prod(map(len, axes.values())) for axes in graph.latent_axes().values())
    in_all = max(MOST_LATENT // max(latent, 1), _FEWEST_WHOLE)
    return min(max(in_all // settings.chains, 1), settings.draws)


@untraced()
def _prepare(model: Model, given: Any, settings: NutsSettings, widen: bool) -> Prepared:
    # Only priors that are text can be known again.
    as_text = given is None or (isinstance(given, dict) and all(type(value) is str for value in given.values()))
    key = (repr(given), widen) if as_text else object()
    last = _RECENT.get("last")
    if last is not None and last.graph.model is model and last.key == key:
        require_room(last.graph, settings)
        return last
    graph = graph_of(model)
    require_room(graph, settings)
    priors = graph.priors(given)
    if flat := [name for name, chosen in priors.items() if chosen.flat]:
        raise InputError(f"Sampling needs proper priors, but that of {listing(flat)} is flat. Give a wide one.")
    names = (*graph.names, *(name for name in priors if name not in graph.names))
    fit = reference_fit(model)
    sampled = graph.for_sampling(priors, fit)
    target = Target(sampled.model, [*names, *sampled.recorded], sampled.standardised, sampled.start)
    notes = model.spec.unmodelled
    if widen and (spread := graph.interval_covariance(fit)) is not None:
        wider = widening(spread, np.array(list(graph.bounds.values())), *target.linearised(names))
        target = target.moved(wider.moved, names, sampled.recorded)
        notes = wider.notes
    target.mode  # noqa: B018 (the search belongs to this stage of the progress display)
    _RECENT["last"] = Prepared(key, graph, priors, names, sampled, target, fit, notes)
    return _RECENT["last"]

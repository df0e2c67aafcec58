"""`sbc`: simulation-based calibration (Talts and others 2018).

If parameters come from the prior and data from the model, the true value is one more draw from the posterior, so
its rank among the sampler's draws is uniform. The data come from the reference engine's `simulate`, so this also
checks that the two engines mean the same model. Leaving out a table for a reason that lies in the data alone, such
as an empty category, keeps the ranks uniform.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_models.calibration.draws import posterior_draws, priors_in_words, priors_of_run, resolved_priors
from mle_reference.arrays import Array, Seed, whole_number
from mle_reference.contract.model import Model
from mle_reference.errors import InputError, Note, choose, listing, repeated
from mle_reference.files import PathLike
from mle_reference.resampling.checkpoint import Record, fingerprint
from mle_reference.resampling.result import SimulationResult, formula_fact
from mle_reference.resampling.runner import ReplicateRun, Runner
from mle_reference.results.summary import Section, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = 100  # ranks run from 0 to 99, among 99 draws that lie far apart in the chains
_FALSE_ALARM = 0.01  # the chance of calling a right sampler wrong
_FEWEST = 20  # replicates for a verdict
_NULL_SAMPLES = 20_000  # uniform samples behind each p-value
_LOGLIKE = "(log-likelihood)"
_QUASI_POSTERIOR = Note(
    "A quasi-posterior is calibrated only in the limit of many clusters, so ranks that are not uniform may show the "
    "approximation and not a fault of the sampler.",
    "quasi_posterior",
)


def sbc(
    model: Model,
    replicates: int = 200,
    *,
    draws: int = 250,
    priors: Any = None,
    seed: Seed = None,
    workers: int | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> "RankCheck":
    """Check that the sampler draws from the posterior, on this model's design.

    Parameters
    ----------
    model : Model
        Such as ``mle.OrdinalMixed(...)``.
    replicates : int
        The number of tables simulated from the prior.
    draws : int
        For each of four chains.
    priors : dict, optional
        Replacements for default priors, as in `sample`. All are fixed once, from the model's own data.
    seed : int or Generator, optional
        The same seed gives the same result with any number of workers.
    workers : int, optional
        The number of local processes. By default a long run uses all cores.
    scheduler : str or Client, optional
        A Dask cluster to run on.
    checkpoint : str or Path, optional
        A file that keeps each replicate, from which an interrupted run resumes.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    RankCheck
        Its ``verdict`` is "calibrated", "miscalibrated" or "inconclusive".

    Examples
    --------
    >>> import bayes_models as bm, mle_reference as mle
    >>> model = mle.PoissonInverseGaussian("hiv ~ 1", mle.datasets.load("hiv_aids"))
    >>> bm.sbc(model, 3, seed=1, workers=1, progress=False).reason
    'Only 3 replicates gave ranks; a verdict needs 20.'
    """
    runner = Runner(replicates, seed, workers, scheduler, checkpoint, progress)
    if not isinstance(model, Model):
        raise InputError(f"sbc needs a model, not a {type(model).__name__}.")
    whole_number("draws", draws, 100)

    def key(given: Any) -> str:
        return fingerprint("sbc", model, draws, priors_in_words(resolved_priors(model, given)))

    priors = priors_of_run(model, priors, checkpoint, lambda given: [key(given)])
    fixed = resolved_priors(model, priors)
    if stated := [name for name in fixed if name not in model.param_names]:
        raise InputError(f"The simulation holds {listing(stated)} at its stated value, so sbc takes no prior for it.")
    model.spec.unweighted()  # refuses weights that are not whole
    return RankCheck(model, fixed, runner.run(_RankReplicate(model, fixed, draws), "Rank calibration", key(priors)))


def _quantities(model: Model) -> list[str]:
    # Ranks of parameters alone would pass a sampler that ignores the data (Modrák and others 2023).
    return [*model.param_names, _LOGLIKE] if model.spec.units else list(model.param_names)


@dataclass(frozen=True)
class _RankReplicate:
    model: Model
    priors: Any
    draws: int

    def __call__(self, rng: np.random.Generator) -> Record:
        from bayes_models.building import prior_draws  # which loads PyMC

        names = list(self.model.param_names)
        truth = prior_draws(self.model, 1, priors=self.priors, seed=rng).to_numpy()
        model = self.model.with_data(self.model.simulate(truth[0], rng))
        if lost := [name for name in names if name not in model.param_names]:
            raise InputError(f"The simulated data cannot estimate {listing(lost)}. Narrower priors make that rarer.")
        # Ranks are uniform only under the exact posterior of the model that the data were drawn from.
        draws, mixed = posterior_draws(model, self.draws, self.priors, rng, widen=False)
        apart = np.linspace(0, len(draws) - 1, LEVELS - 1).astype(int)
        values = np.vstack([truth, draws[names].to_numpy()[apart]])
        if model.spec.units:
            values = np.column_stack([values, [model.loglike(row) for row in values]])  # type: ignore[attr-defined]
        ties = (values[1:] == values[0]).sum(axis=0)
        ranks = (values[1:] < values[0]).sum(axis=0) + rng.integers(ties + 1)
        return {"status": "ok" if mixed else "unmixed", "ranks": ranks.tolist()}


def uniformity(ranks: Array) -> Array:
    """A p-value for each column of complete ranks, by the Anderson-Darling distance from the uniform.

    That distance weighs the tails, where a wrong spread shows. Its null distribution is simulated, as ranks are
    discrete and replicates may be few.
    """
    count, share = len(ranks), np.arange(1, LEVELS) / LEVELS

    def distance(counts: Array) -> Array:
        return ((counts.cumsum(axis=1)[:, :-1] / count - share) ** 2 / (share * (1 - share))).sum(axis=1)

    null = distance(np.random.default_rng(0).multinomial(count, np.full(LEVELS, 1 / LEVELS), _NULL_SAMPLES))
    found = distance(np.array([np.bincount(column, minlength=LEVELS) for column in ranks.astype(int).T]))
    return (1 + (null >= found[:, None]).sum(axis=1)) / (1 + _NULL_SAMPLES)


@dataclass(frozen=True, eq=False, repr=False)
class RankCheck(SimulationResult):
    """What `sbc` gives."""

    model: Model
    priors: Any
    _run: ReplicateRun

    @property
    def ranks(self) -> pd.DataFrame:
        """For each replicate, how many of 99 draws lay below the true value. NaN where it failed."""
        names = _quantities(self.model)
        return pd.DataFrame(self._run.values("ranks", len(names)), self.status.index, names)

    def table(self) -> pd.DataFrame:
        """Summarise the ranks of each quantity.

        Returns
        -------
        DataFrame
            The mean rank (49.5 if uniform), the share in the middle 90 ranks, and the test of uniformity.
        """
        return self._table.copy()

    @cached_property
    def _table(self) -> pd.DataFrame:
        ranks = self.ranks.dropna()
        columns = {
            "mean_rank": ranks.mean(),
            "middle_90": ((ranks >= 5) & (ranks < 95)).mean(),
            "p": uniformity(ranks.to_numpy()) if len(ranks) else np.nan,
            "used": len(ranks),
        }
        return pd.DataFrame(columns).rename_axis("quantity")

    @property
    def verdict(self) -> str:
        """One of "calibrated", "miscalibrated" and "inconclusive"."""
        if self._used < _FEWEST:
            return "inconclusive"
        return "miscalibrated" if self._faulty else "calibrated"

    @property
    def reason(self) -> str:
        """The verdict in a sentence."""
        used = self._used
        if used < _FEWEST:
            return f"Only {used} replicates gave ranks; a verdict needs {_FEWEST}."
        if self._faulty:
            return f"The ranks of {listing(self._faulty)} are not uniform."
        # A shift of d posterior standard deviations moves the mean rank by d/√(4π) of its range.
        seen = stats.norm.isf(_FALSE_ALARM / len(self._table) / 2) * np.sqrt(4 * np.pi / 12 / used)
        return f"The ranks are uniform, as far as {used:,} replicates show: a bias under {seen:.2g} sd could be missed."

    @property
    def _used(self) -> int:
        return int(self._table["used"].iloc[0])

    @property
    def _faulty(self) -> list[str]:
        limit = max(_FALSE_ALARM / len(self._table), 1 / _NULL_SAMPLES)  # Bonferroni
        return list(self._table.index[self._table["p"] < limit])

    @property
    def notes(self) -> tuple[Note, ...]:
        """What you must know about this study."""
        notes = repeated(self._run.notes())
        return notes if self.model.spec.units else (*notes, _QUASI_POSTERIOR)

    def summary(self) -> Summary:
        """Describe the whole result.

        Returns
        -------
        Summary
            Text when printed, HTML in a notebook.
        """
        sections = [
            Section(facts=[("Verdict", self.verdict), formula_fact(self.model), *self._run.facts()]),
            Section(sentences=[self.reason]),
            Section("Ranks of the true values, from 0 to 99", table=self.table().rename_axis(None)),
            Section("Priors", facts=list(priors_in_words(self.priors).items())),
            Section("Notes", sentences=self.notes),
        ]
        return Summary(f"Simulation-based calibration: {self.model.title}", sections)

    def plot(self, bins: int | None = None) -> "Figure":
        """Draw a histogram of ranks for each quantity.

        Parameters
        ----------
        bins : int, optional
            A divisor of 100. By default it grows with the replicates.

        Returns
        -------
        Figure
            A slope shows bias, a U too little spread and a hump too much.
        """
        from bayes_models.calibration.plots import rank_plot

        if bins is None:
            bins = max((count for count in (10, 20) if count**2 <= self._used), default=5)
        choose("number of bins", bins, [count for count in range(2, LEVELS + 1) if LEVELS % count == 0])
        return rank_plot(self.ranks, self._table["p"], bins, LEVELS)

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values.

        Returns
        -------
        dict
            The table, the notes and the count of replicates.
        """
        parts = {"table": self.table().to_dict("index"), "priors": priors_in_words(self.priors)}
        return {"verdict": self.verdict, "reason": self.reason, **self._account(), **parts, "notes": list(self.notes)}

    def __repr__(self) -> str:
        return f"<RankCheck, {self.verdict}; print(result.summary()) shows it>"

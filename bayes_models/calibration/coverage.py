"""`calibrate`: a simulation study of one model on the user's own design (Morris, White and Crowther 2019)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_models.calibration.draws import posterior_draws, priors_in_words, priors_of_run, resolved_priors
from mle_reference.arrays import Array, Seed, quiet, tail_probability, whole_number
from mle_reference.contract.model import Model
from mle_reference.contract.parameters import Params
from mle_reference.errors import InputError, Note, choose, listing, warn_of
from mle_reference.files import PathLike
from mle_reference.resampling.checkpoint import Record, as_recorded, fingerprint, run_of
from mle_reference.resampling.result import SimulationResult, formula_fact
from mle_reference.resampling.runner import ReplicateRun, Runner, estimates_of, refit, same_parameters
from mle_reference.resampling.schemes import require_estimate
from mle_reference.results.fit import Fit
from mle_reference.results.summary import Section, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FINITE_POPULATION = Note(
    "Each replicate draws new responses, and not a new sample of one population. The finite-population correction "
    "does not apply to that, so these intervals are too narrow for it.",
    "finite_population",
    advice="Leave ``population=`` out to calibrate.",
)
_INTERVALS_MISSING = Note(
    "Coverage is among the replicates that gave an interval (used). A Wald interval does not exist on a boundary. "
    "coverage_all counts every replicate without one as a miss.",
    "intervals_missing",
)


def calibrate(
    model: Model | Fit,
    replicates: int = 200,
    *,
    params: Params | None = None,
    intervals: str | Sequence[str] | None = None,
    names: str | Sequence[str] | None = None,
    level: float = 0.95,
    draws: int = 500,
    priors: Any = None,
    seed: Seed = None,
    workers: int | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> "Calibration":
    """Simulate from a fitted model, fit each table again, and see how often the intervals hold the truth.

    Parameters
    ----------
    model : Model or Fit
        Given a fit, its estimator and standard errors are the ones under study.
    replicates : int
        The number of simulated tables.
    params : dict, optional
        True values, for all parameters or some. The rest are the estimates.
    intervals : str or list of str, optional
        Any of "default", "wald", "profile" and "posterior", and "fieller" for errors in variables. "default" is
        the interval that the fit prints. By default all of the first four that the model has. The posterior takes
        by far the longest.
    names : str or list of str, optional
        The parameters to study. Fewer make the profile intervals quicker.
    level : float
        The coverage that the intervals claim.
    draws : int
        For each chain of each posterior.
    priors : dict, optional
        Replacements for default priors, as in `sample`.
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
    Calibration

    Examples
    --------
    >>> import bayes_models as bm, mle_reference as mle
    >>> model = mle.OrdinalMixed("rating ~ warm", mle.datasets.load("wine"))
    >>> study = bm.calibrate(model, 50, intervals="default", names="warm", seed=1, progress=False)
    >>> bool(study.table().loc[("default", "warm"), "coverage"] > 0.85)
    True
    """
    runner = Runner(replicates, seed, workers, scheduler, checkpoint, progress)
    tail_probability(level)
    if not isinstance(model, Model | Fit):
        raise InputError(f"calibrate needs a model or a fit, not a {type(model).__name__}.")
    fit = model if isinstance(model, Fit) else model.fit()
    available = [*(fit.interval_methods if np.isfinite(fit.llf) else ["default", "wald"]), "posterior"]
    usual = [method for method in available if method in ("default", "wald", "profile", "posterior")]
    methods = _chosen("interval", usual if intervals is None else intervals, available)
    chosen = _chosen("parameter", fit.model.param_names if names is None else names, fit.model.param_names)
    if params is None:
        require_estimate(fit)
        truth = fit.estimate.values
    else:
        truth = fit.spec.vector(params, fit.estimate.values if fit.converged else None)
    fit.model.simulate(truth, 0)

    def key(studied: tuple[str, ...], given: Any) -> str:
        described = (draws, priors_in_words(resolved_priors(fit.model, given))) if "posterior" in studied else None

        def digest(options: dict[str, Any]) -> str:
            return fingerprint("calibrate", fit.model, options, truth, studied, chosen, level, described)

        return digest(dict(fit.options)) if "default" in studied else as_recorded(digest, checkpoint, fit.estimate)

    former_methods = methods[1:]  # an earlier release's checkpoint has no default interval, and goes on without
    if "posterior" in methods:
        whole_number("draws", draws, 100)
        priors = priors_of_run(fit.model, priors, checkpoint, lambda own: [key(methods, own), key(former_methods, own)])
    if intervals is None and checkpoint is not None and run_of(checkpoint) == key(former_methods, priors):
        methods = former_methods
    replicate = _CoverageReplicate(fit, truth, methods, chosen, level, draws, priors)
    run = runner.run(replicate, "Calibration", key(methods, priors))
    result = Calibration(fit, pd.Series(truth, fit.params.index, name="truth")[list(chosen)], methods, level, run)
    warn_of(result.notes)
    return result


def _chosen(kind: str, given: str | Sequence[str], valid: Sequence[str]) -> tuple[str, ...]:
    chosen = tuple(dict.fromkeys([given] if isinstance(given, str) else given))
    for name in chosen or [""]:
        choose(kind, name, valid)
    return chosen


@dataclass(frozen=True)
class _CoverageReplicate:
    """One replicate. For each method it records (estimate, se, lower, upper) by parameter."""

    fit: Fit
    truth: Array
    methods: tuple[str, ...]
    names: tuple[str, ...]
    level: float
    draws: int
    priors: Any

    def __call__(self, rng: np.random.Generator) -> Record:
        table = self.fit.model.simulate(self.truth, rng)
        record: Record = {}
        try:
            new, record["status"] = refit(self.fit, table)
        except InputError as error:
            new, record = None, {"status": "failed", "reason": str(error)}
        for method in self.methods:
            try:
                if method == "posterior":  # it exists also where the estimate does not
                    record[method], record["mixed"] = self._posterior(table, rng)
                elif new is not None:
                    record[method] = self._classical(new, method)
            except InputError as error:
                record[f"{method} error"] = str(error)
        return record

    def _classical(self, fit: Fit, method: str) -> list[Any]:
        kinds = {parameter.name: parameter.kind for parameter in fit.spec.parameters}
        present = [name for name in self.names if name in kinds]
        if method == "fieller":
            present = [name for name in present if kinds[name] in ("intercept", "coefficient")]
        limits = fit.conf_int(level=self.level, method=method, names=present).reindex(self.names)
        return [*estimates_of(fit, self.names).values(), *limits.to_numpy().T.tolist()]

    def _posterior(self, table: pd.DataFrame, rng: np.random.Generator) -> tuple[list[Any], bool]:
        model = self.fit.model.with_data(table)
        same_parameters(self.fit.model, model)
        draws, mixed = posterior_draws(model, self.draws, self.priors, rng)
        draws, tail = draws.reindex(columns=self.names), tail_probability(self.level)
        return [part.tolist() for part in (draws.mean(), draws.std(), *map(draws.quantile, (tail, 1 - tail)))], mixed


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(SimulationResult):
    """What `calibrate` gives."""

    fit: Fit
    truth: pd.Series
    intervals: tuple[str, ...]
    level: float
    _run: ReplicateRun

    @property
    def draws(self) -> pd.DataFrame:
        """Each replicate's estimate, se, lower and upper, by interval and parameter. NaN where it gave none."""
        values = np.stack([self._run.values(method, 4, len(self.truth)) for method in self.intervals])
        levels = [self.intervals, self.truth.index, self.status.index]
        index = pd.MultiIndex.from_product(levels, names=["interval", "parameter", "replicate"])
        return pd.DataFrame(values.transpose(0, 3, 1, 2).reshape(-1, 4), index, ["estimate", "se", "lower", "upper"])

    @quiet
    def table(self) -> pd.DataFrame:
        """Give bias, coverage and width, each with its Monte Carlo error (``_mcse``).

        Returns
        -------
        DataFrame
            By interval and parameter. ``coverage`` is among the ``used`` replicates that gave an interval;
            ``coverage_all`` counts the others as misses. Bias, ``sd`` and width are over finite values, and
            ``infinite`` counts the other intervals.
        """
        draws = self.draws
        truth = self.truth[draws.index.get_level_values("parameter")].to_numpy()
        width = draws["upper"] - draws["lower"]
        given = draws[["lower", "upper"]].notna().all(axis=1)
        parts = {
            "bias": draws["estimate"] - truth,
            "coverage": ((draws["lower"] <= truth) & (truth <= draws["upper"])).astype(float).where(given),
            "width": width,
            "se": draws["se"],
            "infinite": np.isinf(width).astype(float),
        }
        by = pd.DataFrame(parts).replace([np.inf, -np.inf], np.nan).groupby(level=[0, 1], sort=False)
        mean, error, used = by.mean(), by.sem(), by["coverage"].count()
        # Adding a hit and a miss keeps the error of a coverage of 100% above zero.
        share = (by["coverage"].sum() + 1) / (used + 2)
        error["coverage"] = np.sqrt(share * (1 - share) / used).where(used > 0)
        columns = {"truth": np.tile(self.truth, len(self.intervals))}
        for name in ("bias", "coverage", "width"):
            columns |= {name: mean[name], f"{name}_mcse": error[name]}
        return pd.DataFrame(columns, mean.index).assign(
            sd=by["bias"].std(),
            mean_se=mean["se"],
            used=used,
            infinite=by["infinite"].sum().astype(int),
            coverage_all=by["coverage"].sum() / len(self.status),
        )

    @property
    def notes(self) -> tuple[Note, ...]:
        """What you must know about this study."""
        records = self._run.records
        notes = self._run.notes()
        table = self.table()
        for method in self.intervals:
            rows = table.loc[method]
            if errors := [record[f"{method} error"] for record in records if f"{method} error" in record]:
                note = f"The {method} interval failed in {len(errors):,} replicates, first with: {errors[0]}"
                notes.append(Note(note, "interval_failed").as_doubt(self._run.are_many(len(errors))))
            z = (rows["coverage"] - self.level) / np.sqrt(self.level * (1 - self.level) / rows["used"])
            for word, which in (("less", z < -3), ("more", z > 3)):
                if which.any():
                    shown = listing(f"{name} ({100 * share:.1f}%)" for name, share in rows["coverage"][which].items())
                    finding = f"The {method} interval covers clearly {word} than {100 * self.level:g}% for {shown}."
                    notes.append(Note(finding, "coverage_off", parameters=rows.index[which]))
        if (survey := self.fit.spec.survey) is not None and survey.strata.fraction.any():
            notes.append(_FINITE_POPULATION)
        if (table["used"] < len(records)).any():
            notes.append(_INTERVALS_MISSING)
        if unmixed := sum(not record.get("mixed", True) for record in records):
            finding = f"The chains failed their checks in {unmixed:,} replicates, whose intervals are kept."
            notes.append(Note(finding, "replicates_unmixed"))
        return tuple(notes)

    def summary(self) -> Summary:
        """Describe the whole result.

        Returns
        -------
        Summary
            Text when printed, HTML in a notebook.
        """
        table = self.table()
        hidden = ["mean_se", "sd"] if table["infinite"].any() else ["mean_se", "sd", "infinite"]
        if (table["used"] == len(self.status)).all():
            hidden.append("coverage_all")
        shown = table.drop(columns=hidden).rename(columns=lambda name: "mcse" if name.endswith("_mcse") else name)
        parts = [
            Section(f"{100 * self.level:g}% {method} intervals", table=shown.loc[method].rename_axis(None))
            for method in self.intervals
        ]
        facts = Section(facts=[formula_fact(self.fit.model), *self._run.facts()])
        return Summary(f"Calibration: {self.fit.model.title}", [facts, *parts, Section("Notes", sentences=self.notes)])

    def plot(self) -> "Figure":
        """Draw coverage, bias and width side by side, each with two Monte Carlo errors.

        Returns
        -------
        Figure
        """
        from bayes_models.calibration.plots import coverage_plot

        return coverage_plot(self.table(), self.level, self.counts)

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values.

        Returns
        -------
        dict
            The table, the notes and the count of replicates.
        """
        table = self.table()
        by_method = {method: table.loc[method].to_dict("index") for method in self.intervals}
        return {"level": self.level, **self._account(), "table": by_method, "notes": list(self.notes)}

    def __repr__(self) -> str:
        return f"<Calibration, {len(self.status):,} replicates; print(result.summary()) shows it>"

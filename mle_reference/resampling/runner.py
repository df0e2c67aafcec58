"""Run seeded replicates, keep each one as it ends, and account for all of them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, whole_number
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError, Note, counted, flag, listing
from mle_reference.files import PathLike
from mle_reference.progress import stage
from mle_reference.resampling.checkpoint import Checkpoint, Record
from mle_reference.resampling.workers import Task, locally, on_cluster
from mle_reference.results.fit import Fit, fit_alike

MAX_REPLICATES = 1_000_000

# How a replicate can end, with what the notes say of it.
_ENDINGS = {
    "ok": "",
    "boundary": "ended on a boundary, and are kept",
    "unbounded": "had an unbounded estimate, and are kept",
    "incomplete": "lacked a category of the response, so the thresholds beside it are missing there",
    "unmixed": "had chains that failed their checks, and are kept",
    "failed": "failed, and give no estimate",
}


@dataclass(frozen=True)
class ReplicateRun:
    """Every replicate of a run, in order. Each record has a ``status``."""

    records: tuple[Record, ...]
    seed: int

    def values(self, key: str, *shape: int) -> Array:
        """(replicates, *shape), with NaN where a replicate has no such entry."""
        blank = np.full(shape, np.nan)
        return np.array([record.get(key, blank) for record in self.records], float)

    @property
    def status(self) -> pd.Series:
        return pd.Series([record["status"] for record in self.records], name="status").rename_axis("replicate")

    @property
    def counts(self) -> dict[str, int]:
        found = Counter(record["status"] for record in self.records)
        return {ending: found[ending] for ending in _ENDINGS if found[ending] or ending in ("ok", "boundary", "failed")}

    def are_many(self, failures: int) -> bool:
        """Whether so many failures put the result in doubt: over 5% of the replicates."""
        return failures > len(self.records) / 20

    def facts(self) -> list[tuple[str, str]]:
        endings = ", ".join(f"{count:,} {ending}" for ending, count in self.counts.items())
        return [("Replicates", f"{len(self.records):,}: {endings}"), ("Seed", str(self.seed))]

    def notes(self) -> list[Note]:
        """A sentence for each way in which replicates did not end well."""
        notes = []
        for ending, count in self.counts.items():
            if ending == "ok" or not count:
                continue
            note = f"{count:,} of {counted(len(self.records), 'replicate')} {_ENDINGS[ending]}."
            reasons = Counter(r["reason"] for r in self.records if r["status"] == ending and "reason" in r)
            if reasons:
                reason, times = reasons.most_common(1)[0]
                note += f" The commonest reason ({times:,}): {reason}"
            notes.append(Note(note, f"replicates_{ending}").as_doubt(ending == "failed" and self.are_many(count)))
        return notes


@dataclass(frozen=True)
class Runner:
    """The keywords that `bootstrap`, `calibrate` and `sbc` share."""

    replicates: int
    seed: Seed
    workers: int | None
    scheduler: Any
    checkpoint: PathLike | None
    progress: bool

    def __post_init__(self) -> None:
        if whole_number("The number of replicates", self.replicates, 2) > MAX_REPLICATES:
            raise InputError(f"The limit is {MAX_REPLICATES:,} replicates, not {self.replicates:,}.")
        if self.workers not in (None, -1):
            whole_number("workers", self.workers)
        if self.workers is not None and self.scheduler is not None:
            raise InputError(
                "``workers=`` counts local processes. With ``scheduler=``, the cluster's own workers are used."
            )
        generator(self.seed)
        flag("progress", self.progress)

    def run(self, task: Task, title: str, key: str) -> ReplicateRun:
        """``key`` is the `fingerprint` of the task, by which a checkpoint knows its own run."""
        given = self.seed
        if given is not None:
            given = int(given if isinstance(given, int | np.integer) else generator(given).integers(2**32))
        saved = Checkpoint(self.checkpoint, key, given)
        left = [number for number in range(self.replicates) if number not in saved.records]
        if left:
            if self.scheduler is None:
                results = locally(task, saved.seed, left, self.workers)
            else:
                results = on_cluster(task, saved.seed, left, self.scheduler)
            done = self.replicates - len(left)
            with stage(title, self.progress, self.replicates, done) as report, closing(results):
                for count, (number, record) in enumerate(results, done + 1):
                    saved.add(number, record)
                    report(count)
        return ReplicateRun(tuple(saved.records[number] for number in range(self.replicates)), saved.seed)


def same_parameters(original: Model, copy: Model) -> None:
    """Refuse a replicate whose coefficients would mean something else, as they do when a factor loses a level."""
    names = [{p.name for p in model.spec.parameters if p.kind != "threshold"} for model in (original, copy)]
    if names[0] != names[1]:
        lost = [name for name in original.param_names if name in names[0] - names[1]]
        raise InputError(f"Its data cannot estimate {listing(lost or sorted(names[1] - names[0]))}.")


def refit(fit: Fit, data: pd.DataFrame | Model, **start: Any) -> tuple[Fit, str]:
    """Fit other data with the same model and estimator, and say how that ended. ``start`` suits the same parameters."""
    model = data if isinstance(data, Model) else fit.model.with_data(data)
    same_parameters(fit.model, model)
    complete = model.param_names == fit.model.param_names
    new = fit_alike(fit, model, **(start if complete else {}))
    marks = set(new.status.values())
    if not new.converged and "unbounded" not in marks:
        doubts = [note for note in new.notes if isinstance(note, Doubt) and note not in model.notes]
        raise InputError(str(doubts[0]) if doubts else "The search did not converge.")
    complete |= fit.estimate.covariance.minor is not None  # of many thresholds none is reported
    if marks:
        return new, "unbounded" if "unbounded" in marks else "boundary"
    return new, "ok" if complete else "incomplete"


def estimates_of(fit: Fit, names: Sequence[str]) -> Record:
    """Estimates and standard errors in the order of ``names``. An unbounded estimate is infinite."""
    params = fit.params.mask(fit.estimate.marked("unbounded"), np.copysign(np.inf, fit.params))
    return {"estimate": params.reindex(names).tolist(), "se": fit.bse.reindex(names).tolist()}

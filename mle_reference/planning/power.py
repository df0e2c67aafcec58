"""`power`: how often the default test rejects, in simulated studies of several sizes."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Seed, quiet, whole_number
from mle_reference.contract.model import Model
from mle_reference.contract.parameters import Params
from mle_reference.contract.spec import Spec
from mle_reference.errors import (
    Doubt,
    InputError,
    Note,
    known_keywords,
    listing,
    marked_text,
    muted,
    reopening,
    repeated,
    warn_of,
)
from mle_reference.files import PathLike
from mle_reference.formulas.bases import State, sharing
from mle_reference.planning.assumptions import Correlations, assume, by_parameter, columns_of_coefficients
from mle_reference.planning.curve import Power, tally
from mle_reference.planning.plan import Plan
from mle_reference.planning.screen import Screen
from mle_reference.planning.sizes import StudyTable, size_names
from mle_reference.planning.study import Study
from mle_reference.resampling.checkpoint import Record, fingerprint
from mle_reference.resampling.runner import Runner, same_parameters
from mle_reference.resampling.workers import FAILURES, reason_of
from mle_reference.results.equations import constraints
from mle_reference.results.fit import Fit
from mle_reference.results.noted import caveats_of

Sizes = Mapping[str, int | Sequence[int]]

_WORTH_SCREENING = 100  # replicates
_MOST_SIZES = 200


@known_keywords
@quiet
def power(
    fit: Fit | Plan | Model,
    test: Any,
    *,
    params: Params | None = None,
    icc: Correlations | None = None,
    size: Sizes | None = None,
    alpha: float = 0.05,
    replicates: int = 1000,
    seed: Seed = None,
    workers: int | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Power:
    """Simulate a study, fit its model and apply the default test, many times and at several sizes.

    Parameters
    ----------
    fit : Fit, Plan or Model
        The fit to a pilot study, or what `mle.plan` gives. A model needs all its ``params``.
    test : str or list of str
        A term, a coefficient or equations, as for `Fit.wald_test`.
    params : dict, optional
        True values in place of the fit's or the plan's. A term that has one coefficient may stand for it.
    icc : float or dict, optional
        Intraclass correlations in place of the fit's or the plan's, as in `mle.plan`.
    size : dict, optional
        The numbers of clusters to try, by their column, or of ``"rows"``, in all arms together. Several names give
        every combination. Clusters or rows are repeated or thinned evenly, with those that have missing values. Arms
        get equal numbers, unless one has at least 1.5 times another's. By default the design stays as it is.
    alpha : float, default 0.05
        The two-sided level.
    replicates : int, default 1000
        The number of studies of each size.
    seed, workers, scheduler, checkpoint, progress
        As in `mle.bootstrap`.

    Returns
    -------
    Power
        With ``table()``, ``needed()`` and ``plot()``.

    Examples
    --------
    >>> import mle_reference as mle
    >>> fit = mle.OrdinalMixed("rating ~ warm + (1 | judge)", mle.datasets.load("wine")).fit()
    >>> sizes = {"judge": [6, 24]}
    >>> found = mle.power(fit, "warm", params={"warm": 1}, size=sizes, replicates=20, seed=1, progress=False)
    >>> found.table()["power"].is_monotonic_increasing
    True
    """
    runner = Runner(replicates, seed, workers, scheduler, checkpoint, progress)
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    study = _study(fit, test, params, icc)
    spec = study.model.spec
    layout = StudyTable.of(spec, columns_of_coefficients(spec, np.flatnonzero(study.matrix.any(axis=0))))
    grid = _grid(size) if size else [{name: layout.count(name)} for name in size_names(spec)[:1]]
    if size:
        studies = [_resized(study, layout.resized(sizes), sizes) for sizes in grid]
    else:
        studies = [study if (spec.frequencies == 1).all() else _resized(study, layout, grid[0])]
    task = _PowerReplicate(
        [list(sizes.values()) for sizes in grid], studies, _screens(studies, alpha, replicates), alpha
    )
    settings = [study.params, dict(study.dependence), dict(study.options), study.matrix, study.target, grid, alpha]
    run = runner.run(task, "Power", fingerprint("power", study.model, *settings))
    table, failures = tally(run, pd.DataFrame(grid), [len(each.model.spec.data) for each in studies])
    assumed = pd.Series(study.params, spec.param_names, name="assumed")
    notes = (*_notes(fit, study, layout), *failures)
    blocks = {name: layout.block(name) for name in grid[0]}
    result = Power(study.model, test, assumed, alpha, notes, table, blocks, run)
    warn_of(result.notes)
    return result


@dataclass(frozen=True)
class _PowerReplicate:
    """One study of each size. Each has random numbers of its own, so it does not depend on the other sizes."""

    sizes: list[list[int]]
    studies: list[Study]
    screens: list[Screen | None]
    alpha: float

    def __call__(self, rng: np.random.Generator) -> Record:
        first = int(rng.integers(2**63))
        verdicts = [self._verdict(k, [first, *sizes]) for k, sizes in enumerate(self.sizes)]
        return {"status": "failed" if any(isinstance(each, str) for each in verdicts) else "ok", "verdicts": verdicts}

    def _verdict(self, k: int, seed: list[int]) -> bool | str:
        """Whether the test rejects, or why there is no test."""
        study, screen = self.studies[k], self.screens[k]
        with suppress(*FAILURES):  # the whole fit names the cause
            if screen and (clear := screen.rejects(seed, self.alpha)) is not None:
                return clear
        try:
            return bool(study.tested(study.fitted(np.random.default_rng(seed))).pvalue < self.alpha)
        except FAILURES as error:
            return reason_of(error)


@quiet
def _screens(studies: Sequence[Study], alpha: float, replicates: int) -> list[Screen | None]:
    with muted():
        return [Screen.of(study, alpha) if replicates >= _WORTH_SCREENING else None for study in studies]


def _study(given: Fit | Plan | Model, test: Any, params: Params | None, icc: Correlations | None) -> Study:
    if not isinstance(given, Fit | Plan | Model):
        raise InputError(f"power needs a fit, or a plan from ``mle.plan``, not a {type(given).__name__}.")
    model = given if isinstance(given, Model) else given.model
    spec = model.spec
    rest = np.full(len(spec.param_names), np.nan)
    if isinstance(given, Plan) or (isinstance(given, Fit) and given.estimate.at_supremum):
        rest = given.params.to_numpy()
    if isinstance(given, Fit):
        rest = np.where(given.estimate.marked("unbounded"), np.nan, rest)
    values, dependence = assume(spec, by_parameter(spec, params), rest, icc)
    dependence = dependence or dict(given.dependence if isinstance(given, Plan) else spec.simulation_keywords())
    modelled = {name for level in spec.levels for name in spec.nesting_of(level.name)}
    if not dependence and (clusters := [name for name in spec.unit_columns[-1:] if name not in modelled]):
        raise InputError(
            f"This model would simulate the rows of one {clusters[0]} as independent, which overstates the power. Give "
            f"it a random intercept, (1 | {clusters[0]})."
        )
    spec.simulate(values, 0, **dependence)  # what would stop every replicate is better said once, now
    matrix, target = constraints(spec, test, 0)
    if not matrix.any():
        raise InputError("The hypothesis involves no parameter.")
    for j in np.flatnonzero(matrix.any(axis=0)):
        if spec.parameters[j].kind == "spread":
            raise InputError(
                f"{spec.param_names[j]} is a variance parameter, with no Wald test. Test a term or a coefficient."
            )
    bases: dict[str, State] = {}
    with sharing(bases), muted(), reopening():  # describing the model again leaves its knots and scales in ``bases``
        model.with_data(spec.source)
    options = given.options if isinstance(given, Fit) else {}
    return Study(model, values, dependence, options, bases, test, matrix, target)


def _grid(size: Sizes) -> list[dict[str, int]]:
    if not isinstance(size, Mapping):
        raise InputError(
            f"``size=`` says what to vary, such as {{'clinic': [10, 20]}} or {{'rows': 200}}, not {size!r}."
        )
    counts = [
        sorted({whole_number(f"The size for {name}", each, 2) for each in np.ravel(given).tolist() or [given]})
        for name, given in size.items()
    ]
    if np.prod(list(map(len, counts))) > _MOST_SIZES:
        raise InputError(f"``size=`` may give {_MOST_SIZES} designs at most.")
    return [dict(zip(size, each, strict=True)) for each in itertools.product(*counts)]


def _resized(study: Study, layout: StudyTable, sizes: Mapping[str, int]) -> Study:
    try:
        with sharing(study.bases), muted():
            model = study.model.with_data(layout.data())
        same_parameters(study.model, model)
        kept = _kept_parameters(study, model.spec)
    except InputError as error:
        where = listing(f"{name} = {count:,}" for name, count in sizes.items())
        raise InputError(f"The design cannot be laid out with {where}. {marked_text(error)}") from None
    return replace(study, model=model, params=study.params[kept], matrix=study.matrix[:, kept])


def _kept_parameters(study: Study, smaller: Spec) -> list[int]:
    """A study with fewer rows than its response has values, as a measurement's may be, keeps only some thresholds."""
    spec, count = study.model.spec, len(study.params)
    ratings, own = spec.ratings(), smaller.ratings()
    if smaller.param_names == spec.param_names or ratings is None or own is None:
        return list(range(count))
    cuts = ratings.response.count - 1
    kept = [*map(ratings.response.levels.index, own.response.levels[:-1]), *range(cuts, count)]
    if len(kept) != len(smaller.param_names) or "odds" in spec.options or study.matrix[:, :cuts].any():
        raise InputError("It has too few rows for all the response's categories.")
    return kept


def _notes(given: Fit | Plan | Model, study: Study, layout: StudyTable) -> list[Note]:
    """What the figures rest on."""
    notes = list(repeated(given.notes)) if isinstance(given, Plan) else []
    if layout.lost:
        finding = f"Sizes count all who enter the study, and {layout.lost:.0%} of their rows are taken to be lost."
        notes.append(Note(finding, "meaning"))
    if not isinstance(given, Fit):
        return notes
    as_estimated = study.params == given.estimate.values
    if as_estimated[study.matrix.any(axis=0)].all():
        finding = "This is the power at the effect that was estimated, which says no more than its p-value does."
        notes.append(Note(finding, "observed_power", advice="Give the smallest effect that matters in ``params=``."))
    at_zero = itertools.compress(given.spec.parameters, as_estimated & (study.params == 0))
    zeros = [parameter.name for parameter in at_zero if parameter.kind == "spread"]
    if zeros or any(np.ndim(each) == 0 and each < 0 for each in study.dependence.values()):
        what = f"{listing(zeros)} at 0" if zeros else "the correlation within clusters below 0"
        finding = f"The pilot's estimate puts {what}, as small studies often do, so the power may be too high."
        notes.append(
            Doubt(finding, "pilot_spread", advice="Give a likely value in ``icc=`` or ``params=``.", parameters=zeros)
        )
    own = [note for note in caveats_of(given).notes if note.severity != "info"]
    return [*notes, *repeated(note.headed("The pilot's fit") for note in own)]

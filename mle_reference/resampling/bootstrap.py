"""`bootstrap`: intervals from refits to drawn tables, or a likelihood-ratio test simulated under its null."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Seed
from mle_reference.contract.replicator import Replicator
from mle_reference.errors import InputError, Note, warn_of
from mle_reference.files import PathLike
from mle_reference.numerics.inference import ASYMPTOTIC
from mle_reference.resampling.checkpoint import Record, as_recorded, fingerprint
from mle_reference.resampling.ratio import BootstrapTest, ratio_test
from mle_reference.resampling.result import Bootstrap
from mle_reference.resampling.runner import Runner, estimates_of, refit
from mle_reference.resampling.schemes import Scheme, replicator_of, scheme
from mle_reference.resampling.workers import FAILURES
from mle_reference.results.fit import Fit

Statistic = Callable[[Fit], Any]


def bootstrap(
    fit: Fit,
    replicates: int = 1000,
    *,
    method: str | None = None,
    statistic: Statistic | None = None,
    null: Fit | str | None = None,
    seed: Seed = None,
    workers: int | None = None,
    scheduler: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Bootstrap | BootstrapTest:
    """Refit the model, by the same estimator, to many drawn tables.

    Parameters
    ----------
    fit : Fit
        What ``model.fit()`` returned.
    replicates : int, default 1000
        The number of tables.
    method : {"parametric", "rows", "clusters"}, optional
        How a table is drawn. The default is "parametric", and "clusters" or "rows" where there is no likelihood,
        or the fit's own errors do not trust it.
    statistic : callable, optional
        A function of a fit that gives a number, a dict or a Series, to use in place of the parameters.
    null : Fit or str, optional
        A smaller fit, or "tau" for τ = 0. The result is then the likelihood-ratio test against it.
    seed : int or Generator, optional
        A seed gives the same result with any number of workers.
    workers : int, optional
        Local processes. By default all cores are used, if the run is long enough to gain by it.
    scheduler : str or distributed.Client, optional
        The address of a Dask cluster to run on, or its client.
    checkpoint : str or path, optional
        A file that keeps each replicate as it ends. The same call again resumes from it.
    progress : bool, default True
        Whether to show progress.

    Returns
    -------
    Bootstrap
        Or with ``null`` a test, which has ``statistic``, ``pvalue`` and ``summary()``.

    Examples
    --------
    >>> import mle_reference as mle
    >>> fit = mle.OrdinalMixed("rating ~ warm", mle.datasets.load("wine")).fit()
    >>> mle.bootstrap(fit, 20, seed=1, workers=1, progress=False).draws.shape
    (20, 5)
    """
    if not isinstance(fit, Fit):
        raise InputError(f"bootstrap needs a fit, such as ``model.fit()``, not a {type(fit).__name__}.")
    runner = Runner(replicates, seed, workers, scheduler, checkpoint, progress)
    result: Bootstrap | BootstrapTest
    if null is None:
        resampled = "clusters" if fit.spec.group_columns or fit.spec.survey else "rows"
        jackknifed = fit.options.get("cov") == "jackknife" and fit.estimate.inference != ASYMPTOTIC
        trusted = np.isfinite(fit.llf) and not (fit.spec.unmodelled or jackknifed)
        result = _intervals(fit, method or ("parametric" if trusted else resampled), statistic, runner)
    elif method in (None, "parametric") and statistic is None:
        result = ratio_test(null, fit, runner)
    else:
        raise InputError(
            "A test against ``null=`` simulates from that model, so it takes no other method or statistic."
        )
    warn_of(result.notes)
    return result


def _intervals(fit: Fit, method: str, statistic: Statistic | None, runner: Runner) -> Bootstrap:
    if not fit.estimate.at_supremum:
        raise InputError("The fit did not converge, so there is no estimate to bootstrap. See its notes.")
    draw, notes = scheme(fit, method)
    estimate = fit.params if statistic is None else _evaluated(statistic, fit)
    if statistic is None and fit.estimate.covariance.minor:  # each replicate has other thresholds
        estimate = estimate[[parameter.kind != "threshold" for parameter in fit.spec.parameters]]
    names, values = list(estimate.index), estimate.to_numpy()
    digest = partial(fingerprint, "bootstrap", method, fit.model)
    key = as_recorded(lambda options: digest(options, names, values), runner.checkpoint, fit.estimate)
    run = runner.run(_BootstrapReplicate(fit, draw, replicator_of(fit), statistic, names), "Bootstrap", key)
    if fit.status:
        finding = (
            "The fit itself has an estimate that is unbounded or on a boundary, and the bootstrap is unreliable for "
            "that one."
        )
        notes.append(Note(finding, "bootstrap_unreliable", advice="Use its profile interval.", parameters=fit.status))
    return Bootstrap(fit, method, estimate, (*notes, *run.notes()), run, statistic is None)


@dataclass(frozen=True)
class _BootstrapReplicate:
    """On the arrays if it can be, and otherwise from a table. A ``statistic`` needs a whole fit, and so a table."""

    fit: Fit
    draw: Scheme
    replicator: Replicator
    statistic: Statistic | None
    names: list[str]

    def __call__(self, rng: np.random.Generator) -> Record:
        if self.statistic is None and (record := self._on_arrays(rng)):
            return record
        new, status = refit(self.fit, self.draw(rng), **self.replicator.keywords)
        if self.statistic is None:
            return {"status": status, **estimates_of(new, self.names)}
        return {"status": status, "estimate": _evaluated(self.statistic, new).reindex(self.names).tolist()}

    def _on_arrays(self, rng: np.random.Generator) -> Record | None:
        state = rng.bit_generator.state
        with suppress(*FAILURES):  # the long way names the cause
            if found := self.draw.refitted(self.replicator, rng):
                status = "boundary" if found.on_boundary else "ok"
                return {"status": status, "estimate": found.values.tolist(), "se": found.errors.tolist()}
        rng.bit_generator.state = state
        return None


def _evaluated(statistic: Statistic, fit: Fit) -> pd.Series:
    value = statistic(fit)
    try:
        series = pd.Series({"statistic": value} if np.ndim(value) == 0 and not isinstance(value, dict) else value)
        series = series.astype(float).set_axis(list(map(str, series.index)))
    except (TypeError, ValueError):
        series = pd.Series()
    if series.empty or series.index.has_duplicates:
        raise InputError("statistic= must give a number, or numbers by distinct names in a dict or a Series.")
    return series

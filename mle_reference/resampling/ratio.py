"""The likelihood-ratio test by simulation under the null, for where no chi-square holds."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.model import Model
from mle_reference.contract.spec import Boundary
from mle_reference.errors import InputError, Note, choose
from mle_reference.resampling.checkpoint import Record, as_recorded, fingerprint
from mle_reference.resampling.result import SimulationResult, formula_fact
from mle_reference.resampling.runner import ReplicateRun, Runner, refit
from mle_reference.resampling.schemes import require_estimate
from mle_reference.results.fit import Fit, likelihood_doubts
from mle_reference.results.hypotheses import Test, boundary_test
from mle_reference.results.likelihood_ratio import QUADRATURE_ERROR, asymptotic_lr_test
from mle_reference.results.noted import Caveats, doubts_among, noted
from mle_reference.results.summary import Section, Summary
from mle_reference.tables.expand import write_out

_ROUNDING = 1e-6  # two fits that end at the same boundary differ by less


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapTest(SimulationResult):
    """What `bootstrap` gives with ``null=``.

    Attributes
    ----------
    fit : Fit
        The larger model's fit.
    null : str
        The smaller model, in words.
    asymptotic : Test
        The usual test of the same statistic.
    notes : tuple of Note
    """

    fit: Fit
    null: str
    asymptotic: Test
    notes: tuple[Note, ...]
    _run: ReplicateRun

    @property
    def statistic(self) -> float:
        """Twice the gain in log-likelihood on the real data."""
        return self.asymptotic.statistic

    @property
    def draws(self) -> pd.Series:
        """The statistic in each replicate, NaN where it failed."""
        return pd.Series(self._run.values("statistic"), self.status.index, name="statistic")

    @property
    def pvalue(self) -> float:
        """(1 + replicates at least as extreme) / (1 + replicates), so never 0."""
        used = int(self.draws.count())
        return (1 + int((self.draws >= self.statistic - _ROUNDING).sum())) / (1 + used) if used else np.nan

    @property
    def pvalue_mcse(self) -> float:
        """The Monte Carlo error of the p-value."""
        return float(np.sqrt(self.pvalue * (1 - self.pvalue) / max(self.draws.count(), 1)))

    @noted
    def table(self) -> pd.DataFrame:
        """Set the bootstrap's p-value beside the asymptotic one.

        Returns
        -------
        DataFrame
        """
        columns = {"statistic": self.statistic, "p": [self.pvalue, self.asymptotic.pvalue]}
        index = pd.Index(["bootstrap", self.asymptotic.distribution], name="reference")
        return pd.DataFrame({**columns, "mcse": [self.pvalue_mcse, np.nan]}, index)

    def summary(self) -> Summary:
        """Give the table with the run's facts and notes.

        Returns
        -------
        Summary
        """
        facts = [formula_fact(self.fit.model), ("Null", self.null), *self._run.facts()]
        sections = [Section(facts=facts), Section(table=self.table()), Section("Notes", sentences=self.notes)]
        return Summary("Bootstrap likelihood-ratio test", sections)

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values, as for JSON.

        Returns
        -------
        dict
        """
        test = {name: getattr(self, name) for name in ("null", "statistic", "pvalue", "pvalue_mcse")}
        return {**test, "asymptotic_pvalue": self.asymptotic.pvalue, **self._account(), "notes": list(self.notes)}

    def _caveats(self) -> Caveats:
        return Caveats(doubts_among([*self.fit.notes, *self.notes]))

    def __repr__(self) -> str:
        return f"Bootstrap likelihood ratio: {self.statistic:.3f}, p = {self.pvalue:.4f} ± {self.pvalue_mcse:.4f}."


def ratio_test(null: Fit | str, fit: Fit, runner: Runner) -> BootstrapTest:
    """See `bootstrap`."""
    model = fit.model
    if model.spec.survey is not None:
        raise InputError(
            "A test against ``null=`` simulates responses, which would ignore the survey's design. Use "
            "``mle.lr_test``, which allows for it."
        )
    if isinstance(null, str):
        choose("parameter", null, model.param_names)
        params, llf = model.spec.at_zero(null)
        require_estimate(fit)
        asymptotic = boundary_test("Likelihood ratio", _statistic(fit.llf, llf), 1, Boundary(1))
        source, table, words = model, None, f"{null} = 0"
    else:
        asymptotic, null, fit = asymptotic_lr_test(null, fit)
        require_estimate(null)
        table = _shared_table(null.model, model)
        source = null.model.with_data(table)
        params = null.estimate.values
        words = formula_fact(null.model)[1]
        if source.param_names != null.model.param_names or not len(source.data) == source.nobs == len(table):
            raise InputError("The two fits must use the same rows and weights.")

    def digest(options: Any, of_null: Any = null) -> str:
        """``of_null`` is the smaller fit's options, or the name of the parameter that is 0."""
        return fingerprint("ratio", model, options, source, of_null, params)

    key = as_recorded(digest, runner.checkpoint, *(each.estimate for each in (fit, null) if isinstance(each, Fit)))
    run = runner.run(partial(_replicate, null, fit, source, params, table), "Bootstrap", key)
    return BootstrapTest(fit, words, asymptotic, (*likelihood_doubts(fit), *run.notes()), run)


def _shared_table(smaller: Model, larger: Model) -> pd.DataFrame:
    """The columns of both models, a row for each unit."""
    table = larger.data.copy()
    for name in smaller.data.columns.difference(table.columns):
        if not smaller.data.index.equals(table.index):
            raise InputError(f"Only the null model has {name}, so both must be fitted to the same table.")
        table[name] = smaller.data[name]
    spec = larger.spec
    return spec.kept_apart(write_out(table, *spec.weight_columns, spec.group_columns, spec.design_columns))


def _replicate(
    null: Fit | str, fit: Fit, source: Model, params: Array, shared: pd.DataFrame | None, rng: np.random.Generator
) -> Record:
    table = source.simulate(params, rng)
    if shared is not None:
        table = shared.assign(**{name: table[name].array for name in source.spec.responses})
    larger, status = refit(fit, table)
    llf = larger.model.spec.at_zero(null)[1] if isinstance(null, str) else refit(null, table)[0].llf
    return {"status": status, "statistic": _statistic(larger.llf, llf)}


def _statistic(larger: float, smaller: float) -> float:
    statistic = 2 * (larger - smaller)
    if statistic < -QUADRATURE_ERROR:
        raise InputError("The larger model's search ended below the null model's maximum.")
    return float(statistic) if statistic > _ROUNDING else 0.0

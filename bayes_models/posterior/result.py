"""The posterior: draws under the user's names, and what follows from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.graphs.base import graph_of
from bayes_models.graphs.priors import Priors
from bayes_models.posterior.arviz_data import to_arviz
from bayes_models.posterior.draws import Draws
from bayes_models.posterior.graph_draws import for_new_rows
from bayes_models.posterior.hypotheses import hypothesis_table
from bayes_models.posterior.importing import imported, reference_fit
from bayes_models.posterior.joining import joined_draws
from bayes_models.posterior.predictive import replicated, require_no_term
from bayes_models.posterior.quantities import DrawnEffects
from bayes_models.posterior.saving import save
from bayes_models.posterior.scoring import Loo, loo
from bayes_models.posterior.sensitivity import prior_sensitivity
from mle_reference.arrays import Seed, generator, quiet, tail_probability, whole_number
from mle_reference.contract.model import Model
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, Note, choose, flag, listing, warn_of
from mle_reference.files import PathLike
from mle_reference.formulas.tokens import readable
from mle_reference.progress import watched
from mle_reference.results.fit import Fit
from mle_reference.results.items import item_table
from mle_reference.results.noted import Caveats, doubts_among, noted
from mle_reference.results.pooling import differing_bases, gathered_notes, require_alike
from mle_reference.results.ratings import shown_parameters, thresholds_of
from mle_reference.results.summary import Section, Summary
from mle_reference.tables.columns import as_frame


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(DrawnEffects):
    """Draws from the posterior, as `sample` returns them.

    In its tables ``estimate`` is the posterior median and ``se`` the draws' standard deviation. The categories'
    probabilities are taken at the quantile near the median at which they sum to one.

    Attributes
    ----------
    model : Model
    fit : Fit or None
        The default estimate, where there is one.
    priors : dict
        The prior of each parameter, and any hyperpriors.
    notes : tuple of Note
        What you must know about these draws.
    settings : dict
        The sampler's draws, tune, chains, target_accept and seed.
    """

    model: Model
    fit: Fit | None
    priors: Priors
    notes: tuple[Note, ...]
    settings: Mapping[str, Any]
    record: Draws  # like ``spec``, for this library's own code
    imputed: tuple[Model, ...] = ()  # each table's model, where posteriors were joined

    @property
    def draws(self) -> pd.DataFrame:
        """A column for each parameter, indexed by chain and draw."""
        index = pd.MultiIndex.from_product(map(range, self.record.shape), names=["chain", "draw"])
        return pd.DataFrame(self.record.pooled, index, list(self.record.names), copy=True)

    @property
    def divergences(self) -> int:
        """The number of draws whose trajectory diverged."""
        return int(self.record.statistics["diverging"].sum())

    @property
    def converged(self) -> bool:
        """No divergences, and for every parameter an R-hat of at most 1.01 and a bulk ESS of at least 400."""
        return not self.record.faults

    @classmethod
    @quiet
    def from_idata(cls, model: Model, idata: Any, *, priors: Any = None) -> "Posterior":
        """Take draws from PyMC's own samplers, to get this library's tables, predictions and plots.

        Parameters
        ----------
        model : Model
            The model whose graph was sampled.
        idata : InferenceData or DataTree
            What ``pm.sample`` gave for ``bm.build(model)``, or for an extension of it. With a term of your own in
            the predictor, only the fitted rows can be predicted.
        priors : dict or "default", optional
            The ``priors=`` of that graph. Without them the summary lists none, and there is no `prior_sensitivity`.

        Returns
        -------
        Posterior
            Its ``idata`` is the one given.
        """
        chosen, record, notes = imported(graph_of(model), idata, priors)
        warn_of(notes)
        settings = dict(zip(("chains", "draws"), record.shape, strict=True)) | {"sampler": "PyMC"}
        posterior = cls(model, reference_fit(model), chosen, tuple(notes), settings, record)
        vars(posterior)["idata"] = idata
        return posterior

    @cached_property
    def idata(self) -> Any:
        """The draws as ``pm.sample`` would lay them out, for PyMC: ``to_arviz(predictive=False)``."""
        return self.to_arviz(predictive=False)

    @watched("Laying the draws out for ArviZ")
    def to_arviz(self, *, predictive: bool | None = None, seed: Seed = None) -> Any:
        """Lay the draws out for ArviZ, with all the groups that its plots need.

        Parameters
        ----------
        predictive : bool, optional
            Whether to add the groups ``prior``, ``prior_predictive`` and ``posterior_predictive``, in which the fitted
            rows are drawn again in their own clusters. By default they are, if rows × draws is at most 20 million.
        seed : int or Generator, optional
            For those draws, and for latent variables that were integrated out. By default the sampler's.

        Returns
        -------
        InferenceData or DataTree
            Also with the parameters, the free variables of ``bm.build(model, priors)``, its data, the log-prior, and
            the log-likelihood by row if there are no weights and rows × draws is at most 20 million.
        """
        require_no_term(self.notes)
        rng = generator(np.random.SeedSequence([1, self.settings.get("seed", 0)]) if seed is None else seed)
        predictive = None if predictive is None else flag("predictive", predictive)
        return to_arviz(graph_of(self.model), self.priors, self.record, predictive, rng)

    @noted
    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise each parameter.

        Parameters
        ----------
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            Mean, sd, median, the equal-tailed interval, Monte Carlo error, ESS and R-hat.
        """
        tail, values = tail_probability(level), self.record.pooled
        median, lower, upper = np.quantile(values, [0.5, tail, 1 - tail], axis=0)
        sd = values.std(axis=0, ddof=min(1, len(values) - 1))
        columns = {"mean": values.mean(axis=0), "sd": sd, "median": median, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self.record.diagnostics.index).join(self.record.diagnostics)

    @noted
    def hypothesis(self, hypothesis: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Give the posterior probability of statements about the parameters.

        Parameters
        ----------
        hypothesis : str or list of str
            Such as ``"a > b"``, ``"a / b > 2"``, ``"0.9 < exp(a) < 1.1"`` or ``"a > 0 and b > 0"``, with arithmetic,
            ``exp``, ``log``, ``sqrt`` and ``abs``. A term with one coefficient may stand for it. Whatever
            ``wald_test`` takes gives its estimate and interval, but an equation has no probability.
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            For each, ``estimate``, ``se``, ``lower`` and ``upper`` of the left side less the right, or of the side
            that is no number; and the statement's ``probability``, with its Monte Carlo error ``mcse``.
        """
        return hypothesis_table(self.spec, self.record, hypothesis, level)

    @noted
    def thresholds(self, *, gaps: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Summarise every threshold of a model of ratings, also those that a structure implies.

        Parameters
        ----------
        gaps : bool
            Give the gaps between neighbouring thresholds instead, each named for its category.
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` for each.
        """
        return self._interval(thresholds_of(self.spec, gaps), level)

    @noted
    def items(self, column: str | None = None, *, group: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Summarise each item's discrimination and thresholds, for a standard normal trait.

        Parameters
        ----------
        column, group : str, optional
            The factor that labels the items, and the grouping whose intercept is the trait, as for a fit.
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by item and parameter.
        """
        return item_table(self.spec, column, group, lambda quantity: self._interval(quantity, level))

    @noted
    def random_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise each cluster's effects in a mixed model.

        Parameters
        ----------
        group : str, optional
            The grouping, by default the first.
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            A row for each cluster, with estimate, se, lower and upper for each effect.
        """
        return self._interval(self.spec.random_effects(group), level)

    @noted
    def true_values(self, column: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise the true values of a mismeasured covariate.

        Parameters
        ----------
        column : str, optional
            The covariate, by default the first.
        level : float
            The probability that the intervals hold.

        Returns
        -------
        DataFrame
            Estimate, se, lower and upper for each row.
        """
        columns = [name[len("true[") : -1] for name in self.record.latent if name.startswith("true[")]
        if not columns:
            raise InputError("This posterior has no true values: it is of another family, or its notes say why.")
        choose("mismeasured covariate", columns[0] if column is None else column, columns)
        key = f"true[{column or columns[0]}]"
        (index,) = self.record.latent[key].axes.values()
        return self._interval(Quantity(lambda params: params, index, given_latent=lambda _, latent: latent[key]), level)

    def summary(self) -> Summary:
        """Describe the whole result.

        Returns
        -------
        Summary
            Text when printed, HTML in a notebook.
        """
        facts = [("Formula", self.spec.formula_text), *self.spec.row_facts()]
        shown = self.table().drop(columns=["median", "mcse_mean", "ess_tail"]).rename_axis(None)
        shown = shown.loc[shown_parameters(self.spec, list(shown.index))]
        sections = [
            Section(facts=[*facts, *sampler_facts(self)]),
            Section("Posterior, with 95% intervals", table=shown),
            prior_section(self),
            Section("Notes", sentences=self.notes),
        ]
        return Summary(f"{self.model.title}: posterior", sections)

    @watched("Simulating responses")
    def predictive(self, draws: int = 200, *, new: Any = None, seed: Seed = None) -> pd.DataFrame:
        """Simulate repeats of the whole study, in which clusters get new effects, or the responses of new rows.

        Parameters
        ----------
        draws : int
            The number of repeats.
        new : DataFrame or dict of columns, optional
            Rows as for `predict`. A known cluster keeps its effects. Any other gets new ones in each draw, which its
            rows share. A mismeasured covariate is taken as a reading, and GEE draws each row alone.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            The responses under your labels, indexed by draw and row.
        """
        require_no_term(self.notes)
        if new is None:
            require_one_table(self, "predictive without ``new=``")
        rng = generator(seed)
        record = self.record if new is None else self.record.with_latent
        possible = np.flatnonzero(graph_of(self.model).allowed(record.params))
        if not len(possible):
            raise InputError("In every draw the thresholds cross, so nothing can be simulated.")
        chosen = possible[rng.choice(len(possible), whole_number("draws", draws), replace=draws > len(possible))]
        if new is None:
            return replicated(self.model, record.params[chosen], rng)
        named = {name: values[chosen] for name, values in record.named().items()}
        return for_new_rows(self.model, self.priors, named, as_frame(new), rng)

    def joined(self, *others: "Posterior") -> "Posterior":
        """Pool this posterior with those of other imputed tables, as `mle.pool` does.

        Parameters
        ----------
        *others : Posterior
            Of the same model, one for each further table.

        Returns
        -------
        Posterior
            With as many draws from each. An effect is averaged over the rows of each draw's own table, and the chains
            are checked table by table.
        """
        each = (self, *others)
        if not others or not all(isinstance(other, Posterior) for other in others):
            raise InputError("pool needs a list of two or more fits, or of posteriors, one for each imputed table.")
        require_alike([own.spec for own in each], "posterior")
        if bases := differing_bases(models := tuple(own.model for own in each)):
            raise InputError(
                f"Each table gave {listing(map(readable, bases))} a basis of its own, so the draws do not mean the "
                "same. State its knots, or its centre and scale, in the formula, and sample again."
            )
        record = joined_draws([own.record for own in each])
        notes = gathered_notes([own.notes for own in each], "posterior")
        finding = f"These are the joined draws of {len(each)} imputed tables, under priors such as the first table's."
        settings = {**self.settings, **dict(zip(("chains", "draws"), record.shape, strict=True))}
        return Posterior(self.model, None, self.priors, (Note(finding, "pooled"), *notes), settings, record, models)

    @watched("Scoring the draws")
    def loo(self, unit: str | None = None) -> Loo:
        """Estimate the expected log predictive density by leave-one-out cross-validation.

        Parameters
        ----------
        unit : {"row", "cluster"}, optional
            What is left out. By default it is a row.

        Returns
        -------
        Loo
            With ``elpd``, ``se``, ``p_loo``, ``pointwise`` and ``notes``.
        """
        require_no_term(self.notes)
        require_one_table(self, "loo")
        return loo(self.spec, self.record, unit, any(note.code == "posterior_widened" for note in self.notes))

    @noted
    def prior_sensitivity(self) -> pd.DataFrame:
        """Find how much each parameter's posterior would move if the priors were twice as firm.

        Returns
        -------
        DataFrame
            ``shift`` of the mean in standard deviations, the relative ``sd_change``, and whether either ``matters``.
        """
        require_one_table(self, "prior_sensitivity")
        return prior_sensitivity(self.model, self.priors, self.record)

    @watched("Saving")
    def save(self, path: PathLike, *, labels: bool = False) -> None:
        """Write netCDF for `bm.load`.

        Parameters
        ----------
        path : str or Path
            The file. It holds the columns of data that the model uses.
        labels : bool, default False
            Also keep the table's index and its unused categories. Without them, rows are numbered from 0.
        """
        require_one_table(self, "save")
        save(path, self.model, self.fit, self.priors, self.notes, self.settings, self.record, flag("labels", labels))

    @property
    def _specs(self) -> Sequence[Spec]:
        return [model.spec for model in self.imputed or (self.model,)]

    def _caveats(self) -> Caveats:
        notes = doubts_among(self.notes)
        # An earlier release's file has its notes as plain text.
        if not self.converged and "chains_failed" not in [note.code for note in notes]:
            notes += (Note("The chains failed their checks.", "chains_failed", severity="error"),)
        status = {} if self.fit is None else self.fit.status
        if unbounded := [name for name, mark in status.items() if mark == "unbounded"]:
            text = f"The data leave {listing(unbounded, 12)} unbounded, so its posterior rests on the prior."
            notes += (Note(text, "rests_on_prior", parameters=unbounded, severity="warning"),)
        if not self.converged:
            return Caveats(notes, failure="chains failed")
        return Caveats(notes, dict.fromkeys(unbounded, "rests on the prior"))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "idata"}

    def __repr__(self) -> str:
        chains, draws = self.record.shape
        return f"<Posterior {self.model.formula!r}, {chains} chains of {draws:,}; print(post.summary()) shows it>"


def require_one_table(posterior: Posterior, what: str) -> None:
    if posterior.imputed:
        raise InputError(f"{what} needs the posterior of one table, and this one is pooled. Use each table's own.")


def sampler_facts(posterior: Posterior) -> list[tuple[str, str]]:
    """A summary's lines on the sampler and its chains."""
    text = "NUTS, {chains} chains of {draws:,} draws after {tune:,} to tune, seed {seed}"
    if "sampler" in posterior.settings:
        text = "{sampler}, {chains} chains of {draws:,} draws"
    table = posterior.record.diagnostics
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    checks = f"{posterior.divergences} divergences, R-hat at most {r_hat:.3f}, bulk ESS at least {ess:,.0f}"
    return [
        ("Sampler", text.format(**posterior.settings)),
        ("Chains", f"{'clean' if posterior.converged else 'FAILED'}: {checks}"),
    ]


def prior_section(posterior: Posterior) -> Section:
    """A summary's list of the priors."""
    names = shown_parameters(posterior.model.spec, list(posterior.priors))
    priors = posterior.priors
    texts = {"thresholds" if priors[name].joint else name: repr(priors[name]) for name in names}
    return Section("Priors", facts=list(texts.items()))

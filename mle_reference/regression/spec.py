"""A regression described once. A response's own spec adds its arrays, its predictions and its draws."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, ClassVar, Generic, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.parameters import Parameter, Params
from mle_reference.contract.quantity import Latent, Quantity
from mle_reference.contract.rows import WEIGHTED
from mle_reference.contract.spec import DesignBlock, Pointwise, Spec
from mle_reference.errors import Doubt, InputError, choose, flag, marked_text, unknown
from mle_reference.formulas.design import factors_of
from mle_reference.formulas.parse import RandomTerm
from mle_reference.latent import grouping, rules
from mle_reference.latent.effects import Conditional, shifts
from mle_reference.latent.levels import Level, check_correlations, depth_of
from mle_reference.latent.problem import Marginal
from mle_reference.latent.search import Settings
from mle_reference.numerics.adjusted import Variances
from mle_reference.numerics.inference import Inference
from mle_reference.numerics.optimise import Likelihood
from mle_reference.numerics.sandwich import CORRECTED
from mle_reference.regression import weighting
from mle_reference.regression.case_deletion import CaseDeletion
from mle_reference.regression.estimate import DEFAULTS, Request, estimate
from mle_reference.regression.predict import RandomTerms, Shift
from mle_reference.regression.problem import Problem, ProblemT, Sample, Separated
from mle_reference.regression.weak_parts import WeakPartProfiles, is_weak, with_weak_penalty
from mle_reference.results.small_sample import small_sample
from mle_reference.tables.columns import groups_of
from mle_reference.tables.factors import Reference
from mle_reference.tables.sampling import Sampling
from mle_reference.tables.survey import survey_of

ShiftOf = Callable[[str], Shift]  # from the way to treat the random effects

_MISFIT = ("overdispersion", "excess_zeros", "no_shared_factor", "negative_dependence")  # a wrong offset causes these
_INDEPENDENT = Doubt(
    "This rests on the likelihood, which knows nothing of ``groups=``: that changes only the standard errors.",
    "rests_on_likelihood",
    advice="Use Wald tests and intervals, the bootstrap of clusters, or a random intercept for those clusters.",
)


class RegressionSpec(Spec, Generic[ProblemT]):
    """A subclass's ``__init__`` calls `bind_grouped`, builds its ``arrays``, and ends with `complete`."""

    predict_keywords: ClassVar[tuple[str, ...]] = ("kind",)

    groupings: Sequence[grouping.Grouping]
    random: RandomTerms
    clusters: Array | None = None  # each row's under ``groups=``

    @property
    @abstractmethod
    def sample(self) -> Sample:
        """The arrays."""

    @property
    @abstractmethod
    def location(self) -> DesignBlock:
        """The design that the random effects are added to, with the positions of its coefficients."""

    @abstractmethod
    def new_problem(self, adaptive: bool = True, collapse: bool = True) -> ProblemT:
        """The likelihood in search coordinates. Unless it is ``collapse``, equal rows stay apart."""

    @abstractmethod
    def prediction(self, rows: pd.DataFrame, shift_of: ShiftOf, *args: Any, **how: Any) -> Quantity:
        """`predictor`, once its keywords are known to be among the ``predict_keywords``."""

    @abstractmethod
    def drawn(self, params: Array, shift: Array | float, rng: np.random.Generator) -> pd.DataFrame:
        """`simulate`, with a ``shift`` added to each row's linear predictor."""

    def separating_levels(self, separated: Separated) -> Sequence[str]:
        """Phrases for the levels of factors at which the response is predicted perfectly."""
        return ()

    def offset_doubt(self) -> Doubt | None:
        """A doubt about an offset that seems to be in the wrong units."""
        return None

    # Describing the model.

    def bind_grouped(
        self,
        formula: Any,
        table: pd.DataFrame,
        options: Mapping[str, Any],
        random: Sequence[RandomTerm],
        sampling: Sampling,
        *,
        required: Sequence[str],
        covariates: Sequence[str],
        **keywords: Any,
    ) -> None:
        """`bind` the rows, and find how the ``random`` terms and the ``sampling`` group them."""
        sampling.refuse_beside(**{key: keywords.get(key) for key in ("weights", "group_weights")})
        keywords |= {"required": [*required, *sampling.columns], "sampling_weights": sampling.weight_columns}
        bind = partial(self.bind, formula, table, {**options, **sampling.options}, **keywords)
        # Only the rows in use show which grouping is outermost, so a wrong guess is bound again.
        bind(groups=random[0].groups if random else sampling.cluster_columns)
        self.groupings = grouping.groupings_of(random, self.data)
        self.covariates = tuple(dict.fromkeys(covariates))
        if random and (outermost := grouping.outermost_columns(self.groupings)) != self.group_columns:
            bind(groups=outermost)
        weighting.require_independent_units(sampling, self.groupings)
        self.clusters = self._stated_clusters(sampling) if sampling.groups else None
        if sampling.is_survey:
            self._read_survey(sampling)

    def _stated_clusters(self, sampling: Sampling) -> Array:
        """Each row's unit under ``groups=``."""
        self.choose_units(sampling)
        if self.groupings:
            weighting.require_within(self.data, self.groupings[0], self.unit_columns)
            self.group_columns = tuple(dict.fromkeys([*self.unit_columns, *self.group_columns]))
        elif self.weight_columns[1] or self.sampling_columns[1]:
            raise InputError(
                "Beside ``groups=``, ``group_weights=`` needs a random term whose clusters it counts. Write the "
                "repeated clusters out, or give a survey's weights as ``sampling_weights=``."
            )
        clusters = groups_of(self.data, self.unit_columns).codes
        self.unmodelled = (_INDEPENDENT,)
        if not (clusters.any() or sampling.is_survey):
            groups = sampling.options["groups"]
            raise InputError(f"``groups={groups!r}`` has one cluster, which gives no standard error. Leave it out.")
        return clusters

    def _read_survey(self, sampling: Sampling) -> None:
        """Its units are those of ``groups=``, or else the outermost clusters, or else the rows."""
        if self.groupings and sampling.strata:
            weighting.require_within(self.data, self.groupings[0], [sampling.strata])
        sampling, notes = weighting.with_all_stages(sampling, self.groupings, self.data)
        columns = self.unit_columns
        units = self.clusters
        if units is None:
            units = groups_of(self.data, columns).codes if columns else np.arange(len(self.data))
        self.survey = survey_of(sampling, self.source, self.selection.kept, columns, units)
        self.notes, self.unmodelled = (*self.notes, *notes, *self.survey.notes), (WEIGHTED,)

    def weighting(self, levels: tuple[Level, ...]) -> weighting.Weighting:
        """For the response's arrays, once it has built the ``levels`` of the groupings."""
        if self.survey is None:
            rows, clusters = grouping.weights_of(self.groupings, levels, self.data, *self._weight_names)
            by_row, by_cluster = self.weight_scales
            rows = rows * by_row * (1.0 if levels else by_cluster)
            clusters = clusters * by_cluster
        elif levels:
            rows, clusters, levels = weighting.stage_weights(self.survey.sampling, levels, self.data)
        else:
            rows, clusters = self.survey.weights, np.ones(0)
        sampled = self.survey is not None or (bool(self.sampling_columns[1]) if levels else self.sampled)
        return weighting.Weighting(
            weights=rows, cluster_weights=clusters, levels=levels, sampled=sampled, clusters=self.clusters
        )

    @property
    def _weight_names(self) -> list[str | None]:
        return [repeats or sampled for repeats, sampled in zip(self.weight_columns, self.sampling_columns, strict=True)]

    def complete(self, random_designs: Sequence[Sequence[Any]], reference: Reference) -> list[Parameter]:
        """Set what follows from the ``designs`` and the groupings. Gives the parameters of the random effects."""
        self.random = RandomTerms(self.data, self.groupings, random_designs, self.levels, self.covariates)
        self.factors = factors_of(self.designs, reference)
        self.crossed = grouping.crossed_names(self.groupings)
        self.units = ("row", "cluster") if self.levels and self.group_columns else ("row",)
        parameters = []
        for level in self.levels:
            parameters += [Parameter(name, "spread") for name in level.sd_names]
            parameters += [Parameter(name, "correlation") for name in level.cor_names]
        return parameters

    @property
    def levels(self) -> Sequence[Level]:
        return self.sample.levels

    @property
    def naive(self) -> "RegressionSpec":
        """The model that takes every covariate as exact."""
        return self

    def row_facts(self) -> list[tuple[str, str]]:
        if self.clusters is None or self.survey is not None:
            return super().row_facts()
        name = f"{'Independent units' if self.levels else 'Clusters'} ({', '.join(self.unit_columns)})"
        return [*super().row_facts(), (name, f"{self.clusters.max() + 1:,}")]

    def nesting_of(self, group: str) -> tuple[str, ...]:
        return grouping.columns_of(self.groupings, group) or super().nesting_of(group)

    def kept_apart(self, table: pd.DataFrame) -> pd.DataFrame:
        return grouping.kept_apart(self.groupings, table, self.design_columns, self.unit_columns)

    def written_out(self) -> tuple[pd.DataFrame, Array, tuple[Level, ...]]:
        """The table without weights, the fitted row that each of its rows repeats, and its own clusters."""
        table = self.unweighted()
        rows = np.arange(len(self.data)).repeat(self.frequencies.astype(np.int64))
        if (self.frequencies == 1).all():
            return table, rows, tuple(self.levels)
        table = self.kept_apart(table)
        levels = (
            replace(level, codes=groups_of(table, each.columns).codes, z=level.z[rows])
            for level, each in zip(self.levels, self.groupings, strict=True)
        )
        return table, rows, tuple(levels)

    # Fitting it.

    @quiet
    def problem(self, adaptive: bool = True) -> ProblemT:
        """A `new_problem`, which shares its arrays with the last."""
        return self._adaptive_problem.fresh() if adaptive else self.new_problem(adaptive=False)

    @cached_property
    def _adaptive_problem(self) -> ProblemT:
        return self.new_problem()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_adaptive_problem"}

    def searched(self, settings: Settings) -> Problem:
        """The problem that a fit maximises, where a response has a faster one for that alone."""
        return self.problem(settings.adaptive)

    def settings(self, **keywords: Any) -> Settings:
        """The keywords of the model's ``fit``, checked."""
        given = {**vars(DEFAULTS), **keywords}
        if self.survey is not None:
            self.survey.require_design_based(keywords.get("cov", CORRECTED))
        return Settings.checked(self.levels, self.sample.cluster_weights, len(self.parameters), **given)

    def recorded(self, settings: Settings, with_nodes: bool) -> dict[str, Any]:
        """Those that the model's ``fit`` takes. A response may leave out the default nodes, unless ``with_nodes``."""
        return dict(vars(settings))

    def checked(self, params: Params, fill: Array | None = None) -> Array:
        """As `vector`, and the correlations must be those of a covariance matrix."""
        vector = self.vector(params, fill)
        check_correlations(self.levels, vector)
        return vector

    @quiet
    def estimate(self, settings: Settings, start: Params | None = None) -> Estimate:
        """The maximum, with the notes on the model and on its search."""
        first = None if start is None else partial(self.checked, start)
        doubt = self.offset_doubt()
        request = Request(settings, first, causes=self.separating_levels, survey=self.survey)
        try:
            found = estimate(self.searched(settings), request)
        except InputError as error:
            raise InputError(f"{marked_text(error)} {doubt}") if doubt else error from None
        if (minor := found.covariance.minor) and (ratings := self.ratings()) and ratings.response.steps is not None:
            minor = replace(minor, steps=ratings.response.steps[minor.at])
            found = replace(found, covariance=replace(found.covariance, minor=minor))
        notes = found.notes
        if doubt and found.at_supremum:
            notes = (doubt, *(note for note in notes if note.code not in _MISFIT))
        elif doubt:  # the usual advice would mislead
            failure = "The fit did not converge. The likely cause is the offset."
            notes = (doubt, Doubt(failure, "not_converged", advice="Do not report it.", severity="error"))
        return replace(found, notes=(*self.notes, *notes), options=self.recorded(settings, bool(self.levels)))

    @quiet
    def loglike(self, params: Params, nodes: int | str = "auto", adaptive: bool = True) -> float:
        rules.check_nodes(nodes, self.levels, flag("adaptive", adaptive))
        return self.problem(adaptive).log_likelihood(self.checked(params), nodes)

    # What follows a fit.

    def near(self, found: Estimate) -> Array | None:
        several_maxima = self.searched(self.settings(**found.options)).several_maxima
        return None if several_maxima else super().near(found)

    def reweighted_estimates(self, found: Estimate) -> Callable[[Array], Array | None]:
        return CaseDeletion(self.problem(found.options.get("adaptive", True)), found, self.bounds)

    def likelihood(self, found: Estimate) -> Likelihood:
        return self.marginal(found)[0]

    def inference(self, found: Estimate, replicate: ProblemT | None = None) -> Inference:
        """``replicate`` is the likelihood that was maximised, if it had other responses than the model's."""

        @cache
        def describe() -> tuple[Marginal, Variances]:
            likelihood, variances = self.adjustable(found, replicate)
            return with_weak_penalty(likelihood, found.values, (replicate or self.problem()).fading), variances

        inference = small_sample(self, found, describe)
        if "inflation" not in self.options:
            return inference
        problem = replicate or self.problem()
        if not is_weak(problem, found):
            return inference
        fading = range(len(found.values))[problem.fading]
        profiles = WeakPartProfiles(self, found, self.marginal(found, replicate)[0], fading, inference.profiles)
        description = f"{inference.description}; the inflation by its profile likelihood"
        return replace(inference, profiles=profiles, description=description)

    def marginal(self, found: Estimate, problem: ProblemT | None = None) -> tuple[Marginal, Variances]:
        """The likelihood with a fit's own rule, and which of its coordinates are variances."""
        problem = problem or self.problem(found.options.get("adaptive", True))
        return Marginal(problem, found.details.get("nodes", 1)), problem.variances()

    def adjustable(self, found: Estimate, problem: ProblemT | None = None) -> tuple[Marginal, Variances]:
        """The `marginal` that the small-sample intervals adjust."""
        return self.marginal(found, problem)

    def common_rule(self, found: Estimate, smaller: Self, other: Estimate) -> Mapping[str, Any] | None:
        rule, smaller_rule = (
            rules.rule_of({**vars(DEFAULTS), **each.options}, {"nodes": 1, **each.details}) for each in (found, other)
        )
        common = rules.common_rule(self.levels, rule, smaller.levels, smaller_rule)
        return common and {name: value for name, value in common.items() if name in found.options}

    @quiet
    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        return self.drawn(self.checked(params), 0.0, generator(seed))

    def shift(self, rows: pd.DataFrame, effects: str) -> Shift:
        """What the fixed terms leave open in the linear predictor of some rows."""
        return Shift(self.random, self.problem, rows, effects)

    def predictor(self, new: pd.DataFrame, *args: Any, **how: Any) -> Quantity:
        refuse_keywords(how, self.predict_keywords)
        return self.prediction(new, partial(self.shift, new), *args, **how)

    def random_effects(self, group: str | None = None) -> Quantity:
        depth = depth_of(self.levels, group)
        level, conditional = self.levels[depth], Conditional(self.problem())
        return Quantity(
            lambda params: conditional.means(params)[depth],
            level.labels,
            pd.Index(level.names, name="effect"),
            latent_variance=lambda params: conditional.variances(params, depth),
            given_latent=lambda params, latent: latent[f"effect[{level.name}]"],
        )

    @quiet
    def pointwise(self, unit: str) -> Pointwise:
        """Rows are scored given a draw of any random effects, and clusters with those integrated out."""
        choose("unit", unit, self.units)
        levels = self.levels
        if unit == "cluster":
            return Pointwise(self.problem().cluster_log_likelihoods(), self.sample.cluster_weights, levels[0].labels)
        problem = self.new_problem(collapse=False)
        z = self.random.z(self.data)
        clusters = [each.codes for each in levels]

        def by_row(params: Array, latent: Latent) -> Array:
            shift = shifts([latent[f"effect[{level.name}]"] for level in levels], z, clusters)
            return problem.row_log_likelihoods(params, latent, shift + np.zeros(len(self.data)))

        return Pointwise(by_row, self.row_weights, self.data.index)


def refuse_keywords(given: Mapping[str, Any], known: Sequence[str]) -> None:
    for name in given:
        if name not in known:
            raise unknown("keyword of predict", name, [*known, "interval", "level"])

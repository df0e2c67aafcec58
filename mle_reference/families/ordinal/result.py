"""The fit of an ordinal mixed model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import InputError, Note, choose, counted, flag, listing, muted
from mle_reference.families.ordinal import diagnostics
from mle_reference.families.ordinal.arrays import RatingArrays
from mle_reference.families.ordinal.categories import kaplan_meier
from mle_reference.families.ordinal.spec import OrdinalSpec
from mle_reference.latent.duplicates import members
from mle_reference.latent.levels import Level
from mle_reference.regression.mismeasured.result import MismeasuredFit
from mle_reference.regression.result import RegressionFit
from mle_reference.results.descriptives import describe
from mle_reference.results.hypotheses import Test
from mle_reference.results.items import item_table
from mle_reference.results.likelihood_ratio import lr_test
from mle_reference.results.noted import noted, with_notes
from mle_reference.results.ratings import RatingFit, shown_cuts, thresholds_of
from mle_reference.results.summary import Section
from mle_reference.tables.columns import sorted_levels
from mle_reference.tables.matching import codes_of


class OrdinalFit(RegressionFit, RatingFit):
    """What `OrdinalMixed.fit` returns: all that every fit has, with the clusters' effects and checks for ratings."""

    spec: OrdinalSpec

    def predict(
        self,
        new: Any = None,
        *,
        interval: bool | str = False,
        level: float = 0.95,
        scale: str | None = None,
        **how: Any,
    ) -> Any:
        """Give a probability for each category.

        Parameters
        ----------
        new : DataFrame or dict, optional
            The covariates of new rows. The default is the fitted rows.
        interval : bool
            Whether to add standard errors and intervals.
        level : float
            The intervals' coverage.
        scale : {"probability", "score", "above", "mean", "median"}, optional
            In place of the probabilities: the mean score, the chance of lying above each category or, for a numeric
            response, its mean or median in its own units.
        kind : {"auto", "group", "typical", "population"}
            "group" uses the effect of the row's cluster, "typical" an effect of zero, and "population" the average
            over all effects. "auto" takes "group" for a cluster that the fit has seen, and "population" for one that
            is unseen, missing or not given.

        Returns
        -------
        DataFrame
            A column for each category. With ``interval``, there is such a table under each of "estimate", "se",
            "lower" and "upper".

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.OrdinalMixed("rating ~ warm + (1 | judge)", mle.datasets.load("wine")).fit()
        >>> fit.predict({"warm": [0, 1]}).idxmax(axis=1).tolist()
        [2, 3]
        """
        return super().predict(new, interval=interval, level=level, scale=scale, **how)

    @noted
    def table(self, style: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """List the estimates with their standard errors, tests and intervals.

        Parameters
        ----------
        style : "mixor", optional
            Give an intercept and the Cholesky factor as MIXOR does, with its one-sided tests.
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            A row for each parameter.
        """
        if style is None:
            return super().table(level=level)
        choose("table style", style, ["mixor"])
        return diagnostics.mixor_table(self.spec.arrays, self.estimate, self.spec.bounds)

    @noted
    def thresholds(self, *, gaps: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Give every threshold, also those that a structure implies.

        Parameters
        ----------
        gaps : bool
            Give the gaps between neighbouring thresholds instead, each named for its category.
        level : float
            The intervals' coverage.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` for each.

        Examples
        --------
        >>> import mle_reference as mle
        >>> model = mle.OrdinalMixed("rating ~ warm", mle.datasets.load("wine"), thresholds="equidistant")
        >>> model.fit().thresholds(gaps=True)["estimate"].round(2).tolist()
        [1.93, 1.93, 1.93]
        """
        return self._interval(thresholds_of(self.spec, gaps), level)

    @noted
    def items(self, column: str | None = None, *, group: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Give each item of a questionnaire its discrimination and thresholds, for a standard normal trait.

        Parameters
        ----------
        column : str, optional
            The factor that labels the items. The default is the one in ``nominal`` or ``scale``, or else the formula.
        group : str, optional
            The grouping whose random intercept is the trait, by default the one with the most clusters.
        level : float
            The intervals' coverage.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by item and parameter.
        """
        return item_table(self.spec, column, group, lambda quantity: self._interval(quantity, level))

    @noted
    def test_proportional_odds(self) -> pd.DataFrame:
        """Test a common effect against one for each threshold, by likelihood ratio.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``p`` for each term, then for all together. A test whose larger model has
            crossing thresholds is NaN, with a warning. More than 21 categories are first merged into five ranges.
        """
        arrays = self.spec.arrays
        common = self.spec.parameters[len(arrays.free_cuts) :][: len(arrays.x_names)]
        terms = [str(parameter.term) for parameter in common]
        response = self.spec.response
        if not (arrays.many and self.estimate.at_supremum) or arrays.censored.any():
            return diagnostics.proportional_odds(arrays, self.estimate, terms)
        ranges = response.shown(self.spec.row_weights, 5)
        table = diagnostics.proportional_odds(*diagnostics.merged(arrays, self.estimate, ranges), terms)
        return with_notes(table, [Note(f"The test is of the ranges {listing(ranges.labels)}.", "meaning")])

    def descriptives(self) -> pd.DataFrame:
        """Describe the response and each numeric covariate.

        Returns
        -------
        DataFrame
            Each one's count, mean, standard deviation, range and skewness.
        """
        spec = self.spec
        return describe(spec.data, [*spec.responses, *spec.covariates], spec.frequencies)

    def crosstab(self, column: str, *, proportions: bool = False) -> pd.DataFrame:
        """Tabulate a column of the model against the response.

        Parameters
        ----------
        column : str
            A column that the model uses.
        proportions : bool
            Give each row's proportions, in place of counts with totals.

        Returns
        -------
        DataFrame
            A row for each value of the column, and a column for each category. Censored rows are counted apart.
        """
        spec, proportions = self.spec, flag("proportions", proportions)
        choose("column of the model", column, list(spec.data.columns))
        if (distinct := spec.data[column].nunique()) > 1_000:
            raise InputError(f"{column} has {distinct:,} values, too many for a table. See ``descriptives()``.")
        values, response = sorted_levels(spec.data[column]), spec.response
        names = [*response.levels, "censored"] if spec.arrays.censored.any() else response.levels
        kinds = np.where(spec.arrays.censored, response.count, response.codes)
        cells = codes_of(spec.data[column], values) * len(names) + kinds
        counts = np.bincount(cells, spec.frequencies, len(values) * len(names)).reshape(len(values), -1)
        table = pd.DataFrame(counts, pd.Index(values, name=column), pd.Index(names, name=response.name))
        if proportions:
            return table.div(table.sum(axis=1), axis=0)
        table.insert(len(names), "total", table.sum(axis=1), allow_duplicates=True)
        return table if (counts % 1).any() else table.astype(np.int64)

    def _facts(self) -> list[tuple[str, str]]:
        spec, options, arrays = self.spec, self.options, self.spec.arrays
        formula, *rest = super()._facts()
        facts = [formula]
        for key in ("nominal", "scale", "thresholds"):
            if terms := spec.options.get(key):
                facts.append((key.capitalize(), terms if isinstance(terms, str) else " + ".join(terms)))
        facts.append(("Link", f"{arrays.link}; a positive coefficient moves the response up"))
        if arrays.odds != "cumulative":
            facts.append(("Odds", f"{arrays.odds}: {arrays.distribution.compares}"))
        rows = len(spec.row_facts())  # the lines on clusters and the search go between these and the likelihood's
        facts += rest[:rows]
        if "censored" in spec.options:
            count = counted(float(spec.frequencies @ arrays.censored), "row")
            facts.append(("Censored", f"{count}, marked by {spec.options['censored']}"))
        facts += [(f"Clusters ({level.name})", _describe_clusters(arrays, level)) for level in arrays.levels]
        facts += self._integration_facts()
        method = "Fisher scoring" if options["method"] == "scoring" else "Newton"
        state = "converged" if self.converged else "NOT converged"
        facts.append(("Search", f"{method}, {state} after {counted(self.details['iterations'], 'iteration')}"))
        return [*facts, self._errors_fact(), *rest[rows:]]

    def _sections(self) -> list[Section]:
        spec, arrays = self.spec, self.spec.arrays
        many = spec.response.many
        common = self._shown("coefficient")
        sections = [Section(facts=self._facts())]
        if not many:
            sections.append(Section(f"Categories of {spec.response.name}", table=self._categories()))
        sections.append(Section("Coefficients", table=common.iloc[: len(arrays.x_names)]))
        if spec.ratio_sign < 0 and arrays.censored.any() and len(common):
            sections.append(Section("Hazard ratios, exp(−coefficient)", table=self.ratios().rename_axis(None)))
        sections.append(Section("Nominal effects", table=common.iloc[len(arrays.x_names) :]))
        sections.append(Section("Scale effects", table=self._shown("other")))
        sections.append(self._exceedance() if many else self._threshold_section())
        if arrays.structure != "flexible":
            gaps = self.thresholds(gaps=True).rename_axis(None).iloc[: len(arrays.free_cuts) - 1]
            sections.append(Section("Gaps between thresholds", table=gaps))
        sections.append(Section("Random effects", table=self._shown("spread", "correlation")))
        if arrays.link != "cauchit" and any("Intercept" in level.names for level in arrays.levels):
            plain = arrays.dimension == len(arrays.levels) and not arrays.scale_names
            heading = "Intraclass correlation" + ("" if plain else ", where the covariates are 0")
            sections.append(Section(heading, table=self.icc().rename_axis(None).drop(columns="df", errors="ignore")))
        return sections

    def _categories(self) -> pd.DataFrame:
        """Each one's count, beside its share or the number censored there."""
        spec, response, censored = self.spec, self.spec.response, self.spec.arrays.censored

        def totals(weights: Array) -> Array:
            return np.bincount(response.codes, weights, response.count)

        table = pd.DataFrame({"count": totals(spec.frequencies * ~censored)}, list(response.labels))
        if censored.any():
            table["censored above it"] = totals(spec.frequencies * censored)
        if not (spec.frequencies % 1).any():
            table = table.astype(np.int64)
        if not censored.any():
            weighted = totals(spec.row_weights)
            table["weighted share" if spec.survey or spec.sampled else "share"] = weighted / weighted.sum()
        return table

    def _threshold_section(self) -> Section:
        arrays = self.spec.arrays
        if arrays.structure == "flexible":
            return Section("Thresholds", table=self._shown("threshold").drop(columns=["z", "t", "p"], errors="ignore"))
        heading = f"Thresholds, of which the first {len(arrays.free_cuts)} are free"
        return Section(heading, table=self.thresholds().rename_axis(None))

    def _exceedance(self) -> Section:
        """A few points of the observed curve of exceedance, with their thresholds."""
        spec, response = self.spec, self.spec.response
        cuts, every = shown_cuts(spec), thresholds_of(spec, False)
        few = Quantity(lambda params: every.function(params)[cuts], every.index[cuts])
        table = self._interval(few, 0.95).drop(columns="df", errors="ignore").rename(columns={"estimate": "threshold"})
        table.insert(0, "observed", kaplan_meier(spec.categories, spec.row_weights)[response.positions[cuts]])
        lowest, highest, *values = response.brief(response.positions[np.r_[0, -1, cuts]])
        heading = f"Exceedance of {response.name}, which has {response.count:,} values from {lowest} to {highest}"
        return Section(heading, table=table.set_axis([f"above {value}" for value in values]))


class MismeasuredRatingFit(MismeasuredFit, RatingFit):
    """What `OrdinalMixed.fit` returns where a covariate is mismeasured.

    ``predict`` takes ``kind=`` as for any ratings, and ``x="true"`` or ``x="measured"`` for what the new values are.
    """

    def descriptives(self) -> pd.DataFrame:
        """Describe the response and each numeric covariate, as it was read.

        Returns
        -------
        DataFrame
            Each one's count, mean, standard deviation, range and skewness.
        """
        return self._plain().descriptives()

    def crosstab(self, column: str, *, proportions: bool = False) -> pd.DataFrame:
        """Tabulate a column of the formula against the response.

        Parameters
        ----------
        column : str
            A column that the formula uses.
        proportions : bool, default False
            Give each row's proportions, in place of counts with totals.

        Returns
        -------
        DataFrame
            A row for each value of the column, and a column for each category.
        """
        return self._plain().crosstab(column, proportions=proportions)

    @noted
    def test_proportional_odds(self) -> pd.DataFrame:
        """Test each exact term's common effect against one for each threshold, by likelihood ratio.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``p`` for each term without a mismeasured covariate, then for all of those. A test
            whose larger model has crossing thresholds is NaN, with a warning.
        """
        spec, naive = self.spec, self.spec.naive
        assert isinstance(naive, OrdinalSpec)
        own = spec.options["nominal"] or []

        def test(terms: Sequence[str], df: int) -> Test | None:
            options = {**spec.options, "nominal": [*([own] if isinstance(own, str) else own), *terms]}
            with muted():
                larger = type(self.model)(spec.formula, spec.source, **options)
                if len(larger.param_names) != len(self.params) + df:  # an interaction has brought its margins along
                    return None
                other = larger.fit(**self.options)
                return lr_test(self, other) if other.estimate.at_supremum else None

        exact = [str(spec.parameters[j].term) for j in spec.arrays.coefficients if j not in spec.arrays.slopes]
        return diagnostics.nominal_tests(naive.arrays, self.estimate, exact, test)

    def _plain(self) -> OrdinalFit:
        fit = self._of_naive_model()
        assert isinstance(fit, OrdinalFit)
        return fit

    def _facts(self) -> list[tuple[str, str]]:
        formula, *rest = super()._facts()
        options = self.spec.options
        link = "Link", f"{options['link']}; a positive coefficient moves the response up"
        return [formula, link, *([("Odds", options["odds"])] if "odds" in options else ()), *rest]


def _describe_clusters(arrays: RatingArrays, level: Level) -> str:
    repeats = arrays.cluster_weights[arrays.levels[0].codes[members(level.codes)]]
    sizes = np.bincount(level.codes, arrays.weights)
    if arrays.sampled:  # sampling weights count nothing
        repeats, sizes = np.ones(len(sizes)), np.bincount(level.codes)
    text = f"{repeats.sum():,.0f}, of {sizes.min():,.0f} rows"
    if sizes.min() < sizes.max():
        text = text.removesuffix("rows") + f"to {sizes.max():,.0f} rows (mean {repeats @ sizes / repeats.sum():,.1f})"
    return f"{text}; {repeats @ arrays.constant_clusters(level):,.0f} with one response throughout"

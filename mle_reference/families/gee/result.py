"""The GEE fit, with its documented analysis."""

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.errors import InputError, Message, counted, warn_of
from mle_reference.families.gee import diagnostics
from mle_reference.families.gee.correlation import Blocks
from mle_reference.families.gee.sandwich import COVARIANCES
from mle_reference.families.gee.spec import GeeSpec
from mle_reference.families.gee.structures import LOCAL_ODDS, MAX_ORDER, SAME_FOR_ALL_PAIRS
from mle_reference.results.noted import noted
from mle_reference.results.ratings import RatingFit
from mle_reference.results.summary import Section, Summary
from mle_reference.tables.columns import label

_SHOWN_ORDER = 12  # of the working correlation in the analysis


class GeeFit(RatingFit):
    """The root of the estimating equations, from `OrdinalGEE.fit`.

    There is no likelihood, so ``llf``, ``aic`` and ``bic`` are NaN. `qic` and `cic` take their place.

    Examples
    --------
    >>> import mle_reference as mle
    >>> data = mle.datasets.load("respiratory")
    >>> fit = mle.OrdinalGEE("status ~ treated + visit", data, groups="patient").fit()
    >>> list(fit.standard_errors().columns)
    ['robust', 'model', 'ratio']
    """

    spec: GeeSpec

    @property
    def dispersion(self) -> float:
        """φ, which scales the model-based covariance alone."""
        return float(self.details["dispersion"])

    @property
    def cic(self) -> float:
        """Hin and Wang's criterion: the trace of the independence information times the robust covariance."""
        return float(self.details["cic"])

    @property
    def qic(self) -> float:
        """Pan's criterion: −2 times the independence log-likelihood at these estimates, plus 2 CIC."""
        return -2 * float(self.details["quasi_likelihood"]) + 2 * self.cic

    @property
    def hit_rate(self) -> float:
        """The share of rows whose most probable category is the observed one."""
        counts = self.classification().to_numpy()
        return float(np.trace(counts) / counts.sum())

    @noted
    def standard_errors(self) -> pd.DataFrame:
        """Set the robust standard errors beside the model-based ones.

        Returns
        -------
        DataFrame
            By parameter: ``robust``, ``model`` and their ``ratio``, which is near 1 under a good working correlation.
        """
        table = pd.DataFrame({kind: self._series(self.details[f"{kind}_se"], kind) for kind in ("robust", "model")})
        table.loc[self.estimate.marked("unbounded")] = np.nan
        return table.assign(ratio=table["robust"] / table["model"]).rename_axis("parameter")

    @noted
    def working_correlation(self) -> pd.DataFrame:
        """Show the working correlation before any repair, with the mean block on its diagonal.

        Returns
        -------
        DataFrame
            By time and category, up to 400 columns. Where all pairs of rows are alike and there is no ``time``,
            it is that of two rows. Under local odds ratios each pair of rows has its own block, and this is that of
            rows with the response's overall shares.
        """
        spec, structure = self.spec, self.spec.arrays.structure
        blocks = Blocks(np.array(self.details["between"]), np.array(self.details["within"]), structure == "ar1")
        alike = spec.options["time"] is None and structure in SAME_FOR_ALL_PAIRS
        times = spec.times[: 2 if alike else max(2, MAX_ORDER // len(blocks.within))]
        index = pd.MultiIndex.from_product([times, spec.response.levels[:-1]], names=[times.name, spec.response.name])
        return pd.DataFrame(blocks.matrix(np.arange(len(times))), index, index)

    @noted
    def local_odds_ratios(self) -> pd.DataFrame:
        """Show the fitted odds ratios of neighbouring categories in two rows of a cluster.

        Returns
        -------
        DataFrame
            By time and pair of neighbouring categories, down and across, with NaN within one time. Without ``time``
            it is that of two rows.

        Examples
        --------
        >>> import mle_reference as mle
        >>> data = mle.datasets.load("respiratory")
        >>> model = mle.OrdinalGEE("status ~ treated", data, groups="patient", time="visit", correlation="uniform")
        >>> bool(model.fit().local_odds_ratios().loc[1, 2].min().min() > 1)
        True
        """
        spec = self.spec
        if spec.arrays.structure not in LOCAL_ODDS:
            raise InputError(f"Local odds ratios need ``correlation=`` to be one of {', '.join(LOCAL_ODDS)}.")
        if "odds_strength" not in self.details:
            raise InputError("No cluster has two rows that vary, so there are no local odds ratios.")
        times = spec.times if spec.arrays.timed else spec.times[:2]
        strength = np.broadcast_to(self.details["odds_strength"], (len(times), len(times))).copy()
        np.fill_diagonal(strength, np.nan)
        steps = np.diff(self.details["odds_scores"])
        index = pd.MultiIndex.from_product([times, spec.response.cuts], names=[times.name, spec.response.name])
        return pd.DataFrame(np.exp(np.kron(strength, np.outer(steps, steps))), index, index)

    @noted
    def test_proportional_odds(self) -> pd.DataFrame:
        """Test a common effect against one for each threshold, by robust Wald tests.

        Each term is made nominal in turn, and then all together. An interaction is tested with its main effects
        nominal too. The larger models keep this fit's working correlation and covariance, with the default in place of
        "model".

        Returns
        -------
        DataFrame
            By term: Wald's ``statistic``, ``df`` and ``p``, with ``df_denominator`` where the test is an F.
            A test whose larger model has crossing thresholds or no covariance is NaN, with a warning.

        Examples
        --------
        >>> import mle_reference as mle
        >>> data = mle.datasets.load("respiratory")
        >>> fit = mle.OrdinalGEE("status ~ treated + visit", data, groups="patient").fit()
        >>> fit.test_proportional_odds()["df"].to_dict()
        {'treated': 1, 'visit': 1, 'all terms': 2}
        """
        if not self.estimate.at_supremum:
            raise InputError("The fit did not converge, so there is no test of proportional odds. See its notes.")
        design = self.spec.designs[0]
        terms = np.take(design.column_terms, self.spec.proportional).tolist()
        table, notes = diagnostics.proportional_odds(self.spec.arrays, terms, design.term_factors, self.estimate)
        warn_of(notes)
        return table

    @noted
    def classification(self) -> pd.DataFrame:
        """Count the rows by their observed and their most probable category.

        Returns
        -------
        DataFrame
            Observed categories down, predicted ones across. `hit_rate` is the diagonal's share. Sampling weights
            count, scaled to a mean of 1.
        """
        spec, response = self.spec, self.spec.response
        probabilities = self._point(spec.predictor(spec.data))
        size = len(response.declared)
        observed = response.positions[response.codes]
        counts = np.bincount(observed * size + probabilities.argmax(axis=1), spec.row_weights, size * size)
        return pd.DataFrame(
            (counts if (counts % 1).any() else counts.astype(np.int64)).reshape(size, size),
            pd.Index(response.declared, name="observed"),
            pd.Index(response.declared, name="predicted"),
        )

    @quiet
    def analysis(self) -> Summary:
        """Show the summary with the tests of terms, odds ratios, working correlation and classification.

        Returns
        -------
        Summary
            Text when printed, HTML in a notebook.
        """
        sections = [
            *self._sections(),
            Section("Type III Wald tests of terms", table=self.wald_test_terms().rename_axis(None)),
        ]
        if self.spec.ratio_name and len(self.params) >= self.spec.arrays.categories:
            ratios = self.ratios().rename_axis(None)
            ratios.loc[ratios.index.isin(list(self.status))] = np.nan
            sections.append(Section("Odds ratios, for a higher category", table=ratios))
        if "odds_strength" in self.details:
            sections.append(self._odds_section())
        elif self.spec.arrays.structure != "independent":
            sections.append(self._correlation_section())
        counts = self.classification()
        shown = counts.rename(index=label, columns=lambda level: f"as {label(level)}")
        shown["share correct"] = np.diag(counts) / counts.sum(axis=1).to_numpy()
        commonest = counts.sum(axis=1).max() / counts.to_numpy().sum()
        rate = f"The hit rate is {self.hit_rate:.1%}; always naming the commonest category gives {commonest:.1%}."
        sections.append(Section("Classification by the most probable category", table=shown, sentences=[rate]))
        return Summary(self.spec.title, [*sections, Section("Notes", sentences=self.notes)])

    def _odds_section(self) -> Section:
        spec = self.spec
        ratios = self.local_odds_ratios()
        m = self.spec.arrays.categories - 1
        if spec.arrays.structure == "time-exchangeable":
            table = pd.DataFrame(ratios.to_numpy()[:m, m : 2 * m], spec.response.cuts, spec.response.cuts)
            return Section("Local odds ratios", table=table, sentences=["Any two rows of a cluster share these."])
        if spec.arrays.structure == "uniform":
            sentence = f"{ratios.iloc[0, m]:.4g}, for any neighbouring categories in any two rows of a cluster."
            return Section("Local odds ratio", sentences=[sentence])
        names = [label(time) for time in spec.times[:_SHOWN_ORDER]]
        table = pd.DataFrame(ratios.to_numpy()[::m, ::m][: len(names), : len(names)], names, names)
        more = []
        if len(spec.times) > len(names):
            more.append(Message(f"These are the first {len(names)} times; ``local_odds_ratios()`` gives the rest."))
        return Section(f"Local odds ratios, by {spec.times.name}", table=table, sentences=more)

    def _correlation_section(self) -> Section:
        matrix = self.working_correlation()
        m = self.spec.arrays.categories - 1
        alike = self.spec.arrays.structure in SAME_FOR_ALL_PAIRS
        order = 2 * m if alike else max(2, _SHOWN_ORDER // m) * m
        table = matrix.iloc[:order, :order]
        names = [f"{label(time)}:{label(level)}" for time, level in table.index]
        more = []
        if len(matrix) > order:
            more.append(Message(f"These are the first {order // m} times; ``working_correlation()`` gives the rest."))
        return Section(
            f"Working correlation ({':'.join(map(str, matrix.index.names))})",
            table=pd.DataFrame(table.to_numpy().round(4) + 0.0, names, names),
            sentences=["Any two rows of a cluster share this block."] if alike else more,
        )

    def _facts(self) -> list[tuple[str, str]]:
        spec, details = self.spec, self.details
        sizes, weights = spec.groups.sizes, spec.arrays.cluster_weights
        spread = counted(sizes.max(), "row") if np.ptp(sizes) == 0 else f"{sizes.min():,} to {sizes.max():,} rows"
        formula, *facts = super()._facts()
        if nominal := spec.options.get("nominal"):
            facts.insert(0, ("Nominal", nominal if isinstance(nominal, str) else " + ".join(nominal)))
        if spec.group_columns:
            count = len(weights) if spec.sampled else weights.sum()
            columns = spec.group_columns if spec.survey is None else spec.unit_columns
            facts.append(("Clusters", f"{count:,.0f} ({' / '.join(columns)}), of {spread}"))
        covariance = COVARIANCES[self.options["cov"]] if spec.survey is None else "design-based"
        if spec.arrays.unit is not None and self.options["cov"] != "model":
            covariance += f", by {spec.unit_columns[-1]} ({spec.arrays.unit.max() + 1:,})"
        correlation = spec.arrays.correlation_name
        if details["repaired_clusters"]:
            correlation += f", repaired in {counted(details['repaired_clusters'], 'cluster')}"
        facts += [("Link", spec.link.name), ("Working correlation", correlation), ("Standard errors", covariance)]
        if self.options["dispersion"] != 1:
            facts.append(("Dispersion", f"{self.dispersion:.4f}"))
        facts.append(("QIC, CIC", f"{self.qic:.3f}, {self.cic:.3f}"))
        failed = "no, some estimates are unbounded" if details["supremum"] else "NO"
        state = "yes" if self.converged else failed
        return [formula, *facts, ("Converged", f"{state} ({counted(details['iterations'], 'iteration')})")]

    def _limits(self, method: str, which: list[int], level: float) -> Array:
        if method == "profile":
            raise InputError("GEE has no likelihood to profile. Its default intervals allow for few clusters.")
        return super()._limits(method, which, level)

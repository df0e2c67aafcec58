"""Wald tests, and what every test gives back."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Boundary, Spec
from mle_reference.errors import Doubt, InputError, Note, counted, listing, warn_of
from mle_reference.numerics.inference import Inference, f_tail
from mle_reference.numerics.leverages import Leverages
from mle_reference.results import delta
from mle_reference.results.equations import combination_text, constraints
from mle_reference.results.noted import Caveats, warned, with_notes
from mle_reference.results.summary import Section, section_text
from mle_reference.results.terms import term_names, type_three

_RANK = 1e-11  # the least singular value that is more than rounding

_TYPE_THREE = Note(
    "Type III Wald tests: each term with the other factors averaged over equally and the other numbers at their "
    "means, whatever the reference levels.",
    "meaning",
)
_TOO_MANY_RESTRICTIONS = (
    "The independent units are few for so many restrictions, so this is the model-based statistic over their mean "
    "design effect, as by Rao and Scott."
)


@dataclass(frozen=True)
class Test:
    """The result of a test.

    Attributes
    ----------
    statistic, df, pvalue : float
    distribution : str
        What the statistic was referred to.
    notes : tuple of Note
    table : DataFrame or None
        For a Wald test, each tested combination's ``estimate``, ``se``, ``lower`` and ``upper``.
    df_denominator : float
        The second degrees of freedom of F. They are infinite for a chi-square.
    """

    __test__ = False  # not one of pytest's

    name: str
    statistic: float
    df: float
    pvalue: float
    distribution: str = "chi-square"
    notes: tuple[Note, ...] = ()
    table: pd.DataFrame | None = field(default=None, compare=False)
    df_denominator: float = math.inf

    def under(self, caveats: Caveats) -> "Test":
        """The test with the doubts about its fit, which its table carries too."""
        notes = tuple(dict.fromkeys([*self.notes, *caveats.notes]))
        table = None if self.table is None else with_notes(caveats.on(self.table), notes)
        return replace(self, notes=notes, table=table)

    def __repr__(self) -> str:
        p = "p < 0.0001" if self.pvalue < 1e-4 else f"p = {self.pvalue:.4f}"
        head = f"{self.name}: {self.statistic:.3f} on {self.df:g} df, {p} ({self.distribution})."
        lines = [" ".join([head, *self.notes])]
        return "\n".join(lines if self.table is None else [*lines, section_text(Section(table=self.table))])


@quiet
def wald_test(spec: Spec, found: Estimate, inference: Inference, hypothesis: Any, value: Any, level: float) -> Test:
    """See `Fit.wald_test`."""
    matrix, target = constraints(spec, hypothesis, value)
    term = isinstance(hypothesis, str) and hypothesis in term_names(spec) and hypothesis not in found.names
    tested = type_three(spec)[hypothesis].linearised(found.values) if term and not target.any() else (matrix, target)
    test = wald(found, inference, *tested)
    notes = [*test.notes, Note("This is the term's Type III test.", "meaning")] if term else list(test.notes)
    spreads = np.array([parameter.kind == "spread" for parameter in spec.parameters])
    if (matrix[:, spreads].any(axis=1) & (np.count_nonzero(matrix, axis=1) == 1) & (target == 0)).any():
        finding = "A Wald test that a variance is 0 misleads, since 0 is its boundary."
        notes.append(Doubt(finding, "boundary_test", advice="Use ``mle.lr_test``."))
    warn_of(notes)
    estimates = matrix @ found.values
    errors = np.linalg.norm(found.loadings(matrix, found.axes), axis=1)
    loadings = found.loadings(matrix, inference.axes)
    below, above = inference.reach(loadings, level)
    index = pd.Index([combination_text(row, found.names) for row in matrix], name="combination")
    columns = {"estimate": estimates, "se": errors, "lower": estimates - below, "upper": estimates + above}
    if inference.shows_df:
        columns["df"] = inference.degrees(loadings)
    return replace(test, notes=tuple(notes), table=pd.DataFrame(columns, index))


def term_tests(spec: Spec, found: Estimate, inference: Inference) -> pd.DataFrame:
    """See `Fit.wald_test_terms`."""
    rows, partial, members = {}, [], term_names(spec)
    for term, hypothesis in type_three(spec).items():
        try:
            test = wald(found, inference, *hypothesis.linearised(found.values))
            rows[term] = (test.statistic, int(test.df), test.df_denominator, test.pvalue)
        except InputError:
            rows[term] = (np.nan, len(members[term]), np.nan, np.nan)
        if hypothesis.partial:
            partial.append(term)
    notes = [_TYPE_THREE]
    if partial:
        finding = (
            f"Empty or aliased cells leave some contrasts of {listing(partial)} unknown. Each test covers those that "
            "are estimable, and is NaN if none is."
        )
        notes.append(Doubt(finding, "not_estimable"))
    columns = pd.Index(["statistic", "df", "df_denominator", "p"], name="Type III")
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)
    if not inference.shows_df:
        del table["df_denominator"]
    return warned(table, notes)


def boundary_test(name: str, statistic: float, df: int, boundary: Boundary) -> Test:
    """Refer a statistic to chi-square or, with any parameters on a `Boundary`, to a mixture of chi-squares."""
    count, weights, notes = boundary.count, boundary.weights, boundary.notes
    if weights is None:
        weights = tuple(math.comb(count, k) / 2**count for k in range(count + 1))
        if count > 1:
            finding = "With several variances the mixture's weights are approximate;"
            notes += (Note(finding, "approximate_mixture", advice="``mle.bootstrap`` gives another test."),)
    orders = range(df - count, df + 1)
    tails = [special.chdtrc(order, statistic) if order else float(statistic < 1e-8) for order in orders]
    distribution = f"mixture of chi-squares on {listing(orders)} df" if count else "chi-square"
    return Test(name, statistic, df, float(np.dot(weights, tails)), distribution, notes)


def wald(found: Estimate, inference: Inference, matrix: Array, target: Array) -> Test:
    """Test ``matrix @ params = target``. Restrictions that repeat others count once."""
    if not matrix.any():
        raise InputError("The hypothesis involves no parameter.")
    _require_estimable(found, matrix)
    errors = np.linalg.norm(found.axes, axis=1)
    distinct, _, units = _spectrum(matrix * np.where(errors > 0, errors, 1.0))
    scaled = target / units
    if np.linalg.norm(scaled - distinct @ (distinct.T @ scaled)) > 1e-8 * np.linalg.norm(scaled):
        raise InputError("The equations of the hypothesis contradict each other.")
    loadings = found.loadings(matrix, inference.axes)
    gaps = matrix @ found.values - target
    if isinstance(leverages := inference.freedom, Leverages):
        whitening = _whitening(loadings)
        if leverages.too_many_for_hotelling(whitening @ loadings):
            statistic = float(np.sum((whitening @ gaps) ** 2)) * leverages.dispersion
            model_based = Test("Wald", statistic, len(whitening), np.nan)
            return by_design_effect(model_based, leverages, whitening @ loadings, Boundary(0), _TOO_MANY_RESTRICTIONS)
    whitening = _whitening(inference.rooted(loadings))
    df, notes = len(whitening), []
    if df == 0:
        raise InputError("The hypothesis is not estimable: the covariance gives it no variance.")
    if df < distinct.shape[1]:
        finding = f"The covariance is singular, so only {df} of the restrictions are tested."
        notes.append(Doubt(finding, "restrictions_dropped"))
    gaps, loadings = whitening @ gaps, whitening @ loadings
    statistic = float(gaps @ gaps)
    factor, denominator = (1.0, np.inf) if inference.freedom is None else inference.freedom.joint(loadings)
    if df == 1:
        pvalue = float(inference.pvalues(loadings, gaps)[0])
    else:
        pvalue = f_tail(factor * statistic / df, df, denominator)
    if np.isnan(pvalue):
        finding = f"There are too few independent units to test {counted(df, 'restriction')} at once, so p is NaN."
        notes.append(Doubt(finding, "no_degrees_of_freedom", advice="Test fewer." if df > 1 else ""))
    how = "over df" if factor == 1 else f"times {factor / df:.4g}"
    distribution = "chi-square" if denominator == np.inf else f"{how}, as F({df}, {round(denominator, 1):g})"
    return Test("Wald", statistic, df, pvalue, distribution, tuple(notes), df_denominator=denominator)


def by_design_effect(test: Test, leverages: Leverages, loadings: Array, boundary: Boundary, finding: str) -> Test:
    """Rao and Scott's (1984) test: a model-based chi-square over its restrictions' mean design effect, as an F.

    The ``finding`` is for its note, and may have a field ``{mean}``.
    """
    mean, numerator, denominator = leverages.design_effect(loadings, test.df)
    if boundary.count:  # a variance's sandwich is too noisy to make a test surer
        mean = max(mean, 1.0)
    statistic = test.statistic / mean
    pvalue = f_tail(statistic / test.df, numerator, denominator)
    distribution = f"over df, as F({round(numerator, 1):g}, {round(denominator, 1):g})"
    if boundary.count:
        pvalue, distribution = mixture_by_way_of_f(pvalue, int(test.df), boundary)
    note = Note(finding.format(mean=mean), "rao_scott")
    if np.isnan(pvalue):
        note = Doubt("There are too few independent units to test this, so p is NaN.", "no_degrees_of_freedom")
    return Test(test.name, statistic, test.df, pvalue, distribution, (*test.notes, note), df_denominator=denominator)


def mixture_by_way_of_f(pvalue: float, df: int, boundary: Boundary) -> tuple[float, str]:
    """The p-value on a boundary and its distribution's name, for the chi-square that has an F test's ``pvalue``."""
    mixture = boundary_test("", float(special.chdtri(df, pvalue)), df, boundary)
    return mixture.pvalue, f"{mixture.distribution}, by way of F"


def _require_estimable(found: Estimate, matrix: Array) -> None:
    """Unbounded coefficients may still have a finite difference, so it is the combination that is judged."""
    errors = np.linalg.norm(matrix @ found.axes, axis=1, keepdims=True)
    unknown = (np.abs(matrix @ found.open_directions) > delta.NEGLIGIBLE * errors).any(axis=1)
    unknown |= matrix[:, found.marked("boundary")].any(axis=1)
    if unknown.any():
        causes = np.array(found.names)[matrix[unknown].any(axis=0) & ~np.isfinite(found.errors)]
        raise InputError(f"The hypothesis is not estimable: {listing(causes)} has no standard error.")


def _whitening(loadings: Array) -> Array:
    """What recombines some restrictions to be independent, and to have a variance of 1."""
    directions, spreads, lengths = _spectrum(loadings)
    return (directions / spreads).T / lengths


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """With rows scaled to length 1: the left singular vectors and values that are not 0, and the rows' lengths."""
    lengths = np.linalg.norm(matrix, axis=1)
    lengths = np.where(lengths > 0, lengths, 1.0)
    vectors, values, _ = np.linalg.svd(matrix / lengths[:, None], full_matrices=False)
    return vectors[:, values > _RANK], values[values > _RANK], lengths

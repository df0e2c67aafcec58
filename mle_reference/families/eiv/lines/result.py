"""The fit of York's line, of weighted Deming regression, or of a line with error in the response alone."""

import numpy as np
from scipy import special

from mle_reference.errors import InputError
from mle_reference.families.eiv.lines.estimate import chi_square
from mle_reference.families.eiv.lines.spec import LineSpec
from mle_reference.families.eiv.result import LinearFit
from mle_reference.results.hypotheses import Test
from mle_reference.results.summary import Section

_ESTIMATORS = {
    "york": "York's line: no scatter beyond the stated errors",
    "proportional": "weighted Deming: errors proportional to the level",
    "scattered": "maximum likelihood: the response's stated error, and further scatter",
}


class LineFit(LinearFit):
    """A line from `ErrorsInVariables.fit` with ``scatter=False``, ``proportional=True`` or error in the response alone.

    It has all that a `LinearFit` has, and for York's line the MSWD with its test.
    """

    spec: LineSpec

    @property
    def mswd(self) -> float:
        """York's mean square of weighted deviations, which is near 1 if the errors are right. NaN for another line."""
        if self.spec.arrays.kind != "york":
            return np.nan
        test = self.mswd_test()
        return test.statistic / test.df

    def mswd_test(self) -> Test:
        """Test that the stated errors explain all the scatter about York's line.

        Returns
        -------
        Test
            ``statistic`` is the sum of squared weighted deviations, ``df`` the rows less the coefficients, and
            ``pvalue`` the chance of so much scatter.

        Examples
        --------
        >>> import mle_reference as mle
        >>> points = mle.datasets.load("pearson_york")
        >>> fit = mle.ErrorsInVariables("y ~ x", points, error_sd={"x": "x_sd", "y": "y_sd"}, scatter=False).fit()
        >>> round(fit.mswd, 3), round(fit.mswd_test().pvalue, 3)
        (1.483, 0.157)
        """
        if self.spec.arrays.kind != "york":
            raise InputError("The MSWD is for York's line, whose errors are all known: fit it with ``scatter=False``.")
        total, freedom = chi_square(self.spec.structure(self.estimate.values))
        return Test("Scatter beyond the errors", total, freedom, float(special.chdtrc(freedom, total)))

    def _sections(self) -> list[Section]:
        kind = self.spec.arrays.kind
        facts, coefficients = self._leading_sections(_ESTIMATORS[kind])
        if kind == "york":
            test = self.mswd_test()
            p = "p < 0.0001" if test.pvalue < 1e-4 else f"p = {test.pvalue:.4f}"
            text = f"{self.mswd:.4g} (chi-square {test.statistic:.4g} on {test.df:,} df, {p})"
            facts = Section(facts=[*facts.facts, ("MSWD", text)])
        heading = "Coefficient of variation of the response's error" if kind == "proportional" else "Further scatter"
        return [
            facts,
            coefficients,
            Section("Measurement error, on average", table=self._error_table()),
            Section(heading, table=self._shown("spread")),
        ]

"""Ratings with mismeasured covariates: their part in `mle_reference.mismeasured`, their spec and their fit."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, integers
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Params, Ratings
from mle_reference.errors import InputError, unknown
from mle_reference.families.ordinal.arrays import Arrays
from mle_reference.families.ordinal.cells import RatingCells, RatingRows
from mle_reference.families.ordinal.predict import Source, averaged_cells
from mle_reference.families.ordinal.result import OrdinalFit
from mle_reference.families.ordinal.spec import OrdinalSpec
from mle_reference.latent.response import Cells
from mle_reference.latent.search import Settings
from mle_reference.mismeasured.blur import VARIANCE, Jet, visit
from mle_reference.mismeasured.limits import refuse_options
from mle_reference.mismeasured.part import Part
from mle_reference.mismeasured.predict import Values
from mle_reference.mismeasured.result import MismeasuredFit
from mle_reference.mismeasured.spec import Layout, Mismeasured
from mle_reference.numerics.links import link_named
from mle_reference.results.ratings import RatingFit

# The upper cut, the lower cut, the predictor and the log scale, from the first two and the last.
_QUANTITIES = np.array([[1.0, 0, 0], [0, 1, 0], [-1, -1, 0], [0, 0, 1]])
_PAIRS = np.einsum("la,mb,abp->lmp", _QUANTITIES, _QUANTITIES, np.eye(6)[[[0, 1, 3], [1, 2, 4], [3, 4, 5]]])


class RatingPart(Part):
    """Its coordinates are the free thresholds, at the covariates' means."""

    direction, centred = np.array([-1.0, -1.0]), True

    def __init__(self, arrays: Arrays) -> None:
        link, count = link_named(arrays.link), len(arrays.codes)
        self.closed, self.noise = link.name == "probit", link.variance
        implying, none = np.hstack([arrays.implying, np.zeros((len(arrays.free_cuts), 1))]), np.zeros((0, count))
        ends = integers(arrays.tops), integers(arrays.codes - 1)
        self.ratings = RatingRows(link.code, implying, *ends, np.ones((1, count)), none, none, np.zeros(count))

    def cells(self, rows: Array, own: Array) -> Cells:
        return self.ratings.take(rows).at(own)

    def blurred(self, cells: Cells, shift: Array, variance: Array, nodes: int) -> Jet:
        """Under the probit a normal effect only widens the latent error, to √(1 + v)."""
        if not self.closed:
            return super().blurred(cells, shift, variance, nodes)
        assert isinstance(cells, RatingCells)
        bounds, rate = cells.bounds.copy(), 0.5 / (1 + variance[:, None])  # that of the log scale in v
        bounds[[0, 1, 3]] /= np.sqrt(1 + variance)
        firsts, seconds = (
            each.swapaxes(0, 1) for each in visit(replace(cells, bounds=bounds, arguments=3), 3, 0, shift)
        )
        first, second = np.tensordot(_QUANTITIES, firsts[1:], 1), np.tensordot(_PAIRS, seconds, 1)
        second[VARIANCE, VARIANCE] -= 2 * first[VARIANCE]
        for by_scale in (first[VARIANCE], second[VARIANCE], second[:, VARIANCE]):
            by_scale *= rate
        return Jet(firsts[0], first, second)

    def report(self, own: Array, level: Array) -> Array:
        return own + level[..., None]

    def coordinates(self, params: Array, level: float) -> Array:
        return params - level

    def sharpened(self, own: Array, variance: float) -> tuple[Array, float, float]:
        stretch = 1 / np.sqrt(max(1 - variance / self.noise, 0.05))
        return own * stretch, stretch, 0.0


class MismeasuredRatings(Mismeasured[OrdinalSpec]):
    """What stands behind an `OrdinalMixed` that states an error."""

    family, title = OrdinalSpec.family, OrdinalSpec.title
    averaging: ClassVar[Mapping[str, Any]] = {**OrdinalSpec.averaging, "x": "true"}
    typical: ClassVar[Mapping[str, Any]] = OrdinalSpec.typical

    def refuse_options(self, keywords: Mapping[str, Any]) -> None:
        refuse_options(
            {name: keywords.get(name) or None for name in ("weights", "group_weights", "nominal", "scale", "censored")}
        )

    def naive_of(self, formula: Any, rows: pd.DataFrame, keywords: Mapping[str, Any]) -> OrdinalSpec:
        return OrdinalSpec(formula, rows, **keywords)

    def layout(self) -> Layout:
        arrays, coding = self.naive.arrays, self.naive.coding
        self.response, at = coding.response, len(arrays.free_cuts) + np.arange(len(arrays.x_names))
        return Layout(arrays, RatingPart(arrays), coding.fixed["x"], at, arrays.levels, coding.groupings, coding.random)

    def naive_estimate(self, cov: str = "observed") -> Estimate:
        return self.naive.estimate(None, method="newton", nodes="auto", adaptive=True, cov=cov, tol=None, maxiter=500)

    def estimate(self, start: Params | None, **keywords: Any) -> Estimate:
        """See `OrdinalMixed.fit`."""
        settings = Settings.checked(self.arrays.levels, self.naive.arrays.cluster_weights, 0, **keywords)
        return self.solve(settings, start, asdict(settings))

    def estimate_with(self, options: Mapping[str, Any]) -> Estimate:
        return self.estimate(None, **options)

    def draw_responses(self, params: Array, shift: Array, rng: np.random.Generator) -> Any:
        arrays, rows = self.naive.arrays, self.naive.coding.fitted()
        source = Source(
            arrays, replace(rows, offset=rows.offset + shift), [each.codes for each in arrays.levels], params
        )
        if source.crossed.any():
            raise InputError("At these parameters the thresholds are out of order.")
        return self.response.decode(source.draw(rng), self.data[self.response.name]).array

    def mean_response(self) -> Values:
        def probabilities(params: Array, mean: Array, variance: Array) -> Array:
            cells = averaged_cells(self.naive.link, self.thresholds(params) - mean[:, None], np.sqrt(variance))
            return self.response.widen(np.maximum(cells, 0))

        return probabilities

    def predictor(self, new: pd.DataFrame, kind: str = "auto", x: str | None = None, **others: Any) -> Quantity:
        for name in others:
            raise unknown("keyword of predict", name, ["kind", "x", "interval", "level"])
        columns = pd.Index(list(self.response.declared), name=self.response.name)
        return self.rows(new, x, kind).quantity(self.mean_response(), columns, "logit")

    def ratings(self) -> Ratings:
        return Ratings(self.response, self.thresholds)

    def thresholds(self, params: Array) -> Array:
        return self.naive.thresholds(params[self.arrays.naive_at])


class MismeasuredRatingFit(MismeasuredFit, RatingFit):
    """What `OrdinalMixed.fit` returns where a covariate is mismeasured.

    ``predict`` takes ``kind=`` as for any ratings, and ``x="true"`` or ``x="measured"`` for what the new values are.
    """

    spec: MismeasuredRatings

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

    def test_proportional_odds(self) -> pd.DataFrame:
        """Refuse the test, since it needs nominal effects, which do not combine with a mismeasured covariate.

        Returns
        -------
        DataFrame
            None is given.
        """
        raise InputError(
            "The test of proportional odds needs nominal effects, which cannot be combined with a mismeasured "
            "covariate. Test the model that ignores the error, or see ``category_shares()``."
        )

    def _plain(self) -> OrdinalFit:
        fit = self._of_naive_model()
        assert isinstance(fit, OrdinalFit)
        return fit

    def _probabilities(self) -> Array:
        return self._point(self.spec.predictor(self.spec.data, "population", "measured"))

    def _facts(self) -> list[tuple[str, str]]:
        formula, *rest = super()._facts()
        return [formula, ("Link", f"{self.spec.naive.link.name}; a positive coefficient moves the response up"), *rest]

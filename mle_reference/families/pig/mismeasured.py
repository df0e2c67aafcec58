"""One count with mismeasured covariates: its part in `mle_reference.mismeasured`, its spec and its fit."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, Seed, floats, generator, quiet, whole_number
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Latent, Outcome, Quantity, Scale
from mle_reference.contract.spec import Params
from mle_reference.errors import InputError, Note, choose, unknown
from mle_reference.families.pig import diagnostics
from mle_reference.families.pig.arrays import CountArrays
from mle_reference.families.pig.law import Law, draw_counts
from mle_reference.families.pig.mixed import CountCells
from mle_reference.families.pig.probability import whole
from mle_reference.families.pig.spec import CountSpec
from mle_reference.latent.response import Cells, Term
from mle_reference.latent.search import Settings
from mle_reference.mismeasured.limits import refuse_options
from mle_reference.mismeasured.part import Part
from mle_reference.mismeasured.predict import EFFECTS, Values
from mle_reference.mismeasured.result import MismeasuredFit
from mle_reference.mismeasured.spec import Layout, Mismeasured

_KINDS: dict[str, tuple[Scale, Callable[[Law, int], Array]]] = {
    "mean": ("log", lambda law, _: law.mean()),
    "link": ("identity", lambda law, _: np.log(law.means)),
    "variance": ("log", lambda law, _: law.variance()),
    "probability": ("logit", lambda law, count: np.exp(law.log_mass(count))),
    "exceedance": ("logit", lambda law, count: np.exp(law.log_tails(count)[1])),
}


class CountPart(Part):
    """Its coordinate is √τ, of either sign, so that τ = 0 is an ordinary point. Where τ is held it has none."""

    def __init__(self, arrays: CountArrays) -> None:
        self.counts, self.held = floats(arrays.counts[:, 0]), arrays.held
        self.direction = np.array([1.0] if self.held else [1.0, 0.0])

    def cells(self, rows: Array, own: Array) -> Cells:
        y = self.counts[rows]
        if self.held:
            table = np.array([0 * y, np.log(np.maximum(y, 1)), special.xlogy(y, y) - y - special.gammaln(y + 1)])
            return CountCells(y, table, (), True)
        table = np.outer([0, own[0] ** 2, 2 * own[0], 2], np.ones(len(y)))
        return CountCells(y, table, (Term(1, 0, np.ones((1, len(y)))),), False)

    def report(self, own: Array, level: Array) -> Array:
        return own**2

    def coordinates(self, params: Array, level: float) -> Array:
        return np.sqrt(np.maximum(params, 0))

    def sharpened(self, own: Array, variance: float) -> tuple[Array, float, float]:
        """The effect multiplies the mean by exp(v/2), and 1 + τ by exp(v)."""
        tau = (1 + own**2) * np.exp(-variance) - 1
        return np.sqrt(np.maximum(tau, own**2 / 10 + 0.01 / (1 + self.counts.mean()))), 1.0, -variance / 2

    def boundaries(self, own: Array) -> dict[int, Note]:
        note = Note(
            "Boundary fit: tau is 0, as the true values vary enough to explain all the overdispersion. The other "
            "standard errors take that as known;",
            "boundary",
            advice="its likelihood interval shows how large a value the data allow.",
            parameters="tau",
        )
        return {0: note} if len(own) and abs(own[0]) < 1e-3 else {}


class MismeasuredCounts(Mismeasured[CountSpec]):
    """What stands behind a `PoissonInverseGaussian` that states an error."""

    family, title = CountSpec.family, CountSpec.title
    averaging: ClassVar[Mapping[str, Any]] = {**CountSpec.averaging, "x": "true"}
    typical: ClassVar[Mapping[str, Any]] = CountSpec.typical

    def refuse_options(self, keywords: Mapping[str, Any]) -> None:
        refused = ("weights", "own_dispersion", "dispersion", "inflation", "hurdle", "groups")
        refuse_options({name: keywords.get(name) for name in refused})

    def naive_of(self, formula: Any, rows: pd.DataFrame, keywords: Mapping[str, Any]) -> CountSpec:
        return CountSpec(formula, rows, **keywords)

    def layout(self) -> Layout:
        arrays, coding = self.naive.arrays, self.naive.coding
        at = np.arange(arrays.blocks[0].stop)
        return Layout(arrays, CountPart(arrays), coding.means[0], at, arrays.levels, coding.groupings, coding.random)

    def naive_estimate(self, cov: str = "observed") -> Estimate:
        return self.naive.estimate(self.naive.settings(cov=cov))

    def settings(self, *given: Any, **keywords: Any) -> Settings:
        """As `CountSpec.settings`."""
        return self.naive.settings(*given, **keywords)

    def estimate(self, settings: Settings, start: Params | None = None) -> Estimate:
        """See `PoissonInverseGaussian.fit`."""
        options = {name: getattr(settings, name) for name in ("method", "cov", "tol", "maxiter")}
        return self.solve(settings, start, options | ({} if settings.nodes == "auto" else {"nodes": settings.nodes}))

    def estimate_with(self, options: Mapping[str, Any]) -> Estimate:
        return self.estimate(self.settings(**options))

    def law(self, params: Array, mean: Array, variance: Array) -> Law:
        """The counts' distribution where log μ is normal with this mean and variance."""
        tau = np.full((len(mean), 1), max(params[self.arrays.own].sum(), 0.0))
        return Law(np.exp(mean)[:, None], tau, sd=np.sqrt(variance)[:, None])

    def fitted_law(self, params: Array) -> Law:
        """Given each fitted row's readings, and averaged over any random effects."""
        return self.law(params, *self.rows(self.data, "measured", "population").moments(params, {}))

    def draw_responses(self, params: Array, shift: Array, rng: np.random.Generator) -> Any:
        arrays = replace(self.naive.arrays, offsets=self.naive.arrays.offsets + shift[:, None])
        return whole(draw_counts(arrays, params, np.arange(len(shift)), rng)[:, 0])

    def mean_response(self) -> Values:
        return lambda params, mean, variance: self.law(params, mean, variance).mean()

    def predictor(
        self,
        new: pd.DataFrame,
        kind: str = "mean",
        count: int | None = None,
        effects: str = "auto",
        x: str | None = None,
        **unused: Any,
    ) -> Quantity:
        for name in unused:
            raise unknown("keyword of predict", name, ["kind", "count", "effects", "x", "interval", "level"])
        if isinstance(kind, str) and kind in EFFECTS and effects == "auto":
            kind, effects = "mean", kind  # as for ratings
        choose("kind of prediction with a mismeasured covariate", kind, list(_KINDS))
        if (count is None) == (kind in ("probability", "exceedance")):
            raise InputError("count= goes with ``kind='probability'`` or 'exceedance', and each of those needs it.")
        at, (scale, value) = 0 if count is None else whole_number("count", count, 0), _KINDS[kind]
        rows, columns = self.rows(new, x, effects), pd.Index(self.outcomes, name="response")
        quantity = rows.quantity(lambda params, *moments: value(self.law(params, *moments), at), columns, scale)

        def count_cdf(params: Array, latent: Latent) -> Callable[[Array], Array]:
            mean, variance = rows.moments(params, latent)
            return self.law(params, mean, variance + (0.0 if latent else rows.doubt(params) ** 2)).cdf

        outcome = Outcome(lambda params, latent: self.law(params, *rows.moments(params, latent)).variance(), count_cdf)
        return replace(quantity, outcome=outcome) if kind == "mean" else quantity

    def quantile_residuals(self, params: Array, rng: np.random.Generator) -> pd.DataFrame:
        rows = np.arange(len(self.data))
        values = diagnostics.quantile_residuals(self.naive.arrays, self.fitted_law(params), rows, rng)
        return pd.DataFrame(values, self.data.index, pd.Index(self.outcomes, name="response"))


class MismeasuredCountFit(MismeasuredFit):
    """What `PoissonInverseGaussian.fit` returns where a covariate is mismeasured.

    ``predict`` takes ``x="true"`` or ``x="measured"`` for what the new values are, and ``effects=``, ``count=`` and a
    ``kind=`` of "mean", "link", "variance", "probability" or "exceedance" as for any count.
    """

    spec: MismeasuredCounts

    @quiet
    def quantile_residuals(self, seed: Seed = None) -> pd.DataFrame:
        """Give randomised quantile residuals of the count given the readings: standard normal if the model is right.

        Parameters
        ----------
        seed : int or Generator, optional
            Randomises each residual within its count's step of the distribution function.

        Returns
        -------
        DataFrame
            One column, with the index of the rows in use.
        """
        return self.spec.quantile_residuals(self.estimate.values, generator(seed, "residuals"))

    def analysis(self) -> None:
        """Refuse the analysis, whose tests take the covariates as exact."""
        raise InputError(
            "``analysis()`` takes the covariates as exact, so it cannot be combined with a mismeasured one. See "
            "``summary()``, ``naive()``, ``ratios()`` and ``quantile_residuals()``."
        )

    def compare(self) -> None:
        """Refuse the comparison, since its other models have no likelihood of the readings."""
        raise InputError(
            "``compare()`` cannot be combined with a mismeasured covariate, as its other models leave out the "
            "readings. Compare the AIC of fits that state the same error."
        )

"""York's line, weighted Deming regression, and the line with error in the response alone, as PyMC graphs.

    log p = −½ Σ (y − a − bx)² / Var(e − bd) + log prior

For York's line that is the likelihood at the best true values. It is also the integral over them, under Jeffreys's
prior: flat along the line, in units of its own errors. Weighted Deming regression has no likelihood. Its graph is
York's with errors of cv times each row's level, and holds the levels at the root of the equations (`weighted`).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant, triangle_of
from bayes_models.families.eiv import jackknife
from bayes_models.families.eiv.points import Line, Points
from bayes_models.families.eiv.priors import coefficient_priors
from bayes_models.families.eiv.weighted import WeightedDeming
from bayes_models.graphs.base import PREDICTED_ROWS, Graph, LatentMeans, Prediction, Sampled, some
from bayes_models.graphs.data import Axes, Table
from bayes_models.graphs.declare import Numbers, declare_all
from bayes_models.graphs.names import variable_name
from bayes_models.graphs.observed import observe
from bayes_models.graphs.priors import Prior, Priors, prior
from bayes_models.graphs.scaling import whitener
from bayes_models.search.ascent import ascend
from bayes_models.search.mode import Mode, curvature_root, search_mode
from bayes_models.search.sandwich import IntervalCovariance, covariance_root, units_at
from bayes_models.search.surface import FixedPoint, Objective, Surface, Term
from bayes_models.tape import fold, prepare
from mle_reference.errors import Doubt, Note

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.contract.model import Model
    from mle_reference.families.eiv.lines.spec import LineSpec  # noqa: F401
    from mle_reference.results.fit import Fit

MAX_TRUE_VALUES = 5_000  # in each draw
_ANGLES = np.pi * (np.arange(8) - 3.5) / 8  # of the lines from which York's is sought, in standard deviations
_NOT_DRAWN = Note(
    f"The true values are not drawn, as there are over {MAX_TRUE_VALUES:,}.",
    "latent_not_drawn",
    advice="See ``fit.true_values()``.",
)
_QUASI = Note(
    "Weighted Deming regression has no likelihood. This posterior takes each row's level as known, at the solution of "
    "the equations, and its errors as normal.",
    "quasi_posterior",
)
_NOT_CONVERGED = Doubt(
    "The weights did not converge in the PyMC model, so its equations have no solution.",
    "mode_not_converged",
    advice="Do not report it.",
    severity="error",
)


class LinesGraph(Graph["LineSpec"]):
    """The graph of a line whose true values are no population. `Graph` says what each method must give."""

    def build(self, priors: Priors, table: Table, integrated: bool, within: pm.Model | None = None) -> pm.Model:
        arrays, row = self.arrays, self.scope.row
        with pm.Model(model=within) as model:
            data = self.scope.declare(table)

            # The priors: the coefficients, and any cv or further variance.
            line = Line(arrays, Points.among(data), pt.stack(list(declare_all(priors, self.bounds).values())))

            # The response scatters about the line at the readings, by its own error and by theirs times the slopes.
            mean = line.mean + data["offset"]
            self.scope.name_mean(mean, mean)
            observe(
                variable_name(f"observed[{arrays.response}]"),
                [mean, pt.sqrt(line.variance), line.normaliser()],
                lambda y, mean, sd, normaliser: -(((y - mean) / sd) ** 2) / 2 - normaliser,
                lambda _, mean, sd, normaliser: pm.Normal.dist(mean, sd),
                observed=data["response"],
                weights=data["has response"],
                dims=row,
            )

            if not integrated:
                noise = [pm.Normal(variable_name(f"standardised[{name}]"), dims=row) for name in arrays.columns]
                for name, values in zip(arrays.columns, line.true(noise, data["has response"]), strict=True):
                    pm.Deterministic(variable_name(f"true[{name}]"), values, dims=row)
        return model

    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        self.arrays = arrays = self.spec.arrays
        self.weighted = WeightedDeming(arrays) if arrays.kind == "proportional" else None
        errors = arrays.errors * self.weighted.levels[:, None, None] ** 2 if self.weighted else arrays.errors
        self.points = Points.of(arrays.y, arrays.design, errors)
        self.sd_y = float(arrays.y.std() or np.sqrt(errors[:, 0, 0].mean()) or 1.0)
        # The coordinates are departures from least squares, weighted by the errors about a line of 45 degrees.
        variance = errors.diagonal(0, 1, 2) @ np.append(1, self.sd_y / arrays.x.std(axis=0)) ** 2
        weights = 1 / (variance + self.sd_y**2 if arrays.kind == "scattered" else variance)
        axes = whitener(arrays.design, weights)
        self.origin = axes @ ((weights * arrays.y) @ (arrays.design @ axes)) / weights.sum()
        self.misfit = float(np.sqrt(weights @ (arrays.y - arrays.design @ self.origin) ** 2 / weights.sum()))
        self.axes = axes * (self.misfit or self.sd_y)

    def table(self, integrated: bool) -> Table:
        return self._table(self.model.data.index, self.points, self.spec.design.offset, np.ones(len(self.arrays.y)))

    def new_table(self, new: "NewRows") -> Table:
        spec = self.spec
        frame, by_row = new.readings(spec.measured)
        design, offset = spec.design.new(frame)
        errors = spec.errors_of(by_row, len(frame))
        if self.weighted:
            levels = self.weighted.level(design @ self.weighted.params[:-1], design[:, self.weighted.slope])
            errors = errors * levels[:, None, None] ** 2
        points = Points.of(new.response(spec.response) - offset, design, np.nan_to_num(errors))
        points.log_root[~np.isfinite(errors).all(axis=(1, 2))] = np.nan  # so that a missing error is refused
        return self._table(frame.index, points, offset, new.has(spec.response.columns))

    def first_guess(self) -> Numbers:
        x = self._best_start() if self.arrays.kind == "york" else self.start()
        return dict(zip(self.names, fold(self._params(constant(x))), strict=True))

    def default_priors(self) -> dict[str, Prior]:
        arrays = self.arrays
        priors = coefficient_priors(arrays.design, arrays.y, list(self.names[: arrays.coefficients]), self.sd_y)
        if self.weighted:
            relative = arrays.y / self.weighted.level(arrays.y, arrays.x[:, 0])
            priors[self.names[-1]] = prior("HalfNormal", np.median(relative))
        elif arrays.kind == "scattered":
            priors["residual_var"] = prior("Exponential", 0.5 / self.sd_y**2)
        return priors

    def start(self) -> Array:
        return np.append(np.zeros(len(self.origin)), np.ones(len(self.names) - len(self.origin)))

    def objective(self, x: Tensor) -> Objective:
        return Objective(self._params(x), [Term(self._line(x).log_density(), np.ones(len(self.arrays.y)))])

    def find_mode(self) -> Mode:
        mode = search_mode(self.objective, self._best_start())
        if not self.weighted:
            return mode
        notes = mode.notes if self.weighted.converged else (*mode.notes, _NOT_CONVERGED)
        return replace(mode, loglike=np.nan, converged=mode.converged and self.weighted.converged, notes=notes)

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> Sampled:
        notes = [_NOT_DRAWN] if self.arrays.x.size > MAX_TRUE_VALUES else []
        if self.weighted:
            notes += [_QUASI] if self.weighted.converged else [_QUASI, _NOT_CONVERGED]
        return replace(super().for_sampling(priors, fit), notes=tuple(notes))

    def interval_covariance(self, fit: "Fit | None") -> IntervalCovariance | None:
        if fit is None or fit.options["cov"] != "jackknife":
            return None
        mode = self.find_mode()
        return jackknife.spread_of(mode, self._root(mode, "jackknife"), *self.adjusted_rows(mode))

    def adjusted_rows(self, mode: Mode) -> tuple[Array, Array]:
        """The design at the adjusted points, and the residuals, both over each residual's standard deviation."""
        line, design = self._line(constant(mode.x)), self.arrays.design.copy()
        for j, adjusted in zip(self.arrays.slopes, line.true([]), strict=True):
            design[:, j] = fold(adjusted)
        residuals = self.arrays.y - self.arrays.design @ mode.params[: len(self.origin)]
        sd = np.sqrt(fold(line.variance))
        return design / sd[:, None], residuals / sd

    def latent_axes(self) -> dict[str, Axes]:
        columns = self.arrays.columns if self.arrays.x.size <= MAX_TRUE_VALUES else ()
        rows = self.model.data.index
        return {f"{kind}[{name}]": {self.scope.row: rows} for kind in ("standardised", "true") for name in columns}

    def latent_draws(self, draws: Numbers, rng: np.random.Generator) -> dict[str, Array]:
        if not (names := self.latent_axes()):
            return {}
        n, k = self.arrays.x.shape
        table = np.column_stack([draws[name] for name in self.names])
        params, *noise = (pt.tensor(shape=(size,), dtype="float64") for size in (len(self.names), *[n] * k))
        true = Line(self.arrays, self.points, params).true(noise)
        program = prepare({each: each.type.shape for each in (params, *noise)}, [], true)
        drawn = list(rng.standard_normal((k, len(table), n)))
        return dict(zip(names, [*drawn, *program.outputs(np.hstack([table, *drawn]))], strict=True))

    def covariance(self, mode: Mode) -> Array:
        return self._root(mode, self.options.get("cov", "normal"))

    def _root(self, mode: Mode, kind: str) -> Array:
        if kind == "normal":
            return curvature_root(mode) if self.arrays.kind == "scattered" else self._at_adjusted_points(mode)
        if self.weighted:
            change = mode.surface.jacobian(mode.x)
            return np.linalg.solve(change, self.weighted.sandwich_root(kind, change @ mode.axes))
        if kind == "robust":
            return covariance_root(units_at(mode), kind)
        ((scores, _),) = mode.surface.scores(mode.x, curvature_root(mode))
        return jackknife.root_at_mode(mode, lambda x, kept: pt.dot(kept, self._line(x).log_density()), scores)

    def derived(
        self, x: Tensor, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
    ) -> Sequence[Prediction | LatentMeans]:
        arrays = self.arrays
        at = some(len(arrays.y), PREDICTED_ROWS, rng)
        line = Line(arrays, self.points.take(at), self._params(x))
        offset = self.spec.design.offset[at]
        found: list[Prediction | LatentMeans] = [
            Prediction({"x": kind}, at, line.mean + offset) for kind in ("true", "measured")
        ]
        for name, mean, (variance, before) in zip(arrays.columns, line.true([]), line.variances(), strict=True):
            found.append(LatentMeans("true", name, at, mean, variance, 0.1 * pt.sqrt(before)))
        return found

    def joint(self, x: Array, params: Numbers, rows: Array, rng: np.random.Generator) -> tuple[Numbers, float]:
        noise = {f"standardised[{name}]": rng.standard_normal(len(rows)) for name in self.arrays.columns}
        density = fold(self._line(constant(x)).log_density())[rows].sum()
        density -= sum((own**2 + np.log(2 * np.pi)).sum() / 2 for own in noise.values())
        return {variable_name(name): own for name, own in noise.items()}, float(density)

    def remarks(self, fit: "Fit") -> tuple[Note, ...]:
        if not self.weighted or fit.options["cov"] == "jackknife":
            return ()
        finding = f"The posterior's spread follows the jackknife, but this fit has ``cov={fit.options['cov']!r}``."
        return (Note(finding, "posterior_covariance"),)

    def _params(self, x: Tensor) -> Tensor:
        count = len(self.origin)
        coefficients = constant(self.origin) + pt.dot(constant(self.axes), x[:count])
        if self.weighted:
            typical = self.misfit * np.sqrt(np.mean(self.weighted.levels**-2))
            return pt.concatenate([coefficients, constant(typical) * pt.exp(x[count:] - 1)])
        return pt.concatenate([coefficients, (constant(self.misfit or self.sd_y) * x[count:]) ** 2])

    def _line(self, x: Tensor) -> Line:
        return Line(self.arrays, self.points, self._params(x))

    def _best_start(self) -> Array:
        """York's criterion can have several minima in one slope, so the search starts from lines of every angle."""
        arrays, start = self.arrays, self.start()
        if arrays.kind != "york" or len(arrays.slopes) != 1:
            return start
        (j,), surface = arrays.slopes, Surface(self.objective, len(start))
        slopes = np.tan(_ANGLES) * self.sd_y / arrays.x.std()
        starts = np.outer(slopes - self.origin[j], self.axes[j] / (self.axes[j] @ self.axes[j]))
        maxima = (ascend(surface, each, tol=1e-3) for each in (start, *starts))
        return max(maxima, key=lambda maximum: (maximum.converged, maximum.value)).x

    def _at_adjusted_points(self, mode: Mode) -> Array:
        """The covariance of York and others (2004): that of weighted least squares at the adjusted points."""
        design = self.adjusted_rows(mode)[0]
        n, count = design.shape
        root = np.eye(len(mode.x)) / np.sqrt(2 * (n - count))  # of log cv
        root[:count, :count] = np.linalg.inv(triangle_of(design @ self.axes))
        return root

    def _table(self, labels: pd.Index, points: Points, offset: Array, has_response: Array) -> Table:
        names = [*self.arrays.columns, self.arrays.response]
        axes = {
            "x": self.names[: len(self.origin)],
            "error root": [f"{one},{other}" for one in names for other in names],
        }
        columns = points.columns(offset) | {"has response": 1.0 * has_response}
        return Table(labels, columns, {key: (f"column[{key}]", own) for key, own in axes.items()})

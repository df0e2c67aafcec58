"""Errors in variables (Fuller 1987) as a PyMC graph.

    u ~ normal, about a regression γ on the exact covariates and any instruments
    x = u + d,   y = exact·α + u·β + e,   with (d, e) normal

The graph writes p(u) p(x, y | u) as p(x) p(y | x) p(u | x, y). The posterior is the same, but a reading may then be
exact, a row has a log-likelihood that ArviZ can leave out, and a new row's response is predicted from its readings.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant, inner, is_zero
from bayes_models.families.eiv import density, jackknife, sampled
from bayes_models.families.eiv.density import ObservedRows
from bayes_models.families.eiv.integrated import covariance_root, objective
from bayes_models.families.eiv.parameters import EivParameters
from bayes_models.families.eiv.priors import declare_parameters, default_priors
from bayes_models.families.eiv.true_values import GivenData, draw_true_values, standardised_draws
from bayes_models.graphs.base import MOST_FURTHER, PREDICTED_ROWS, Graph, LatentMeans, Prediction, Sampled, some
from bayes_models.graphs.data import Axes, Table
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.names import variable_name
from bayes_models.graphs.priors import Bounds, Prior, Priors
from bayes_models.graphs.repeated_readings import Replicates, replicates_of
from bayes_models.search.mode import Mode
from bayes_models.search.sandwich import IntervalCovariance
from bayes_models.search.surface import FixedPoint, Objective
from bayes_models.tape import fold
from mle_reference.errors import Note

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.contract.model import Model
    from mle_reference.families.eiv.arrays import EivArrays
    from mle_reference.families.eiv.spec import EivSpec  # noqa: F401
    from mle_reference.results.fit import Fit

MAX_TRUE_VALUES = 10_000  # in each draw. The parameters need none of them, so a larger table is still sampled.
_NOT_DRAWN = Note(
    f"The true values are not drawn, as there are over {MAX_TRUE_VALUES:,}.",
    "latent_not_drawn",
    advice="With this many rows, ``fit.true_values()`` gives practically the same.",
)


class EivGraph(Graph["EivSpec"]):
    """The graph of an `ErrorsInVariables` model. `Graph` says what each method must give."""

    def build(self, priors: Priors, table: Table, integrated: bool, within: pm.Model | None = None) -> pm.Model:
        arrays, row = self.arrays, self.scope.row
        with pm.Model(model=within) as model:
            data = self.scope.declare(table)
            rows = self._rows_in(data)

            # The priors: α, β, the true values' mean and covariance, and the variances of the errors.
            structure = self.parameters.structure(declare_parameters(self.parameters, priors))

            # Each reading is normal given those before it, and the response given them all.
            observed = density.conditionals(arrays, rows, structure)
            means = [*observed.means[:-1], observed.means[-1] + data["offset"]]
            self.scope.name_mean(means[-1], means[-1])
            for j, name in enumerate([*arrays.columns, arrays.response]):
                sd, values = observed.lower[j][j], data[f"value[{name}]"]
                pm.Normal(variable_name(f"observed[{name}]"), means[j], sd, observed=values, dims=row)

            # Replicates scatter about their mean with the error's variance.
            for j in arrays.stated_by("replicates").tolist():
                name = arrays.columns[j]
                Replicates.among(data, name).observe(name, structure.error_var[j], structure.changes[j], row)

            if not integrated:
                noise = [pm.Normal(variable_name(f"standardised[{name}]"), dims=row) for name in arrays.columns]
                true = GivenData(arrays, rows, structure, observed, data["has response"]).true(noise)
                for name, values in zip(arrays.columns, true, strict=True):
                    pm.Deterministic(variable_name(f"true[{name}]"), values, dims=row)
        return model

    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        self.arrays = self.spec.arrays
        self.parameters = EivParameters(self.arrays, self.bounds)
        self.bounds = self.parameters.bounds
        self.ddof = int(options.get("ddof", 1)) if self.arrays.uniform else 0

    def table(self, integrated: bool) -> Table:
        return self._table(self.model.data.index, self.arrays, self.spec.design.offset, np.ones(len(self.arrays.y)))

    def new_table(self, new: "NewRows") -> Table:
        spec, arrays = self.spec, self.arrays
        frame, errors = new.readings(spec.measured)
        matrix, offset = spec.design.new(frame)
        rows = replace(
            arrays,
            y=new.response(spec.response) - offset,
            x=matrix[:, arrays.at.beta],
            exact=matrix[:, arrays.at.alpha],
            means=spec.population.new(matrix, frame),
            errors=errors,
        )
        return self._table(frame.index, rows, offset, new.has(spec.response.columns))

    def first_guess(self) -> Numbers:
        return self.parameters.first_guess()

    def further_draws(self, draws: Numbers, rng: np.random.Generator) -> dict[str, Array]:
        arrays, count = self.arrays, len(draws["residual_var"])
        if count * arrays.x.size > MOST_FURTHER:
            return {}
        if f"true[{arrays.columns[0]}]" in draws:
            noise = standardised_draws(self.parameters, draws, rng)
        else:
            noise = [rng.standard_normal((count, len(arrays.y))) for _ in arrays.columns]
        return {variable_name(f"standardised[{name}]"): own for name, own in zip(arrays.columns, noise, strict=True)}

    def default_priors(self) -> dict[str, Prior]:
        return default_priors(self.parameters)

    def optional_priors(self) -> dict[str, Bounds]:
        return self.parameters.optional()

    def effective_priors(self, priors: Priors) -> Priors:
        self.parameters.require_one_prior(priors)
        return priors

    def prior_draws(self, priors: Priors, count: int, rng: np.random.Generator) -> Array:
        return self.parameters.prior_draws(priors, count, rng)

    def prior_arguments(self, priors: Priors, draws: Numbers) -> dict[str, Array]:
        return super().prior_arguments(priors, draws) | self.parameters.prior_arguments(priors, draws)

    def allowed(self, params: Array) -> Array:
        return self.parameters.allowed(params)

    def start(self) -> Array:
        """The regressions and covariances of the data as they stand, as if there were no error."""
        return np.zeros(len(self.names))

    def objective(self, x: Tensor) -> Objective:
        return objective(self.parameters, x, self.ddof)

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> Sampled:
        model = sampled.for_sampling(self.parameters, priors, fit)
        form = super().for_sampling(priors, fit) if model is None else Sampled(model, self.first_guess())
        return form if self.latent_axes() else replace(form, notes=(_NOT_DRAWN,))

    def interval_covariance(self, fit: "Fit | None") -> IntervalCovariance | None:
        if fit is None or fit.options["cov"] != "jackknife":
            return None
        mode = self.find_mode()
        root = covariance_root(self.parameters, mode, "jackknife", self.ddof)
        return jackknife.spread_of(mode, root, *self.adjusted_rows(mode))

    def adjusted_rows(self, mode: Mode) -> tuple[Array, Array]:
        """The design at the adjusted points, and the residuals."""
        arrays, at = self.arrays, self.arrays.at
        residuals = arrays.y - arrays.exact @ mode.params[at.alpha] - arrays.x @ mode.params[at.beta]
        design = np.empty((len(residuals), arrays.coefficients))
        # The readings less their regression on the residuals, which is the part of their error that those reveal.
        design[:, at.alpha] = arrays.exact
        design[:, at.beta] = arrays.x - np.outer(residuals, residuals @ arrays.x / (residuals @ residuals))
        for j in arrays.stated_by("instruments"):  # or what the instruments predict of them
            design[:, at.beta[j]] = arrays.means @ np.linalg.lstsq(arrays.means, arrays.x[:, j])[0]
        return design, residuals

    def latent_axes(self) -> dict[str, Axes]:
        columns = self.arrays.columns if self.arrays.x.size <= MAX_TRUE_VALUES else ()
        return {f"true[{name}]": {self.scope.row: self.model.data.index} for name in columns}

    def latent_draws(self, draws: Numbers, rng: np.random.Generator) -> dict[str, Array]:
        if not self.latent_axes():
            return {}
        arrays, parameters = self.arrays, self.parameters
        params = np.column_stack([draws[name] for name in self.names])
        error_var = np.full((len(params), len(arrays.columns)), np.nan)
        for j, slopes in enumerate(params[:, arrays.at.gamma[1:]].transpose(2, 0, 1)):
            explained = (slopes @ parameters.coordinates.design_cov * slopes).sum(axis=1)
            if not is_zero(variance := parameters.error_var(j, draws, explained)):
                error_var[:, j] = variance
        true = draw_true_values(arrays, parameters.rows, params, error_var, rng)
        return {f"true[{name}]": true[..., j] for j, name in enumerate(arrays.columns)}

    def covariance(self, mode: Mode) -> Array:
        return covariance_root(self.parameters, mode, self.options.get("cov", "normal"), self.ddof)

    def derived(
        self, x: Tensor, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
    ) -> Sequence[Prediction | LatentMeans]:
        arrays = self.arrays
        at = some(len(arrays.y), PREDICTED_ROWS, rng)
        rows = self.parameters.rows.take(at)
        offset = self.spec.design.offset[at]
        structure = self.parameters.structure(self.parameters.coordinates.for_mode(x), self.ddof)
        observed = density.conditionals(arrays, rows, structure)
        as_given = [constant(self.model.data[name].iloc[at]) for name in arrays.columns]
        line = inner(structure.beta, as_given) + density.exact_part(rows, structure)
        found: list[Prediction | LatentMeans] = [
            Prediction({"x": "true"}, at, line + offset),
            Prediction({"x": "measured"}, at, observed.means[-1] + offset),
        ]
        given = GivenData(arrays, rows, structure, observed)
        for name, mean, (variance, before) in zip(arrays.columns, given.true([]), given.variances(), strict=True):
            found.append(LatentMeans("true", name, at, mean, variance, 0.1 * pt.sqrt(before)))
        return found

    def joint(self, x: Array, params: Numbers, rows: Array, rng: np.random.Generator) -> tuple[Numbers, float]:
        vector = np.array([params[name] for name in self.names])
        inside = all(low < params[name] < high for name, (low, high) in self.bounds.items())
        # Instruments may imply a negative variance, which the built graph cannot have.
        point = params if inside and self.allowed(vector[None])[0] else self.first_guess()
        values = {name: point[name] for name in params}
        structure = self.parameters.structure({name: constant(value) for name, value in values.items()})
        part = replace(self.arrays, y=self.arrays.y[rows], errors=self.arrays.errors.of_rows(rows))
        loglike = fold(density.log_likelihood(part, self.parameters.rows.take(rows), structure)[0])
        noise = rng.standard_normal((len(part.columns), len(rows)))
        values |= {variable_name(f"standardised[{name}]"): own for name, own in zip(part.columns, noise, strict=True)}
        return values, float(loglike - (noise**2 + np.log(2 * np.pi)).sum() / 2)

    def remarks(self, fit: "Fit") -> tuple[Note, ...]:
        note = Note(
            "The moment estimator maximises the likelihood plus ½ log|Σ|, and the search for the mode adds that term.",
            "moment_estimator",
        )
        return (note,) if fit.options["ddof"] else ()

    def _table(self, labels: pd.Index, arrays: "EivArrays", offset: Array, has_response: Array) -> Table:
        rows = density.all_rows(arrays)
        names = [*arrays.columns, arrays.response]
        columns = {f"value[{name}]": values for name, values in zip(names, rows.values.T, strict=True)}
        columns[f"value[{arrays.response}]"] = arrays.y + offset
        columns |= {"exact": rows.exact, "means": rows.means, "offset": offset, "has response": 1.0 * has_response}
        if arrays.errors.stated is not None:
            columns["stated variance"] = rows.stated
        if arrays.errors.counts is not None:
            columns["readings"] = np.broadcast_to(rows.readings, arrays.x.shape)
        if arrays.errors.shared is not None:
            columns["stated covariance"] = rows.shared
        for j, replicates in replicates_of(arrays.errors, arrays.ways).items():
            columns |= replicates.columns(arrays.columns[j])
        axes = {
            "exact": [self.names[i] for i in arrays.at.alpha],
            "means": ["Intercept", *self.spec.population.names],
            "stated variance": names,
            "readings": names[:-1],
            "stated covariance": names[:-1],
        }
        for name, shifts in zip(arrays.columns, self.parameters.coordinates.shifts, strict=True):
            axes |= {f"{key}[{name}]": list(shifts) for key in ("shares", "deviations")}
        return Table(labels, columns, {key: (f"column[{key}]", own) for key, own in axes.items()})

    def _rows_in(self, data: Mapping[str, Tensor]) -> ObservedRows:
        """The table's variables, as the density takes them."""
        arrays, fitted = self.arrays, self.parameters.rows
        y = data[f"value[{arrays.response}]"] - data["offset"]
        values = pt.stack([*(data[f"value[{name}]"] for name in arrays.columns), y], axis=1)
        stated = data.get("stated variance", fitted.stated)
        readings = data.get("readings", fitted.readings)
        later = [data[f"shares[{name}]"] for name in arrays.columns if f"shares[{name}]" in data]
        shared = data.get("stated covariance", fitted.shared)
        shares = pt.concatenate(later, 1) if later else fitted.shares
        exact = data.get("exact", fitted.exact)
        return ObservedRows(data["means"], exact, values, stated, readings, shared, shares, fitted.weights)

"""Errors in variables as a PyMC graph: y = exact·α + u·β + e and x = u + d, with normal true values u."""

from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.eiv import density
from bayes_models.families.eiv.coordinates import Coordinates, Share
from bayes_models.families.eiv.density import Structure, add, fixed
from bayes_models.families.eiv.true_values import draw_true_values
from bayes_models.graphs.algebra import Array, Matrix, Tensor, cholesky, constant, inner, is_zero, solve_lower, total
from bayes_models.graphs.base import Graph, Latent
from bayes_models.graphs.declare import declare, declare_all, declare_correlations, unused, variable_name
from bayes_models.graphs.priors import Bounds, Prior, Priors, draw_jointly, prior
from bayes_models.graphs.scaling import slope_priors
from bayes_models.search.mode import Objective
from mle_reference.errors import InputError

if TYPE_CHECKING:
    from mle_reference.contract.model import Model
    from mle_reference.families.eiv.arrays import EivArrays  # noqa: F401
    from mle_reference.results.fit import Fit

MAX_TRUE_VALUES = 10_000  # in each draw. The parameters need none of them, so a larger table is still sampled.

_ANY_CORRELATION = prior("Uniform", -1, 1, where="on the correlation")
_REAL_FAMILIES = {"normal", "cauchy", "studentt", "t", "laplace", "logistic", "flat"}
_POSITIVE_FAMILIES = {"lognormal", "gamma", "inversegamma", "invgamma", "weibull", "exponential"}


class EivGraph(Graph["EivArrays"]):
    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        arrays, at = self.arrays, self.arrays.at
        self.rows = density.all_rows(arrays)
        self.sufficient = density.sufficient_rows(self.rows)
        self.coordinates = Coordinates(arrays, self.sufficient, self.names)
        self.variances = [self.names[i] for i in np.diag(at.true_cov)]
        self.pairs = {self.names[at.true_cov[i, j]]: (i, j) for i, j in combinations(range(len(at.beta)), 2)}
        self.bounds |= dict.fromkeys([*self.variances, *(self.names[i] for i in at.error_var)], (0.0, np.inf))
        self.bounds["residual_var"] = (float(arrays.known[0, 0]), np.inf)
        if not self.latent_size():
            self.notes = (
                f"The true values are not drawn, as there are over {MAX_TRUE_VALUES:,}. "
                "With this many rows, fit.true_values() gives practically the same.",
            )

    def default_priors(self) -> dict[str, Prior]:
        """A variance is exponential about twice that of its variable, and so nearly flat where it can lie."""
        arrays, at, names = self.arrays, self.arrays.at, self.names
        ones, sd_y, sd_x = self.rows.weights, arrays.y.std(), arrays.x.std(axis=0)
        design = np.column_stack([arrays.exact, arrays.x])
        slopes = [names[i] for i in (*at.alpha, *at.beta)]
        if names[0] == "Intercept" and np.ptp(design[:, 0]) == 0:
            design, slopes = design[:, 1:], slopes[1:]
            centre = dict(zip(slopes, design.mean(axis=0), strict=True))
            priors = slope_priors(design, slopes, ones, 5 * sd_y)
            where = "at the covariates' means"
            priors["Intercept"] = prior("Normal", arrays.y.mean(), 2.5 * sd_y, centre=centre, where=where)
        else:
            # Without an intercept the coefficients also carry the response's level.
            sizes = np.linalg.norm(np.linalg.inv(np.linalg.qr(design, mode="r")), axis=1) * np.linalg.norm(arrays.y)
            priors = {name: prior("Normal", 0, 5 * size) for name, size in zip(slopes, sizes, strict=True)}
        reach = np.linalg.norm(self.coordinates.basis, axis=1)
        for j, column in enumerate(arrays.columns):
            for i, position in enumerate(at.gamma[:, j]):
                priors[names[position]] = prior("Normal", 0 if i else arrays.x[:, j].mean(), 2.5 * sd_x[j] * reach[i])
            priors[self.variances[j]] = priors[f"error_var[{column}]"] = prior("Exponential", 0.5 / sd_x[j] ** 2)
        for j, counts, within in density.replicated(arrays):
            single = sd_x[j] ** 2 + within.sum() / counts.sum()
            priors[f"error_var[{arrays.columns[j]}]"] = prior("Exponential", 0.5 / single)
        priors["residual_var"] = prior("Exponential", 0.5 / sd_y**2)
        return {name: priors.get(name, _ANY_CORRELATION) for name in names}

    def optional_priors(self) -> dict[str, Bounds]:
        """A known variance or a reliability may have a prior instead, unless that error is correlated with another."""
        arrays, optional = self.arrays, {}
        for j in arrays.stated_by("error_var", "error_cov", "reliability"):
            if not np.delete(arrays.known[1 + j], 1 + j).any():
                optional[f"error_var[{arrays.columns[j]}]"] = (0.0, np.inf)
                optional[f"reliability[{arrays.columns[j]}]"] = (0.0, 1.0)
        return optional

    def settled(self, priors: Priors) -> Priors:
        for column in self.arrays.columns:
            if f"error_var[{column}]" in priors and f"reliability[{column}]" in priors:
                raise InputError(f"Give a prior to error_var[{column}] or to reliability[{column}], not to both.")
        return priors

    def build(self, priors: Priors, integrated: bool) -> pm.Model:
        arrays, rows = self.arrays, self.rows
        with pm.Model() as model:
            structure = self._structure(self._declare(priors))
            *of_x, of_y = density.conditionals(arrays, rows, structure)
            for column, values, (mean, sd, _) in zip(arrays.columns, arrays.x.T, of_x, strict=True):
                pm.Normal(variable_name(f"observed[{column}]"), mean, sd, observed=values)
            for j, counts, within in density.replicated(arrays):
                pm.CustomDist(
                    variable_name(f"squares[{arrays.columns[j]}]"),
                    structure.error_var[j],
                    constant(counts - 1),
                    constant(np.log(counts)),
                    logp=density.replicates_logp,
                    random=lambda var, freedom, _, rng=None, size=None: rng.gamma(freedom / 2, 2 * var, size),
                    observed=within,
                )
            mean, sd = of_y[:2] if integrated else self._given_true_values(structure, [score for *_, score in of_x])
            pm.Normal(variable_name(f"observed[{arrays.response}]"), mean, sd, observed=arrays.y)
        return model

    def _given_true_values(self, structure: Structure, scores: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Declare u given x, and give the mean and standard deviation of y given both.

        With d = Lε, it is ε that is drawn given x, so a reading without error needs no special case.
        """
        arrays, k = self.arrays, len(scores)
        errors = density.error_matrix(arrays, self.rows, structure)
        known_root, shared = density.error_root(arrays, np.array([not is_zero(v) for v in structure.error_var]))
        root: Matrix = [[fixed(entry) for entry in row] for row in known_root]
        for j in range(k):
            if not known_root[j].any() and not is_zero(errors[j][j]):
                root[j][j] = pt.sqrt(errors[j][j])
        of_x = cholesky([[add(structure.true_cov[i][j], errors[i][j]) for j in range(k)] for i in range(k)])
        seen = [solve_lower(of_x, [row[j] for row in root]) for j in range(k)]  # Cov(ε_j, the z-scores of x)
        unseen = cholesky([[float(i == j) - inner(seen[i], seen[j]) for j in range(k)] for i in range(k)])
        noise = [pm.Normal(variable_name(f"standardised[{name}]"), shape=len(arrays.y)) for name in arrays.columns]
        epsilon = [add(inner(seen[j], scores), inner(unseen[j], noise)) for j in range(k)]
        true = [
            pm.Deterministic(variable_name(f"true[{name}]"), constant(arrays.x[:, j]) - inner(root[j], epsilon))
            for j, name in enumerate(arrays.columns)
        ]
        line = add(density.exact_part(self.rows, structure), inner(structure.beta, true))
        return add(line, inner(list(map(fixed, shared)), epsilon)), pt.sqrt(errors[k][k] - constant(shared @ shared))

    def start(self) -> Array:
        """The regressions and covariances of the data as they stand, as if there were no error."""
        return np.zeros(len(self.names))

    def objective(self, x: Tensor) -> Objective:
        """With ``ddof=1`` the search adds ½ log|Σ_zz|, and a reliability refers to variances over n − 1."""
        arrays, values, n = self.arrays, self.coordinates.for_mode(x), len(self.arrays.y)
        loglike, half_log_det = density.log_likelihood(arrays, self.sufficient, self._structure(values))
        extra = half_log_det if arrays.uniform and self.options.get("ddof", 1) else None
        if extra is not None and "reliability" in arrays.ways:
            adjusted = density.log_likelihood(arrays, self.sufficient, self._structure(values, n / (n - 1)))
            extra = total(adjusted) - loglike
        return Objective(pt.stack([values[name] for name in self.names]), loglike, extra)

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> pm.Model:
        """In the coordinates of `Coordinates`, unless a prior has an edge that they would not respect."""
        shares = self._shares(priors)
        if shares is None:
            return self.build(priors, True)
        if len(self.variances) == len(shares) == 1 and (shares[0].low, shares[0].high) == (0, np.inf):
            slope = self.names[self.arrays.at.beta[0]]
            if shares[0].name in self.names and _well_known(fit, [slope, "residual_var"]):
                return self._with_split_variance(priors, [self.variances[0], shares[0].name])
        with pm.Model() as model:
            x = pm.Flat(unused("coordinates", self.names), shape=self.coordinates.cuts[-1] + len(shares))
            values, log_jacobian = self.coordinates.for_sampling(x, shares)
            terms = [log_jacobian, density.log_likelihood(self.arrays, self.sufficient, self._structure(values))[0]]
            for name, chosen in priors.items():
                pm.Deterministic(variable_name(name), values[name])
                if name in self.pairs and _on_correlation(chosen):
                    terms.append(-pt.log(self._sd_product(name, values)))
                elif not chosen.flat:
                    shift = [constant(weight) * values[other] for other, weight in chosen.centre.items()]
                    terms.append(chosen.logp(total([values[name], *shift])))
            pm.Potential(unused("posterior"), total(terms))
        return model

    def _with_split_variance(self, priors: Priors, parts: list[str]) -> pm.Model:
        """For a slope that instruments fix well, which would be a curved ridge in `Coordinates`.

        The true and the error variance are sampled as their sum, which the data fix, and the logit of its split.
        """
        start = self._first_guess()
        with pm.Model() as model:
            values = declare_all(priors, {n: b for n, b in self.bounds.items() if n not in parts}, start)
            x = pm.Flat(unused("coordinates"), shape=2)
            terms = [2 * x[0] - pt.softplus(x[1]) - pt.softplus(-x[1])]
            for name, logit in zip(parts, (x[1], -x[1]), strict=True):
                part = constant(start[parts[0]]) * pt.exp(x[0]) * pt.sigmoid(logit)
                values[name] = pm.Deterministic(variable_name(name), part)
                terms.append(priors[name].logp(part))
            terms.append(density.log_likelihood(self.arrays, self.sufficient, self._structure(values))[0])
            pm.Potential(unused("posterior"), total(terms))
        return model

    def latent_draws(self, params: Array, sampled: Mapping[str, Array], rng: np.random.Generator) -> dict[str, Latent]:
        arrays, at = self.arrays, self.arrays.at
        if not self.latent_size():
            return {}
        drawn = dict(zip(self.names, params.T, strict=True)) | dict(sampled)
        error_var = np.full((len(params), len(arrays.columns)), np.nan)
        for j, slopes in enumerate(params[:, at.gamma[1:]].transpose(2, 0, 1)):
            explained = (slopes @ self.coordinates.design_cov * slopes).sum(axis=1)
            if not is_zero(variance := self._error_var(j, drawn, explained)):
                error_var[:, j] = variance
        true = draw_true_values(arrays, self.rows, params, error_var, rng)
        axes = {"row": self.model.data.index}
        return {f"true[{name}]": Latent(true[..., j], axes) for j, name in enumerate(arrays.columns)}

    def latent_size(self) -> int:
        return int(self.arrays.x.size) if self.arrays.x.size <= MAX_TRUE_VALUES else 0

    def prior_draws(self, priors: Priors, count: int, rng: np.random.Generator) -> Array:
        scaled = [name for name in self.pairs if _on_correlation(priors[name])]

        def covariances(table: Array) -> Array:
            table, values = table.copy(), dict(zip(self.names, table.T, strict=True))
            for name in scaled:
                table[:, self.names.index(name)] *= self._sd_product(name, values)
            return table

        if len(scaled) < len(self.pairs) or not scaled:
            allowed = lambda table: self.allowed(covariances(table))  # noqa: E731
            return covariances(draw_jointly(priors, self.bounds, count, rng, allowed=allowed))
        # Uniform correlations are those of a Wishart matrix with k + 1 degrees of freedom; few would pass by chance.
        table, k = draw_jointly(priors, self.bounds, count, rng), len(self.variances)
        vectors = rng.standard_normal((count, k, k + 1))
        vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
        for name, (i, j) in self.pairs.items():
            table[:, self.names.index(name)] = (vectors[:, i] * vectors[:, j]).sum(axis=-1)
        return covariances(table)

    def prior_arguments(self, priors: Priors, draws: Mapping[str, Array]) -> dict[str, Array]:
        scaled = [name for name in self.pairs if _on_correlation(priors[name])]
        return super().prior_arguments(priors, draws) | {n: draws[n] / self._sd_product(n, draws) for n in scaled}

    def allowed(self, params: Array) -> Array:
        cov = params[:, self.arrays.at.true_cov]
        sd = np.sqrt(cov.diagonal(0, 1, 2))
        return np.linalg.eigvalsh(cov / (sd[:, None] * sd[..., None]))[:, 0] > 0

    def remarks(self, fit: "Fit") -> tuple[str, ...]:
        note = (
            "The moment estimator maximises the likelihood plus ½ log|Σ|, and the search for the mode adds that term."
        )
        return (note,) if fit.options["ddof"] else ()

    def _declare(self, priors: Priors) -> dict[str, Tensor]:
        """The parameters and optional errors. Covariances are declared as correlations, which keeps them valid."""
        bounds = {name: ends for name, ends in (self.bounds | self.optional_priors()).items() if name in priors}
        floor, start = bounds["residual_var"][0], self._first_guess()
        shifted = ["residual_var"] if floor and priors["residual_var"].flat else []
        values = declare_all(priors, {n: b for n, b in bounds.items() if n not in (*self.pairs, *shifted)}, start)
        for name in shifted:
            excess = declare(f"{name} above its bound", priors[name], (0.0, np.inf), start[name] - floor)
            values[name] = pm.Deterministic(name, constant(floor) + excess)
        if self.pairs:
            root = declare_correlations(unused("correlations"), [_ANY_CORRELATION] * len(self.pairs))
            for name, (i, j) in self.pairs.items():
                scale = self._sd_product(name, values)
                values[name] = pm.Deterministic(variable_name(name), inner(root[i], root[j]) * scale)
                if not _on_correlation(priors[name]):
                    pm.Potential(variable_name(f"prior of {name}"), priors[name].logp(values[name]) + pt.log(scale))
        return values

    def _first_guess(self) -> dict[str, Any]:
        arrays, at, coordinates = self.arrays, self.arrays.at, self.coordinates
        spread, guess = (coordinates.root**2).sum(axis=1), np.zeros(len(self.names))
        guess[at.beta], guess[at.gamma] = coordinates.naive, coordinates.gamma
        guess[at.alpha] = coordinates.alpha - coordinates.on_exact @ coordinates.gamma @ coordinates.naive
        guess[np.diag(at.true_cov)], guess[at.residual_var] = spread[:-1], arrays.known[0, 0] + spread[-1] / 2
        errors = {f"error_var[{name}]": spread[j] / 4 for j, name in enumerate(arrays.columns)}
        shares = {f"reliability[{name}]": 0.8 for name in arrays.columns}
        return dict(zip(self.names, guess, strict=True)) | errors | shares

    def _structure(self, values: Mapping[str, Tensor], inflation: float = 1.0) -> Structure:
        at = self.arrays.at

        def named(positions: Array) -> list[Tensor]:
            return [values[self.names[i]] for i in positions]

        gamma = [pt.stack(named(column)) for column in at.gamma.T]
        errors = [self._error_var(j, values, self.coordinates.explained(g, inflation)) for j, g in enumerate(gamma)]
        alpha = pt.stack(named(at.alpha)) if len(at.alpha) else None
        return Structure(alpha, gamma, named(at.beta), list(map(named, at.true_cov)), errors, values["residual_var"])

    def _error_var(self, j: int, values: Mapping[str, Tensor], explained: Tensor) -> Tensor:
        """The error variance of one reading as the parameters imply it, or 0.0. Tensors and arrays of draws both do."""
        arrays, name = self.arrays, self.arrays.columns[j]
        if f"error_var[{name}]" in values:
            return values[f"error_var[{name}]"]
        if f"reliability[{name}]" in values or arrays.reliability[j] < 1:
            reliability = values.get(f"reliability[{name}]", arrays.reliability[j])
            return add(values[self.variances[j]], explained) * (1 / reliability - 1)
        return values["residual_var"] / arrays.ratio[j] if np.isfinite(arrays.ratio[j]) else 0.0

    def _sd_product(self, name: str, values: Mapping[str, Tensor]) -> Tensor:
        i, j = self.pairs[name]
        return (values[self.variances[i]] * values[self.variances[j]]) ** 0.5

    def _shares(self, priors: Priors) -> dict[int, Share] | None:
        """The errors that the data's covariances leave open, or None if another prior stops short of its range."""
        arrays, shares, bounds = self.arrays, {}, self.bounds | self.optional_priors()
        for name, chosen in priors.items():
            support = (-np.inf, np.inf) if chosen.where == _ANY_CORRELATION.where else _support(chosen)
            if support is None:
                return None
            low, high = max(support[0], bounds[name][0]), min(support[1], bounds[name][1])
            column = name.partition("[")[2][:-1]
            if name not in self.names or (name.startswith("error_var[") and self._instrumented(column)):
                shares[arrays.columns.index(column)] = Share(name, low, high)
            elif (low, high) != bounds[name]:
                return None
        return shares

    def _instrumented(self, column: str) -> bool:
        return (column, "instruments") in zip(self.arrays.columns, self.arrays.ways, strict=True)


def _well_known(fit: "Fit | None", names: list[str]) -> bool:
    """Whether each lies five standard errors from zero."""
    return fit is not None and fit.converged and bool(((fit.params / fit.bse)[names].abs() > 5).all())


def _on_correlation(chosen: Prior) -> bool:
    return chosen.flat or chosen.where == _ANY_CORRELATION.where


def _support(chosen: Prior) -> Bounds | None:
    """Where a prior has density, if its family says so."""
    family = (chosen.family if chosen.given is None else getattr(chosen.given.owner.op, "name", "")).casefold()
    family = family.replace("_", "")
    if chosen.given is None and family in ("uniform", "truncatednormal"):
        return chosen.arguments.get("lower", -np.inf), chosen.arguments.get("upper", np.inf)
    if family in _POSITIVE_FAMILIES or family.startswith("half"):
        return 0.0, np.inf
    return (0.0, 1.0) if family == "beta" else (-np.inf, np.inf) if family in _REAL_FAMILIES else None

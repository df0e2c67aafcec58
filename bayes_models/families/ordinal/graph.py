"""Ordinal mixed regression (Hedeker and Gibbons 1994): P(Y ≤ k) = F((γ_k − x'β − w'α_k − z'Tθ) / exp(s'τ))."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.ordinal import sampled as latent
from bayes_models.families.ordinal.basis import Basis, Block
from bayes_models.families.ordinal.integrated import Nesting, effects_of, integrate
from bayes_models.families.ordinal.rows import Rows, Values, cells_of
from bayes_models.graphs import algebra as la
from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.base import Graph, Latent
from bayes_models.graphs.declare import (
    declare,
    declare_all,
    declare_correlations,
    positive_definite,
    soften,
    unused,
    variable_name,
)
from bayes_models.graphs.priors import Prior, Priors, draw_jointly, prior, shift_of
from bayes_models.graphs.scaling import slope_priors
from bayes_models.search.mode import FixedPoint, Mode, Objective, climb
from bayes_models.tape import fold
from mle_reference.errors import InputError

if TYPE_CHECKING:
    from mle_reference.contract.model import Model
    from mle_reference.families.ordinal.arrays import Arrays  # noqa: F401
    from mle_reference.results.fit import Fit

# Nodes for each effect, by the number of effects. The search climbs this ladder until its answer stands still.
_LADDERS = {1: (7, 15, 31, 61, 121), 2: (7, 13, 21, 35, 55), 3: (5, 9, 13, 19), 4: (3, 5, 7, 9, 11)}
_PIECE, _MOST_CELLS = 600_000, 40_000_000  # rows by nodes: in one term of the objective, and in all


class OrdinalGraph(Graph["Arrays"]):
    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        self.basis = Basis(self.arrays, self.names)
        self.dimension = self.basis.rows.z.shape[1]
        # Without an offset, moving a scale term's origin only multiplies these parameters by a constant.
        self.linear = [name for name in self.names if name not in self.basis.scale_names]
        self.linear = [name for name in self.linear if not any(name in b.cor_names for b in self.basis.blocks)]
        self.ladder = _LADDERS.get(self.dimension, (3, 5, 7))
        self.plain = bool(self.dimension) and options.get("adaptive") is False and options.get("nodes") != "auto"

    @cached_property
    def rows(self) -> Rows:
        return self.basis.rows.collapsed()

    @cached_property
    def distinct(self) -> tuple[Rows, Nesting]:
        """For the integrated form, in which equal clusters too count once."""
        nesting = self.basis.nesting
        if nesting.outer_columns or not self.dimension:
            return self.rows, nesting
        rows, weights = self.rows.distinct_clusters(nesting.weights)
        return rows, Nesting(np.arange(len(weights)), 0, weights)

    def default_priors(self) -> dict[str, Prior]:
        """In units of the latent error's standard deviation, and of each covariate's."""
        basis, arrays, unit, weights = self.basis, self.arrays, links.SPREAD[self.arrays.link], self.basis.frequencies
        priors = {
            name: prior("Normal", basis.offset_mean, 4 * unit, centre=centre, where="at the covariates' means")
            for name, centre in basis.threshold_centres().items()
        }
        priors |= slope_priors(arrays.x, arrays.x_names, weights, 2 * unit)
        for k in range(basis.cuts):
            names = basis.nominal_names[k :: basis.cuts]
            priors |= slope_priors(arrays.nominal, arrays.nominal_names, weights, 2 * unit, names)
        priors |= slope_priors(arrays.scale, arrays.scale_names, weights, 0.5, basis.scale_names)
        for block in basis.blocks:
            sizes = np.sqrt(np.average(basis.rows.z[:, block.columns] ** 2, 0, weights))
            where = "with the intercept at the slopes' means" if block.means.any() else ""
            for j, (name, size) in enumerate(zip(block.sd_names, sizes, strict=True)):
                priors[name] = prior("HalfNormal", 1.5 * unit / size, where=where * (j == 0))
            for j, name in enumerate(block.cor_names):
                priors[name] = prior("Uniform", -1, 1, where=where * (j < len(sizes) - 1))
        if basis.scale_mean.any() and not arrays.offset.any():
            per = dict(zip(basis.scale_names, basis.scale_mean.tolist(), strict=True))
            priors |= {name: replace(priors[name], per=per) for name in self.linear}
        return {name: priors[name] for name in self.names}

    def settled(self, priors: Priors) -> Priors:
        """A user's prior for a random intercept is for the intercept as reported, and so then is its whole block's.

        Likewise one prior that is not per unit of the latent spread takes that unit from all.
        """
        if any(priors[name].per != self._per(priors) for name in self.linear):
            priors = {name: replace(chosen, per={}) for name, chosen in priors.items()}
        plain = [name for block in self.basis.blocks if not _at_means(block, priors) for name in block.names]
        return {name: replace(chosen, where="") if name in plain else chosen for name, chosen in priors.items()}

    def build(self, priors: Priors, integrated: bool) -> pm.Model:
        with pm.Model() as model:
            values = self.basis.values(*self._declare(priors, None))
            if integrated:
                nodes = self.ladder[2 if self.dimension < 3 else 1]
                pm.Potential(unused("likelihood"), la.total(self._loglike(values, nodes, True, _MOST_CELLS)))
                return model
            if (copies := latent.written_out(self.basis.rows, self.basis.nesting)) is None:
                raise InputError("Fractional or huge cluster weights give the effects no meaning. Use integrated=True.")
            (rows, nesting, _), effects, levels = copies, [], self.arrays.levels
            if levels:
                theta, split = latent.standard_variables(levels, nesting, pm.Normal), nesting.outer_columns
                latent.name_effects(self.basis, levels, values.factor, theta)
                effects = effects_of(values.factor, theta[:split], theta[split:], nesting)
            latent.observe(self.model.spec.responses[0], self.basis.link, rows, values, effects)
        return model

    def start(self) -> Array:
        return self.basis.neutral()

    def objective(self, x: Tensor, nodes: int | None = None) -> Objective:
        values, named = self.basis.searched(x, triangular=self.plain)
        nodes = self.options["nodes"] if self.plain else nodes or self.ladder[2]
        fixed_points: list[FixedPoint] = []
        terms = self._loglike(values, nodes, not self.plain, fixed_points=fixed_points)
        return Objective(pt.stack([named[name] for name in self.names]), terms, None, fixed_points)

    def find_mode(self) -> Mode:
        """Add nodes until the mode and the log-likelihood stand still."""
        mode = climb(partial(self.objective, nodes=self.ladder[0]), self.start())
        if self.plain or not self.dimension:
            return mode
        for nodes in self.ladder[1:]:
            if len(self.distinct[0].codes) * nodes**self.dimension > _MOST_CELLS:
                break
            coarse, mode = mode, climb(partial(self.objective, nodes=nodes), mode)
            spread: Any = mode.spread
            still = np.abs(mode.params - coarse.params) <= 0.01 * spread
            # The error falls so fast with the nodes that the finer answer is then ten or more times closer.
            if still.all() and abs(mode.loglike - coarse.loglike) < max(0.005, 1e-6 * abs(mode.loglike)):
                return mode
        note = "The graph's quadrature reached its limit of nodes before its answer stood still."
        return replace(mode, notes=(*mode.notes, note))

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> pm.Model:
        """Sample each cluster's effects as deviations from a Gaussian that follows the parameters.

        That is only a change of variables, so the posterior is exact. It is then close to a standard normal.
        """
        basis, levels = self.basis, self.arrays.levels
        start = dict(fit.params) if fit is not None and fit.converged else self._neutral_params()
        copies = latent.written_out(self.rows, basis.nesting) if levels else None
        with pm.Model() as model:
            fixed, factors = self._declare(priors, start)
            values = basis.values(fixed, factors)
            if copies is None:
                if levels:
                    self.notes += ("With these cluster weights the effects are integrated out, and have no draws.",)
                pm.Potential(unused("likelihood"), la.total(self._loglike(values, self.ladder[2], True, _MOST_CELLS)))
                return model
            rows, nesting, _ = copies
            theta = latent.standard_variables(levels, nesting, pm.Flat)
            if (expansion := self._expansion(fit)) is None:
                self.notes += ("With no usable estimate the effects were sampled non-centred, which mixes slowly.",)
            else:
                near = expansion.given(*basis.per_spread(fixed, values.factor), copies)
                outer, inner = near.place(theta)
                roots = [root for root in (near.outer_root, near.inner_root) if root]
                pm.Potential(unused("change of variables"), -la.total([la.log_diagonal(root).sum() for root in roots]))
                theta = outer + inner
            pm.Potential(unused("likelihood"), latent.log_density(basis, rows, nesting, values, theta))
            latent.name_effects(basis, levels, values.factor, theta)
        self.standardised = tuple(variable_name(f"standard[{level.name}]") for level in levels)
        self.recorded = tuple(f"effect[{level.name}]" for level in levels)
        return model

    def latent_draws(self, params: Array, sampled: Mapping[str, Array], rng: np.random.Generator) -> dict[str, Latent]:
        return {
            name: Latent(sampled[name], {level.name: level.labels, f"term[{level.name}]": pd.Index(level.names)})
            for level, name in zip(self.arrays.levels, self.recorded, strict=False)
        }

    def latent_size(self) -> int:
        return sum(len(level.labels) * len(level.names) for level in self.arrays.levels)

    def prior_draws(self, priors: Priors, count: int, rng: np.random.Generator) -> Array:
        table = draw_jointly(
            priors, self.bounds, count, rng, ordered=self.basis.threshold_centres(), allowed=self.allowed
        )
        named = dict(zip(self.names, table.T, strict=True))
        for block in self.basis.blocks:
            if _at_means(block, priors):
                named |= block.reported(block.moved(block.factor(named), -1), np.sqrt)
        named = self._rescaled(priors, named, 1)
        return np.column_stack(list(named.values()))

    def prior_arguments(self, priors: Priors, draws: Mapping[str, Array]) -> dict[str, Array]:
        draws = self._rescaled(priors, draws, -1)
        named = super().prior_arguments(priors, draws)
        for block in self.basis.blocks:
            if _at_means(block, priors):
                named |= block.reported(block.moved(block.factor(draws), 1), np.sqrt)
        return named

    def allowed(self, params: Array) -> Array:
        """Correlation matrices are positive definite, and thresholds rise in every row."""
        named, allowed = dict(zip(self.names, params.T, strict=True)), np.ones(len(params), bool)
        for block in self.basis.blocks:
            if len(block.terms) > 2:
                allowed &= positive_definite(np.column_stack([named[n] for n in block.cor_names]), len(block.terms))
        if self.arrays.nominal.size:
            patterns = pd.DataFrame(self.arrays.nominal).drop_duplicates().to_numpy()
            for i, row in enumerate(params):
                thresholds, _, nominal, _ = self.basis.split(row)
                allowed[i] &= (np.diff(thresholds) > patterns @ np.diff(nominal.reshape(-1, self.basis.cuts))).all()
        return allowed

    def notes_on(self, params: Array) -> tuple[str, ...]:
        crossed = 1 - self.allowed(params).mean() if self.arrays.nominal.size else 0
        note = (
            f"In {crossed:.1%} of the draws the nominal effects make thresholds cross in some row, at a category that "
            "the row did not take. Predictions give that category a probability of 0, and simulation skips those draws."
        )
        return (note,) if crossed else ()

    def remarks(self, fit: "Fit") -> tuple[str, ...]:
        if not self.plain:
            return ()
        named = dict(fit.params)
        factors = [[[constant(e) for e in row] for row in b.moved(b.factor(named), 1)] for b in self.basis.blocks]
        values = self.basis.values(constant(fit.params.to_numpy()[: self.basis.edges[-1]]), factors)
        accurate = sum(float(fold(term)) for term in self._loglike(values, self.ladder[2], True))
        return (
            f"The graph used the fit's own {self.options['nodes']} plain nodes. At the estimate they give a "
            f"log-likelihood {fit.llf - accurate:+.3f} from the accurate integral, {accurate:.3f}.",
        )

    def approximation(self, fit: "Fit") -> str | None:
        nodes = self.options.get("nodes", "auto")
        if self.plain or not self.dimension or nodes == "auto":
            return None
        used = "the Laplace approximation" if nodes == 1 else f"adaptive quadrature with {nodes} nodes"
        return f"The fit used {used}, while the graph integrates accurately. Refit with nodes='auto'."

    def _declare(self, priors: Priors, start: Mapping[str, float] | None) -> tuple[Tensor, list[Matrix]]:
        """The fixed parameters as a vector, and each block's factor for the centred columns.

        With ``start`` they are declared for the sampler.
        """
        bounds = {name: self.bounds[name] for name in self.names[: self.basis.edges[-1]]}
        start = start and self._rescaled(priors, start, -1)
        per, blocks = self._per(priors), self.basis.blocks
        labels = {name: f"{name} per spread" for name in self.linear if per}
        floors = self.basis.least_gaps if start and self.basis.nominal_names and self.basis.cuts > 1 else None
        fixed = declare_all(priors, bounds, start, ordered=self.basis.threshold_centres(), labels=labels, floors=floors)
        spread = pt.exp(shift_of(per, fixed)) if per else 1.0
        fixed |= {n: pm.Deterministic(variable_name(n), spread * fixed[n]) for n in labels if n in fixed}
        return pt.stack(list(fixed.values())), [self._declare_block(b, priors, start, labels, spread) for b in blocks]

    def _per(self, priors: Priors) -> Mapping[str, float]:
        return priors[self.linear[0]].per

    def _rescaled(self, priors: Priors, values: Mapping[str, Any], power: int) -> dict[str, Any]:
        """Numbers from the units of the priors to the user's (+1), or back (−1)."""
        spread = np.exp(power * shift_of(self._per(priors), values))
        return {name: value * spread if name in self.linear else value for name, value in values.items()}

    def _declare_block(
        self, block: Block, priors: Priors, start: Mapping[str, float] | None, labels: Mapping[str, str], spread: Tensor
    ) -> Matrix:
        centred = _at_means(block, priors)
        label = {n: labels.get(n, n) + " centred" * bool(centred and priors[n].where) for n in block.names}
        first: dict[str, Any] = dict.fromkeys(block.names)
        if start is not None:
            first = block.reported(block.moved(block.factor(start), int(centred)), np.sqrt)
            sizes = np.sqrt(np.mean(self.basis.rows.z[:, block.columns] ** 2, axis=0))
            first |= {name: max(first[name], 0.1 / size) for name, size in zip(block.sd_names, sizes, strict=True)}
            first |= {name: 0.9 * first[name] for name in block.cor_names}
        sds = [declare(label[name], priors[name], (0.0, np.inf), first[name]) for name in block.sd_names]
        if start is not None:
            for sd, name, size in zip(sds, block.sd_names, sizes, strict=True):
                soften(sd, max(first[name] / 2, 0.1 / size))
        root: Matrix = [[1.0]]
        if cors := block.cor_names:
            title = label[cors[0]] if len(cors) == 1 else f"correlations[{','.join(block.terms)}|{block.level}]"
            root = declare_correlations(
                title, [priors[n] for n in cors], None if start is None else [first[n] for n in cors]
            )
        sds = [spread * sd for sd in sds] if labels else sds
        factor = [[la.inner([sd], [entry]) for entry in row] for sd, row in zip(sds, root, strict=True)]
        for name, value in block.reported(block.moved(factor, -1) if centred else factor).items():
            if variable_name(name) not in pm.modelcontext(None).named_vars:
                pm.Deterministic(variable_name(name), value)
        return factor if centred else block.moved(factor, 1)

    def _expansion(self, fit: Any) -> latent.Expansion | None:
        # A fit that holds crossing thresholds apart has not converged, but is near enough.
        if fit is None or not (fit.converged or fit.details.get("supremum") or self.basis.nominal_names):
            return None
        *outer, inner = (fit.random_effects(level.name)["estimate"].to_numpy().T for level in self.arrays.levels)
        effects = np.vstack([*(own[:, self.basis.nesting.parent] for own in outer), inner])
        # The expansion is per unit of the latent spread at the means, or it would hold only near the estimate.
        basis, params = self.basis, fit.params.to_numpy()
        spread = np.exp(basis.scale_mean @ basis.split(params)[3])
        rows = replace(self.rows, scale=self.rows.scale - basis.scale_mean, offset=self.rows.offset / spread)
        params = np.where(np.isin(self.names, self.linear), params / spread, params)
        return latent.Expansion.of(basis, rows, params, effects / spread)

    def _neutral_params(self) -> dict[str, float]:
        _, named = self.basis.searched(constant(self.start()), triangular=False)
        return dict(zip(named, fold(pt.stack(list(named.values()))), strict=True))

    def _loglike(
        self,
        values: Values,
        nodes: int,
        adaptive: bool,
        piece: int = _PIECE,
        fixed_points: list[FixedPoint] | None = None,
    ) -> list[Tensor]:
        """The marginal log-likelihood, in terms of about ``piece`` rows by nodes."""
        basis, (rows, nesting) = self.basis, self.distinct
        if not self.dimension:
            return [
                la.total([pt.dot(c.logp(), c.rows.weights) for c in cells_of(basis.link, rows, values, basis.cuts)])
            ]
        points = nodes**self.dimension
        if len(rows.codes) * points > _MOST_CELLS:
            raise InputError(
                f"The integrated graph would hold {len(rows.codes):,} distinct rows by {points:,} quadrature points; "
                f"the limit is {_MOST_CELLS:,} in all. Check a sample of the clusters, or use fewer random effects."
            )
        terms = []
        pieces = np.cumsum(np.bincount(nesting.parent[rows.cluster])) * (points + 10) // piece
        for number in np.unique(pieces):
            part = rows.take(pieces[nesting.parent[rows.cluster]] == number)
            clusters, codes = np.unique(part.cluster, return_inverse=True)
            outer, parent = np.unique(nesting.parent[clusters], return_inverse=True)
            cells = cells_of(basis.link, replace(part, cluster=codes), values, basis.cuts)
            own = Nesting(parent, nesting.outer_columns, nesting.weights[outer])
            terms.append(integrate(cells, values.factor, own, nodes, adaptive, fixed_points))
        return terms


def _at_means(block: Block, priors: Priors) -> bool:
    """Whether the block's priors are for its intercept at the slopes' means, as the defaults are."""
    with_intercept = [block.sd_names[0], *block.cor_names[: len(block.terms) - 1]]
    return bool(block.means.any()) and all(priors[name].where for name in with_intercept)

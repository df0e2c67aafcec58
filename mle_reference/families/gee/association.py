"""Local odds ratios, from the tables of two rows' responses (Touloumis, Agresti and Kateri 2013).

The tables' model is log m[j, k] = row[j] + column[k] + φ u_j u_k. Raking to a table's own margins maximises over its
rows and columns, so only the strengths φ or the scores u are searched for.
"""

from dataclasses import dataclass

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, Note, counted
from mle_reference.families.gee.arrays import Panel
from mle_reference.families.gee.correlation import pair_products
from mle_reference.families.gee.raking import SMALLEST, rake_tables
from mle_reference.numerics.optimise import Evaluation, judge, maximise

_ADDED = 2.0  # pairs spread over all cells where an odds ratio is infinite: Haldane's halves, for two categories
_WIDEST_STEP = 6.0  # between scores; its odds ratio, e³⁶, is infinite to any table
_LEAST_CURVATURE = 1e-4  # under this a score has run off, or no table holds its category
_TREATMENT = f"{_ADDED:g} pairs of rows were added, spread evenly over the cells, to make it finite."
_HARMLESS = "Estimates and sandwich standard errors stay valid."


@dataclass(frozen=True)
class Association:
    """The log odds ratio of categories j, j + 1 at time s by k, k + 1 at time t is strength[s, t] Δu_j Δu_k."""

    strength: Array  # (times, times), or (1, 1) where all pairs of rows share it
    scores: Array  # u, (K,)


def log_tables(strengths: Array, scores: Array) -> Array:
    """φ u_j u_k for each φ, less terms in j alone and k alone that keep it at or under zero."""
    u = scores - scores.mean()
    return strengths[:, None, None] * np.outer(u, u) - np.abs(strengths)[:, None, None] * np.add.outer(u**2, u**2) / 2


def fit_association(panel: Panel, structure: str) -> tuple[Association, list[Note]]:
    """The maximum likelihood odds ratios of one structure, and notes on where the tables have none."""
    tables = _pair_tables(panel)
    ranks = np.arange(panel.cuts + 1.0)
    concordant, discordant = _has_concordant(tables), _has_concordant(tables[:, ::-1])
    informative = concordant | discordant  # the others have one row or one column, which any odds ratio fits
    if not informative.any():
        advice = "Few clusters share two times: leave ``time=`` out, to pool all pairs of rows." if panel.timed else ""
        note = Doubt(
            "The pairs of rows say nothing of the local odds ratios, so they are taken as 1.", "no_pairs", advice=advice
        )
        return Association(np.zeros((1, 1)), ranks), [note]

    if structure == "category-exchangeable":
        return _by_times(panel, tables, informative, infinite=concordant != discordant)
    tables = tables[informative]
    strength, infinite = _common_strength(tables)
    if structure == "uniform" or panel.cuts == 1:
        found = f"The local odds ratio is infinite or zero, as the responses are in perfect order. {_TREATMENT}"
        notes = [Note(f"{found} {_HARMLESS}", "odds_ratio_smoothed")] if infinite else []
        return Association(np.full((1, 1), strength), ranks), notes

    notes = []
    sign = -1.0 if strength < 0 else 1.0
    if sign < 0:
        finding = "The responses of a cluster are negatively associated, so the log odds ratios are −Δu_j Δu_k."
        notes.append(Note(finding, "negative_association"))
    scores, finite = _scores(tables, strength)
    if infinite or not finite:
        smoothed = _smoothed(tables, _ADDED / len(tables))
        scores, _ = _scores(smoothed, sign * abs(_common_strength(smoothed)[0]))
        finding = f"Empty cells leave some local odds ratio infinite or undetermined. {_TREATMENT} {_HARMLESS}"
        notes.append(Note(finding, "odds_ratio_smoothed"))
    return Association(np.full((1, 1), sign), scores), notes


def _pair_tables(panel: Panel) -> Array:
    """(tables, K, K): one for each pair of times s < t or, without times, one of all pairs both ways round."""
    size, times = panel.cuts + 1, panel.time_count
    indicators = np.eye(size)[panel.codes]
    if panel.timed:
        earlier, later = np.triu_indices(times, 1)
        products = pair_products(panel, "unstructured", indicators)
        return products.reshape(times, size, times, size)[earlier, :, later]
    counts = np.add.reduceat(indicators, panel.starts[:-1])
    products = (counts.T * panel.weights) @ counts
    np.fill_diagonal(products, panel.weights @ (counts * (counts - 1)))  # no row pairs with itself
    return products[None]


def _has_concordant(tables: Array) -> Array:
    """Whether one entry of a table lies below and to the right of another."""
    filled = tables > 0
    above_left = filled.cumsum(axis=1).cumsum(axis=2)[:, :-1, :-1]
    return np.sum(filled[:, 1:, 1:] * above_left, axis=(1, 2)) > 0


def _smoothed(tables: Array, added: Array | float) -> Array:
    return tables + np.reshape(added, (-1, 1, 1)) / tables[0].size


def _by_times(panel: Panel, tables: Array, informative: Array, infinite: Array) -> tuple[Association, list[Note]]:
    """A strength for each pair of times."""
    strengths, notes = np.zeros(len(tables)), []
    smoothed = _smoothed(tables, np.where(infinite, _ADDED, 0.0))
    strengths[informative] = _strengths(smoothed[informative], np.arange(informative.sum()))
    if infinite.any():
        notes.append(
            Note(
                f"For {counted(infinite.sum(), 'pair')} of times the local odds ratio is infinite or zero, as the "
                f"responses are in perfect order. In each such table {_TREATMENT} {_HARMLESS}",
                "odds_ratio_smoothed",
            )
        )
    if not informative.all():
        strengths[~informative] = _common_strength(tables[informative])[0]
        notes.append(
            Note(
                f"For {counted((~informative).sum(), 'pair')} of times, too few clusters with different responses were "
                "seen at both to give a local odds ratio, so the uniform one is used there.",
                "odds_ratio_pooled",
            )
        )
    matrix = np.zeros((panel.time_count, panel.time_count))
    matrix[np.triu_indices(panel.time_count, 1)] = strengths
    return Association(matrix + matrix.T, np.arange(panel.cuts + 1.0)), notes


def _common_strength(tables: Array) -> tuple[float, bool]:
    """One φ for all tables, and whether it had to be made finite."""
    infinite = not (_has_concordant(tables).any() and _has_concordant(tables[:, ::-1]).any())
    if infinite:
        tables = _smoothed(tables, _ADDED / len(tables))
    return float(_strengths(tables, np.zeros(len(tables), np.int64))[0]), infinite


class _ProfileLikelihood:
    """The tables' log-likelihood with the row and column effects maximised out."""

    def __init__(self, tables: Array) -> None:
        self.tables, self.totals = tables, tables.sum(axis=(1, 2))
        self.rows = np.maximum(tables.sum(axis=2) / self.totals[:, None], SMALLEST)
        self.columns = np.maximum(tables.sum(axis=1) / self.totals[:, None], SMALLEST)
        self.effects = np.log(self.columns)

    def at(self, associations: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """Each table's fitted shares, its residual counts, and its information on parameters with these ``slopes``.

        ``slopes`` is (K, K, parameters): the derivatives of the association.
        """
        joint = np.empty_like(self.tables)
        rake_tables(associations, self.rows, self.columns, self.effects, joint)
        given_row = joint / self.rows[:, :, None]
        # The information is the variance of the slopes that neither the rows nor the columns explain.
        centred = slopes - (given_row[..., None] * slopes).sum(axis=2, keepdims=True)
        weighted = centred * joint[..., None]
        by_column = weighted.sum(axis=1)
        among_columns = (self.columns[:, None] + 1e-13) * np.eye(len(slopes)) - joint.swapaxes(1, 2) @ given_row
        among_columns += self.columns[:, :, None] * self.columns[:, None]  # regular, though effects may shift alike
        explained = by_column.swapaxes(1, 2) @ np.linalg.solve(among_columns, by_column)
        information = np.einsum("tjkp,tjkq->tpq", weighted, centred) - explained
        totals = self.totals[:, None, None]
        return joint, self.tables - totals * joint, totals * information


def _strengths(tables: Array, owners: Array) -> Array:
    """One φ for each set of tables with the same owner, by Newton's method within a bracket."""
    profile, ranks = _ProfileLikelihood(tables), np.arange(float(tables.shape[1]))
    products = np.outer(ranks - ranks.mean(), ranks - ranks.mean())
    strengths = np.zeros(owners.max() + 1)
    low, high = strengths - np.inf, strengths + np.inf
    for _ in range(100):
        _, residuals, information = profile.at(log_tables(strengths[owners], ranks), products[..., None])
        score = np.bincount(owners, (residuals * products).sum(axis=(1, 2)))
        longest = 1 + np.abs(strengths)
        step = np.clip(score / np.maximum(np.bincount(owners, information.ravel()), 1e-300), -longest, longest)
        moving = np.abs(step) > 1e-6 * longest
        low, high = np.where(score > 0, strengths, low), np.where(score < 0, strengths, high)
        strengths = strengths + step
        if not moving.any():
            break
        outside = moving & ((strengths <= low) | (strengths >= high))
        strengths[outside] = (low[outside] + high[outside]) / 2
    return strengths


def _scores(tables: Array, strength: float) -> tuple[Array, bool]:
    """The scores of ±u_j u_k with u_1 = 0, starting from the uniform ``strength``, and whether they are finite."""
    profile, size = _ProfileLikelihood(tables), tables.shape[1]
    sign = -1.0 if strength < 0 else 1.0

    def evaluate(free: Array) -> Evaluation:
        u = np.append(0.0, free)
        if np.abs(np.diff(u)).max() > _WIDEST_STEP:
            return Evaluation(-np.inf, free, np.eye(len(free)))
        one_side = np.eye(size)[:, None, 1:] * u[:, None]
        slopes = sign * (one_side + one_side.swapaxes(0, 1))
        joint, residuals, information = profile.at(log_tables(np.full(len(tables), sign), u), slopes)
        residual = residuals.sum(axis=0)
        value = float(np.sum(tables * np.log(np.maximum(joint, 1e-300))))
        hessian = sign * (residual + residual.T)[1:, 1:] - information.sum(axis=0)
        return Evaluation(value, np.einsum("jk,jkp->p", residual, slopes), hessian)

    search = maximise(evaluate, np.sqrt(abs(strength)) * np.arange(1.0, size), tol=1e-7, maxiter=100)
    finite = judge(search).converged and np.linalg.eigvalsh(-search.at.hessian)[0] > _LEAST_CURVATURE
    return np.append(0.0, search.x), bool(finite)

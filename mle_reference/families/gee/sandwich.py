"""The independent units of a GEE, for the shared sandwich, and the numbers of them that each structure needs."""

from dataclasses import replace
from functools import partial

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, Note, counted
from mle_reference.families.gee.arrays import GeeArrays, Panel
from mle_reference.families.gee.equations import Equations, independence
from mle_reference.numerics.optimise import Evaluation
from mle_reference.numerics.replication import Replicates, replicate_moves, replicate_units
from mle_reference.numerics.sandwich import Units

COVARIANCES = {
    "kauermann-carroll": "Kauermann-Carroll sandwich",
    "robust": "robust sandwich",
    "model": "model-based",
    "mancl-derouen": "Mancl-DeRouen sandwich",
}
# The sandwich takes the working correlation as known. With fewer clusters than these, the noise of estimated blocks
# took the default intervals' coverage under 93% in simulations. One odds ratio for all times held from 8.
_FEWEST_CLUSTERS = 60
_CLUSTERS_PER_ROW = 12  # of an unstructured matrix
_CLUSTERS_PER_TIME = 25  # where each pair of times has its own odds ratio


def units_of(equations: Equations, arrays: GeeArrays) -> Units:
    """The clusters, or the outer groups that they lie in."""
    panel, strata = equations.panel, arrays.strata
    if strata is None:  # scale weights may be in any units
        weights = np.full(len(panel.weights), np.average(panel.scale, weights=panel.row_weights))
    else:
        weights = np.bincount(panel.cluster, panel.scale**2) / np.bincount(panel.cluster, panel.scale)
        strata = replace(strata, of_cluster=strata.of_cluster[panel.kept_clusters])
    units = Units(equations.scores, equations.cluster_information, panel.weights, weights, strata=strata)
    if arrays.sampled:
        units = units.sampled()
    if arrays.unit is None:
        return units
    return units.pooled(np.unique(arrays.unit[panel.kept_clusters], return_inverse=True)[1])


def replicates_of(equations: Equations, replicates: Replicates, x: Array, root: Array) -> tuple[Units, list[Note]]:
    """A survey's replicates as its units, with notes on their fits. ``root @ root.T`` is H⁻¹."""
    panel = equations.panel

    def evaluate(factors: Array, point: Array) -> Evaluation:
        at = independence(replace(panel, weights=factors), point, expected=False)
        return Evaluation(at.value, at.total, -at.information)

    replicates = replace(replicates, factors=replicates.factors[:, panel.kept_clusters])
    moves, notes = replicate_moves(replicates, lambda factors: partial(evaluate, factors), x, equations.scores, root)
    return replicate_units(replicates, moves, equations.information), notes


def bread_root(information: Array, span: Array) -> Array:
    """A root of H⁻¹ within the columns of ``span``. It has fewer columns than that where H is singular."""
    if not np.isfinite(information).all():
        return span[:, :0]
    values, vectors = np.linalg.eigh(span.T @ information @ span)
    kept = values > 1e-14 * values.max(initial=0)
    return span @ vectors[:, kept] / np.sqrt(values[kept])


def structure_notes(structure: str, panel: Panel) -> list[Note]:
    """A warning where the clusters are too few for intervals to hold under an estimated working correlation."""
    clusters, times = float(panel.weights.sum()), panel.time_count
    needs = {
        "exchangeable": 0,
        "ar1": 0,
        "unstructured": _CLUSTERS_PER_ROW * times * panel.cuts,
        "category-exchangeable": _CLUSTERS_PER_TIME * times,
    }
    if structure not in needs or clusters >= (fewest := max(_FEWEST_CLUSTERS, needs[structure])):
        return []
    finding = (
        f"With {counted(clusters, 'cluster')}, intervals and tests under the {structure} working correlation can be "
        f"overconfident, as the sandwich ignores that it was estimated. That needs {fewest:,} clusters."
    )
    return [Doubt(finding, "few_clusters_for_structure", advice="Use ``correlation='independent'``, the default.")]

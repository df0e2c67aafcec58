"""Gauss-Hermite rules: their points, how many are allowed and tried, and when two fits used the same."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.errors import InputError, listing
from mle_reference.latent.levels import Level, dimension_of, has_outermost, laplace_only
from mle_reference.numerics.simd import WIDTH

MAX_NODES = 201
MAX_GRID = 60_000
# By the most effects in one grouping: as many as leave the fit within about three times the cost of Laplace's.
_FIRST_CORRECTING = {1: 12, 2: 6, 3: 4, 4: 3}
_MOST_ACCURATE = 4  # with more effects on a row, the grid has no room to settle


def check_nodes(nodes: object, levels: Sequence[Level], adaptive: bool) -> None:
    """Refuse a number of nodes that is no number, that these groupings cannot use, or whose grid is too large."""
    automatic = isinstance(nodes, str) and nodes == "auto"
    dimension = dimension_of(levels)
    count = int(nodes) if isinstance(nodes, int | np.integer) and not isinstance(nodes, bool) else 0
    if not automatic and not 1 <= count <= MAX_NODES:
        raise InputError(f"nodes must be 'auto' or a whole number from 1 to {MAX_NODES}, not {nodes!r}.")
    if laplace_only(levels) and not adaptive:
        raise InputError(
            f"Plain nodes need one grouping or two nested ones. With {listing(level.name for level in levels)} the "
            "nodes must be centred at the joint mode: leave out ``adaptive=``."
        )
    dimension = _widest(levels) if laplace_only(levels) else dimension
    if count**dimension > MAX_GRID:
        raise InputError(
            f"{nodes} nodes for each of {dimension} random effects make a grid of {count**dimension:,} points; the "
            f"limit is {MAX_GRID:,}. Use ``nodes={int(MAX_GRID ** (1 / dimension))}`` or fewer."
        )
    if count == 1 and dimension and not adaptive:
        raise InputError(
            "One plain node ignores the random effects. For the Laplace approximation, use ``adaptive=True``."
        )


def describe_rule(levels: Sequence[Level], nodes: int, adaptive: bool = True) -> str:
    """The way a fit integrated, for its summary."""
    if laplace_only(levels):
        kind = "three or more nested" if has_outermost(levels) else "crossed"
        rule = f"Laplace approximation, for {kind} groupings"
        return f"{rule}, corrected with {nodes} nodes" if nodes > 1 else rule
    if nodes == 1:
        return "Laplace approximation"
    rule = f"{'adaptive' if adaptive else 'plain'} Gauss-Hermite, {nodes} nodes"
    return f"{rule} for each effect" if dimension_of(levels) > 1 else rule


def rule_of(options: Mapping[str, Any], details: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that repeat a fit's integration. They say "auto" only if more nodes would change nothing."""
    nodes = details["nodes"] if details.get("unsettled") or details["nodes"] == 1 else options["nodes"]
    return {"nodes": nodes, "adaptive": options["adaptive"]}


def common_rule(
    larger: Sequence[Level], rule: Mapping[str, Any], smaller: Sequence[Level], other: Mapping[str, Any]
) -> dict[str, Any] | None:
    """Keywords that integrate two nested models alike, given each one's `rule_of`, or None if they were.

    The accurate rule is preferred wherever the larger model can reach it.
    """
    if not larger:
        return None
    accurate = not smaller or other["nodes"] == "auto"
    if (smaller and rule == other) or (accurate and rule["nodes"] == "auto"):
        return None
    reachable = not laplace_only(larger) and not laplace_only(smaller) and dimension_of(larger) <= _MOST_ACCURATE
    if laplace_only(larger) and len(smaller) == 2 and not laplace_only(smaller):
        # Nested quadrature is more than the correction of each grouping in turn, so only Laplace's value is common.
        return {"nodes": 1, "adaptive": True}
    if rule["nodes"] == "auto" or reachable:
        return {"nodes": 1 if laplace_only(smaller) else "auto", "adaptive": True}
    return dict(rule) if smaller else None  # at variances of 0, every rule is exact


def correcting_node_counts(levels: Sequence[Level]) -> list[int]:
    """The numbers of nodes with which "auto" may correct Laplace's approximation."""
    width = _widest(levels)
    counts = (2, 3, 4, 6, 8, 12, 20, 32, 48, 72)
    return [count for count in counts if count >= _FIRST_CORRECTING.get(width, 2) and count**width <= MAX_GRID / 3]


def _widest(levels: Sequence[Level]) -> int:
    return max(len(level.names) for level in levels)


def node_counts(dimension: int) -> list[int]:
    """The numbers of nodes that "auto" tries in turn."""
    if not dimension:
        return [1]
    counts = {1: (7, 11, 15), 2: (5, 7, 11, 15)}.get(dimension, (3, 5, 7, 9, 11, 15))
    usable = [count for count in (*counts, 21, 31, 45, 65, 101, 151, MAX_NODES) if count**dimension <= MAX_GRID]
    return usable if len(usable) > 1 else [2, *usable]


def points(nodes: int, dimension: int) -> tuple[Array, Array]:
    """The `product` with the same number of nodes along each axis."""
    return product((nodes,) * dimension)


@lru_cache(maxsize=16)
def padded_grid(nodes: int, effects: int) -> tuple[Array, Array, Array]:
    """(1, x) at the `points`, its products, and the log weights. Nodes of no weight fill the SIMD vectors."""
    x, logs = points(nodes, effects)
    spare = -len(logs) % WIDTH
    grid = np.vstack([np.ones(len(logs) + spare), np.pad(x, ((0, 0), (0, spare)))])
    return grid, (grid[:, None] * grid).reshape(-1, grid.shape[1]), np.pad(logs, (0, spare), constant_values=-np.inf)


@lru_cache(maxsize=32)
def product(counts: tuple[int, ...]) -> tuple[Array, Array]:
    """A rule for a standard normal vector: (axes, points) nodes x, the last axis fastest, and log w + |x|²/2."""
    index = np.indices(counts).reshape(len(counts), math.prod(counts))
    nodes, logs = np.empty(index.shape), np.zeros(index.shape[1])
    for axis, count in enumerate(counts):
        x, w = special.roots_hermitenorm(count)
        nodes[axis] = x[index[axis]]
        logs += (np.log(w / w.sum()) + x * x / 2)[index[axis]]
    return nodes, logs

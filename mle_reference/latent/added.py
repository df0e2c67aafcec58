"""The scores that come through effects which a response adds to the clusters, as `CurvedCells.loads` describes."""

from mle_reference.arrays import Array
from mle_reference.compiled import kernel


@kernel()
def add_load_scores(
    start: int, base: int, group: Array, chain: Array, lines: Array, theta: Array, firsts: Array, sums: Array
) -> None:
    """Follows `nodes.accumulate`, which has left each row's weighted derivative by η at the head of its ``firsts``.

    Each of the ``lines`` has a row of the ``chain``, the effect whose load that moves, and the row of ``sums`` for it.
    """
    for i in range(len(firsts)):
        g, slope = group[start + i] - base, firsts[i, 0]
        for line in range(len(lines)):
            change = chain[lines[line, 0], start + i]
            effect = theta[g, lines[line, 1]]
            out = sums[g, lines[line, 2]]
            for q in range(len(slope)):
                out[q] += change * effect[q] * slope[q]

"""The contract of a graph, and the pieces that families share. Nothing here calls `mle_reference`'s formulas."""

"""The search for a graph's mode, with an optimiser that the reference engine does not share."""

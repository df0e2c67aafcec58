"""Binomial regression has the graph of `graphs.regression`."""

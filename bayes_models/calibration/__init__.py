"""Checks by simulation on the user's own design: the coverage of intervals, and the ranks of the sampler."""

"""Binomial regression: successes out of some trials, or a yes or a no."""

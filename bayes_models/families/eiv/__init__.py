"""Errors-in-variables regression on the Bayesian side."""

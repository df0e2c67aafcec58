"""Ordinal mixed regression on the Bayesian side."""

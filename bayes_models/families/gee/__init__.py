"""Ordinal GEE on the Bayesian side."""

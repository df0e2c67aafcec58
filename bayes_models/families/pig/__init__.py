"""Poisson-inverse-Gaussian regression on the Bayesian side."""

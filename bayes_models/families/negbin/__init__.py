"""Negative binomial regression on the Bayesian side."""

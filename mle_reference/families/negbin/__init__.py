"""Negative binomial regression for one count."""

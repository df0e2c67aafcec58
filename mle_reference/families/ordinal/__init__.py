"""Ordinal regression with random effects (Hedeker and Gibbons 1994)."""

"""Posterior draws and what is computed from them."""

"""NUTS through nutpie, on a whitened model, with convergence checks."""

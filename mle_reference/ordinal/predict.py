"""Category probabilities and simulated responses."""

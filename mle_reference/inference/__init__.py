"""What all families share: the optimiser, covariances, tests and the result."""

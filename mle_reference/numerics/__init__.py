"""Newton's method, convergence, covariances and profiles: arrays in, arrays out."""

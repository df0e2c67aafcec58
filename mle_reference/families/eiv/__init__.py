"""Linear regression with classical error in the covariates (Fuller 1987)."""

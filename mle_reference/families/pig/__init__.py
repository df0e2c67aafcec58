"""Poisson-inverse-Gaussian regression for one, two or more counts (Ghitany et al. 2012; Wijaya 2017)."""

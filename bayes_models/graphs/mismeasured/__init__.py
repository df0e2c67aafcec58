"""Mismeasured covariates for any response. Nothing here knows of ratings or counts.

- `response`: what a family supplies, in its ``mismeasured.py``
- `truth`: the parameters, and the true values given the readings
- `integrated`: the likelihood with the true values and any random effects integrated out
- `reported`: predictions and true values, for the cross-check
- `sampled`: the true values and effects in the coordinates that sample best
- `graph`: the model in PyMC, and the `Graph` that a family subclasses
"""

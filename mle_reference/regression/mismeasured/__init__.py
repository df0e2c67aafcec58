"""Any regression with mismeasured covariates. Each file wraps its namesake for the *naive* model, which takes the
readings as true. The likelihood of a row is in `responses.mismeasured`.
"""

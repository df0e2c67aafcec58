"""What is known of the error in mismeasured covariates, read from a table. It knows no family."""

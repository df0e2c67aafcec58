"""The line as a response of the regression core: with random effects, a survey's design, censoring or validation."""

# Rscript counts.R FILE NODES REPEATS prints each run's processor seconds, and then the coefficients.
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
suppressMessages(library(lme4))
fit <- function() {
  found <- glmer(count ~ x1 + x2 + x3 + (1 | id), d, poisson, nAGQ = as.integer(arguments[2]))
  stopifnot(is.finite(as.matrix(vcov(found))))
  fixef(found)[-1]
}
for (i in seq_len(as.integer(arguments[3]))) cat(sum(system.time(beta <- fit())[1:2]), "")
cat("\n", format(beta, digits = 10), "\n")

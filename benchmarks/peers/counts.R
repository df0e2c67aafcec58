# Rscript counts.R FILE NODES REPEATS prints each run's processor seconds, and then the coefficients.
# With glmmTMB in the place of NODES, it fits that package's inflated negative binomial.
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
inflated <- arguments[2] == "glmmTMB"
suppressMessages(library(if (inflated) "glmmTMB" else "lme4", character.only = TRUE))
formula <- count ~ x1 + x2 + x3 + (1 | id)
fit <- function() {
  if (inflated) {
    found <- glmmTMB(formula, d, nbinom2, ziformula = ~1)
    stopifnot(is.finite(vcov(found)$cond))
    return(fixef(found)$cond[-1])
  }
  found <- glmer(formula, d, poisson, nAGQ = as.integer(arguments[2]))
  stopifnot(is.finite(as.matrix(vcov(found))))
  fixef(found)[-1]
}
for (i in seq_len(as.integer(arguments[3]))) cat(sum(system.time(beta <- fit())[1:2]), "")
cat("\n", format(beta, digits = 10), "\n")

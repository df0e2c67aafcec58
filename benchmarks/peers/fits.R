# Rscript fits.R PEER FILE REPEATS prints each run's seconds, and then the coefficients.
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[2])
suppressMessages({ library(ordinal); library(geepack) })
fit <- switch(arguments[1],
  tvsfp = function() clmm2(ordered(thksord) ~ thkspre + cc + tv + cctv, random = factor(class), data = d,
                           link = "probit", nAGQ = 10, Hess = TRUE)$beta,
  nimh = function() clmm(ordered(imps79o) ~ SqrtWeek + TxDrug + TxSWeek + (1 + SqrtWeek | id), data = d,
                         link = "probit")$beta,
  large = function() clmm(ordered(y) ~ x1 + x2 + x3 + (1 | id), data = d, nAGQ = 10)$beta,
  gee = function() tail(ordgee(ordered(y) ~ x1 + x2 + x3, id = id, data = d, corstr = "exchangeable")$beta, 3))
for (i in seq_len(as.integer(arguments[3]))) cat(system.time(beta <- fit())[["elapsed"]], "")
cat("\n", format(beta, digits = 10), "\n")

# Rscript orm.R FILE REPEATS prints each run's processor seconds, and then the coefficients. It needs rms 8.
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1])
suppressMessages(library(rms))
stopifnot(packageVersion("rms") >= "8")
fit <- function() {
  found <- orm(y ~ x1 + x2 + x3, d, y.precision = 12)
  stopifnot(is.finite(vcov(found, intercepts = "none")))
  tail(coef(found), 3)
}
invisible(fit())
for (i in seq_len(as.integer(arguments[2]))) cat(sum(system.time(beta <- fit())[1:2]), "")
cat("\n", format(beta, digits = 10), "\n")

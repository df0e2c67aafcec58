# Rscript crossed.R PEER FILE REPEATS prints each run's CPU seconds, and then the log-likelihood.
# Rscript crossed.R export FILE writes lme4's InstEval to that file.
arguments <- commandArgs(TRUE)
if (arguments[1] == "export") {
  write.csv(lme4::InstEval, arguments[2], row.names = FALSE)
  quit()
}
d <- read.csv(arguments[2])
suppressMessages(if (arguments[1] == "ratings") library(ordinal) else library(glmmTMB))
fit <- switch(arguments[1],
  ratings = function() clmm(ordered(resp) ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), data = d),
  binary = function() glmmTMB(r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), data = d, family = binomial),
  lectures = function() glmmTMB(good ~ service + (1 | s) + (1 | d), data = d, family = binomial))
for (i in seq_len(as.integer(arguments[3]))) cat(sum(system.time(result <- fit())[1:2]), "")
cat("\n", format(as.numeric(logLik(result)), digits = 12), "\n")

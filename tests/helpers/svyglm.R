# Writes svyglm.json, the figures of R's survey package for the table in survey_tables.pupils().
# Usage: Rscript svyglm.R pupils.csv > svyglm.json
suppressMessages(library(survey))
d <- read.csv(commandArgs(TRUE)[1])
whole <- svydesign(~district, strata = ~stratum, weights = ~w, fpc = ~districts, data = d)
lonely <- svydesign(~district, strata = ~stratum, weights = ~w, fpc = ~districts, data = subset(d, district > 2))
replicated <- function(prefix, ...) {
  svrepdesign(data = d, weights = ~w, repweights = paste0("^", prefix), combined.weights = TRUE, mse = TRUE, ...)
}
designs <- list(
  "rows" = svydesign(~1, weights = ~w, data = d), "whole" = whole, "subpopulation" = subset(whole, x > 0 & stratum > 2),
  "adjust" = lonely, "average" = lonely,
  "fay" = replicated("fay", type = "Fay", rho = 0.3), "jackknife" = replicated("jk", type = "JK1", scale = 23 / 24)
)
numbers <- function(x) paste(signif(x, 8), collapse = ", ")
entries <- sapply(names(designs), function(name) {
  options(survey.lonely.psu = if (name %in% c("adjust", "average")) name else "fail")
  fit <- svyglm(count ~ x + arm, designs[[name]], family = quasipoisson, control = list(epsilon = 1e-14))
  sprintf(' "%s": {\n  "params": [%s],\n  "cov": [%s],\n  "df": %d\n }',
          name, numbers(coef(fit)), numbers(vcov(fit)), degf(designs[[name]]))
})
cat("{\n", paste(entries, collapse = ",\n"), "\n}\n", sep = "")

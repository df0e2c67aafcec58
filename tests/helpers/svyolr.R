# Writes svyolr.json, the figures of R's survey package for the table in gee_cases.survey().
# Usage: Rscript svyolr.R survey.csv > svyolr.json
suppressMessages(library(survey))
d <- read.csv(commandArgs(TRUE)[1])
d$y <- factor(d$y)
d$domain <- d$domain == "True"
d$one <- 1
whole <- svydesign(~unit, strata = ~stratum, weights = ~w, fpc = ~units, nest = TRUE, data = d)
designs <- list(
  "rows" = svydesign(~1, weights = ~w, data = d),
  "stratified rows" = svydesign(~1, strata = ~stratum, weights = ~w, fpc = ~people, data = d),
  "clusters" = svydesign(~g, weights = ~w, data = d),
  "stratified clusters" = svydesign(~unit, strata = ~stratum, weights = ~w, nest = TRUE, data = d),
  "equal weights" = svydesign(~unit, strata = ~stratum, weights = ~one, nest = TRUE, data = d),
  "finite population" = whole, "probit" = whole, "loglog" = whole, "missing" = whole,
  "subpopulation" = subset(whole, domain),
  "subpopulation of rows" = subset(svydesign(~1, strata = ~stratum, weights = ~w, fpc = ~people, data = d), domain)
)
entries <- sapply(names(designs), function(name) {
  # What svyolr calls "cloglog" is F(x) = exp(-exp(-x)).
  method <- switch(name, probit = "probit", loglog = "cloglog", "logistic")
  formula <- if (name == "missing") y ~ holed + z else y ~ x + z
  fit <- svyolr(formula, designs[[name]], method = method, control = list(reltol = 1e-15, maxit = 1000))
  order <- c(3:5, 1:2)
  numbers <- function(x) paste(signif(x, 8), collapse = ", ")
  sprintf(' "%s": {\n  "params": [%s],\n  "cov": [%s]\n }', name, numbers(coef(fit)[order]), numbers(vcov(fit)[order, order]))
})
cat("{\n", paste(entries, collapse = ",\n"), "\n}\n", sep = "")

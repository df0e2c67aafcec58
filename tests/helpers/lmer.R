# The figures of lmer.json: Rscript lmer.R TABLE.csv, where the table is normal_tables.clinics().
suppressMessages({library(lmerTest); library(survival); library(survey)})
d <- read.csv(commandArgs(TRUE)[1])
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
entry <- function(name, ...) {
  parts <- list(...)
  values <- sapply(parts, function(x) paste(sprintf("%.9g", x), collapse = ", "))
  sprintf(' "%s": {%s}', name, paste(sprintf('"%s": [%s]', names(parts), values), collapse = ", "))
}
mixed <- function(formula) {
  ml <- lmer(formula, d, REML = FALSE, control = exact)
  reml <- coef(summary(lmer(formula, d, control = exact)))
  entry(formula, llf = logLik(ml), coefficients = fixef(ml), residual_var = sigma(ml)^2,
        df = reml[, "df"], half = reml[, "Std. Error"] * qt(0.975, reml[, "df"]))
}
formulas <- c("y ~ week + arm + (1 | g)", "y ~ week * arm + (week | g)", "y ~ arm + (1 | g) + (1 | visit)")
tobit <- survreg(Surv(ifelse(side < 0, NA, limited), ifelse(side > 0, NA, limited), type = "interval2") ~ x + arm, d, dist = "gaussian")
design <- svyglm(y ~ x + arm, svydesign(~g, strata = ~stratum, weights = ~weight, data = d))
cat("{", paste(c(
  sapply(formulas, mixed),
  entry("survreg", llf = logLik(tobit), coefficients = coef(tobit), se = sqrt(diag(vcov(tobit)))[1:3], residual_var = tobit$scale^2),
  entry("svyglm", coefficients = coef(design), se = SE(design))
), collapse = ",\n"), "}\n", sep = "\n")

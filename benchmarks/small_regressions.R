# Rscript small_regressions.R CSV FORMULA...: fits the formulas twice over, and prints each fit's
# seconds, then the log-likelihoods and lme4's version.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
formulas <- arguments[-1]
logliks <- c()
for (formula in rep(formulas, 2)) {
  began <- Sys.time()
  fit <- lmer(as.formula(formula), data)
  cat(as.numeric(Sys.time() - began, units = "secs"), "")
  logliks[formula] <- logLik(fit)[1]
}
cat(format(logliks, digits = 12), as.character(packageVersion("lme4")))

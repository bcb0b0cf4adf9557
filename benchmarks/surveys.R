# TIMSS by TAM: GPCM items, two traits regressed on the schools, and five plausible values.
# Prints its log-likelihood, its passes and TAM's version.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(TAM))
pupils <- read.csv(arguments[1])
answers <- pupils[-1][colSums(!is.na(pupils[-1])) > 0]
traits <- 1 * outer(substr(names(answers), 1, 1), c("M", "S"), "==")
schools <- model.matrix(~ factor(pupils$idstud %/% 10000))[, -1]
invisible(capture.output({
  fit <- tam.mml.2pl(answers, Y = schools, Q = traits, irtmodel = "GPCM", verbose = FALSE)
  values <- tam.pv(fit, nplausible = 5, normal.approx = TRUE)
}))
write.csv(values$pv, arguments[2])
cat(sprintf("%.3f", -fit$deviance / 2), fit$iter, format(packageVersion("TAM")), "\n")

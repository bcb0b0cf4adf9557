# The steps of sitting.py. Arguments: "R mirt" or "TAM", the number of items, and the data's folder.
arguments <- commandArgs(TRUE)
package <- sub("R ", "", arguments[1])
items <- as.integer(arguments[2])
suppressMessages(library(package, character.only = TRUE))

answers <- function(name) as.matrix(read.csv(file.path(arguments[3], paste0(name, ".csv"))))
sat <- answers("sat12")[, seq_len(items)]
ratings <- answers("bfi")
ratings <- ratings[, startsWith(colnames(ratings), "N") | startsWith(colnames(ratings), "E")]
set.seed(0)
gapped <- ifelse(runif(length(sat)) < 0.01, NA, 1) * sat

by_mirt <- function(y, model) {
  type <- switch(model, "1PL" = "Rasch", GPCM = "gpcm", GRM = "graded", model)
  priors <- sprintf("F = 1-%1$d\nPRIOR = (1-%1$d, g, expbeta, 5, 17)", ncol(y))
  mirt(y, if (model == "3PL") priors else 1, type, SE = TRUE, verbose = FALSE)
}
by_tam <- function(y, model) {
  if (model == "3PL") { # it works out its own errors
    return(tam.mml.3pl(y, est.guess = seq_len(ncol(y)), guess = rep(0.2, ncol(y)),
      guess.prior = matrix(c(5, 17), ncol(y), 2, byrow = TRUE), verbose = FALSE))
  }
  found <- if (model == "1PL") tam.mml(y, verbose = FALSE)
    else tam.mml.2pl(y, irtmodel = model, verbose = FALSE)
  tam.se(found)
}
fit <- if (package == "TAM") by_tam else by_mirt

seconds <- list()
step <- function(name, result) {
  seconds[[name]] <<- system.time(force(result))[["elapsed"]]
  invisible(result)
}
step("2PL", fit(sat, "2PL"))
step("an item fewer", fit(sat[, -items], "2PL"))
step("half the people", fit(sat[seq(1, nrow(sat), 2), seq_len(items - 2)], "2PL"))
step("with gaps", fit(gapped, "2PL"))
step("1PL", fit(sat, "1PL"))
guessing <- step("3PL", fit(sat, "3PL"))
if (package == "mirt") {
  for (method in c("EAP", "WLE")) step(method, fscores(guessing, method, full.scores.SE = TRUE))
}
step("GPCM", fit(answers("timss")[, seq_len(items %/% 3 + 1)], "GPCM"))
if (package == "mirt") step("GRM", fit(ratings[, seq_len(items %/% 3)], "GRM"))
seconds$version <- as.character(packageVersion(package))
cat("\n", jsonlite::toJSON(seconds, auto_unbox = TRUE), "\n", sep = "")

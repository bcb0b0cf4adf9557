# One fit by R's mirt. Prints its processor seconds, log-likelihood, passes and mirt's version.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mirt))
answers <- read.csv(arguments[1])
model <- arguments[2]
specific <- (seq_along(answers) - 1) %/% 10 + 1
itemtype <- c(PCM = "Rasch", RSM = "rsm", NRM = "nominal", "4PL" = "4PL")
setTimeLimit(cpu = as.numeric(arguments[3]))
seconds <- system.time(
  fit <- tryCatch(
    switch(model,
      bifactor = bfactor(answers, specific, verbose = FALSE),
      "two factors" = mirt(answers, 2, verbose = FALSE),
      mirt(answers, 1, itemtype[[model]], verbose = FALSE)
    ),
    error = function(e) if (grepl("time limit", conditionMessage(e))) NULL else stop(e)
  )
)
setTimeLimit()
found <- if (is.null(fit)) c(NaN, NaN) else c(logLik(fit), extract.mirt(fit, "iterations"))
cat(sprintf("%.3f", c(sum(seconds[1:2]), found)), format(packageVersion("mirt")), "\n")

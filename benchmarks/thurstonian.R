# Fits the Thurstonian IRT model to most/least triplets in lavaan, and prints the result as JSON.
# Usage: Rscript thurstonian.R responses.csv design.csv
suppressMessages(library(lavaan))
paths <- commandArgs(trailingOnly = TRUE)
responses <- read.csv(paths[1])
responses <- responses[rowSums(!is.na(responses)) > 0, ]
design <- read.csv(paths[2])

outcomes <- list()
terms <- list()
syntax <- character()
for (block in split(design, factor(design$block, unique(design$block)))) {
  answer <- function(end) responses[[paste0(block$block[1], "_", end)]]
  level <- sapply(1:3, function(k) (answer("most") == k) - (answer("least") == k))
  first <- c(1, 1, 2)
  second <- c(2, 3, 3)
  item <- block$item
  pair <- paste0(item[first], "_", item[second])
  for (l in 1:3) {
    outcomes[[pair[l]]] <- as.integer(level[, first[l]] > level[, second[l]])
    for (side in list(list(first[l], 1, "L_"), list(second[l], -1, "N_"))) {
      k <- side[[1]]
      start <- sprintf("start(%g)*%s", 0.7 * side[[2]] * block$keyed[k], pair[l])
      label <- sprintf("%s%s*%s", side[[3]], item[k], pair[l])
      terms[[block$trait[k]]] <- c(terms[[block$trait[k]]], start, label)
    }
  }
  # The covariances of the pairs' errors are the uniquenesses, with the first fixed at 1.
  syntax <- c(
    syntax,
    sprintf("%s ~~ start(2)*%s + V_%s*%s", pair, pair, pair, pair),
    sprintf("%s ~~ 1*%s", pair[1], pair[2]),
    sprintf("%s ~~ start(-1)*%s + M_%s*%s", pair[1], pair[3], item[2], pair[3]),
    sprintf("%s ~~ start(1)*%s + P_%s*%s", pair[2], pair[3], item[3], pair[3]),
    sprintf("N_%s == -L_%s", item[2], item[2]),
    sprintf("V_%s == 1 - M_%s", pair[1], item[2]),
    sprintf("V_%s == 1 + P_%s", pair[2], item[3]),
    sprintf("V_%s == P_%s - M_%s", pair[3], item[3], item[2])
  )
}
factors <- paste(names(terms), "=~", sapply(terms, paste, collapse = " + "))

spent <- system.time(
  fit <- lavaan(
    paste(c(factors, syntax), collapse = "\n"),
    data = as.data.frame(outcomes), ordered = names(outcomes), estimator = "ULSMV",
    parameterization = "theta", std.lv = TRUE, auto.cov.lv.x = TRUE, auto.th = TRUE,
    baseline = FALSE
  )
)
seconds <- min(spent[["elapsed"]], spent[["user.self"]] + spent[["sys.self"]])

table <- parTable(fit)
third <- seq_len(nrow(design)) %% 3 == 0
row <- match(paste0(ifelse(third, "N_", "L_"), design$item), table$label)
test <- lavInspect(fit, "test")[["scaled.shifted"]]
cat(jsonlite::toJSON(auto_unbox = TRUE, digits = 8, list(
  version = as.character(packageVersion("lavaan")),
  seconds = seconds,
  converged = lavInspect(fit, "converged"),
  loading = table$est[row] * ifelse(third, -1, 1),
  se_loading = table$se[row],
  chi_square = test$stat,
  df = test$df
)))

# Run `Rscript make.R` in this folder. It simulates pupils.csv, draws formulas at random, and
# writes what lm and lmer make of each to fits.jsonl, one a line.
suppressMessages({library(lme4); library(splines); library(jsonlite)})
set.seed(1)
n <- 144
d <- data.frame(
  x = round(rnorm(n), 2), z = round(rnorm(n), 2), w = round(runif(n, 1, 4), 2),
  k = sample(c(2, 3, 8), n, TRUE), f = sample(c("a", "b", "c"), n, TRUE),
  h = sample(c("no", "yes"), n, TRUE), b = runif(n) < 0.5, gaps = round(rnorm(n), 2),
  class = rep(1:24, each = 6), school = rep(1:8, each = 18), rater = sample(6, n, TRUE)
)
d$gaps[sample(n, 9)] <- NA
d$y <- with(d, round(
  12 + x + b + (f == "b") * z + rnorm(24)[class] * (1 + x / 2) + rnorm(24)[class] * z / 2 +
    rnorm(8)[school] + rnorm(6)[rater] + rnorm(n), 2
))
write.csv(d, "pupils.csv", row.names = FALSE, quote = FALSE, na = "")

outcomes <- c(
  "y - w", "log(y) - log(w)", "y^2", "y / w", "(y + w) / 2", "-y", "y * w", "I(y - w)", "sqrt(y)",
  "scale(y)", "y - 1", "100 * y", "y %% 3", "y > 12", "log(y, 10)", "y - gaps", "-y^2 + w"
)
# A formula takes one term from each of a few sets, so that few are collinear.
atoms <- list(
  c("x", "x", "x", "I(x^2)", "poly(x, 2)", "poly(x, 2, raw = T)", "poly(x, degree = 3)",
    "scale(x)", "scale(x, TRUE, FALSE)", "scale(x, F)", "bs(x, 4)", "abs(x)", "I(-x^2 + 1)"),
  c("z", "z", "z", "exp(z)", "I(z > 0)", "(z > 0)", "I(z > 0 & w < 3)", "I(!z > 0 | w > 3.5)",
    "bs(z, knots = c(0), degree = 1)", "I(z / w * 2)", "I(2^-z)"),
  c("w", "w", "log(w)", "log(w, 2)", "log(base = 3, w)", "sqrt(w)", "I(w %/% 2)", "gaps"),
  c("k", "factor(k)", "as.factor(k)", "I(k %% 2)", "relevel(factor(k), ref = '8')",
    "relevel(factor(k), 2)", "I(k %in% c(2, 8))", "factor(k, levels = c(8, 3, 2))", "I(k == '3')"),
  c("f", "f", "f", "relevel(factor(f), 'c')", "relevel(factor(f), ref = 2)", "I(f == 'a')",
    "I(f %in% c('a', 'c'))"),
  c("h", "h", "factor(h)", "I(h != 'no')"),
  c("b", "b", "factor(b)", "I(b == T)", "I(!b)", "I(b * 1)")
)
shapes <- c(
  "A", "A + B", "A + B + C", "A * B", "A:B", "A + A:B", "A / B", "A %in% B", "B + A %in% B",
  "A * B + C", "A * B * C - A:B:C", "(A + B + C)^2", "(A + B) * C", "(A + B):C", "A / (B + C)",
  "(A + B) / C", "A / B / C", "A * B - A", "A + B - B + C", "A + B:C", "A:B + A:C", "A + B - C",
  "(A + B) %in% C", "A %in% B * C", "A:B %in% C", "(A + B)^2 - A:B", "A + (B - 1)", "A * B - B:A"
)
ends <- c(rep("%s", 10), "0 + %s", "%s - 1", "-1 + %s", "%s + 0", "1 + %s", "0 + %s + 1")
randoms <- c(
  "(1 | class)", "(x | class)", "(x || class)", "(0 + x | class)", "(x - 1 | class) + (1 | class)",
  "(1 + x + z | class)", "(x + z || class)", "(1 | school/class)", "(1 | school:f)",
  "(1 | school) + (1 | class)", "(1 | class) + (1 | rater)", "(x | class) + (1 | rater)",
  "(x | school/class)", "(h | class)", "(0 + h | class)", "(h || class)", "(b | class)",
  "(0 + b | class)", "(0 + I(z > 0) | school)", "(log(w) | school)", "(x:z | class)",
  "(1 | rater) + (0 + z | class)", "(0 + f | school)", "(1 | school:h) + (1 | school)"
)

draw <- function(shapes) {
  picked <- vapply(sample(atoms, 3), sample, "", size = 1)
  parts <- strsplit(sample(shapes, 1), "")[[1]]
  places <- match(parts, c("A", "B", "C"))
  right <- paste(ifelse(is.na(places), parts, picked[places]), collapse = "")
  paste(if (runif(1) < 0.3) sample(outcomes, 1) else "y", "~", sprintf(sample(ends, 1), right))
}

by_lm <- function(text) {
  fit <- lm(as.formula(text), d)
  list(loglik = logLik(fit)[1], rank = fit$rank)
}

by_lmer <- function(text) {
  fit <- suppressMessages(suppressWarnings(lmer(as.formula(text), d, REML = FALSE)))
  # Each set of correlated effects, with its covariance over the residual variance.
  blocks <- Map(
    function(group, cov) list(group = group, cov = I(unname(cov[, , drop = FALSE]) / sigma(fit)^2)),
    names(getME(fit, "cnms")), VarCorr(fit)
  )
  list(loglik = logLik(fit)[1], rank = length(fixef(fit)), blocks = unname(blocks))
}

plain <- c(
  unique(replicate(330, draw(shapes))),
  "y ~ .", "y ~ . - gaps", "y - w ~ . - f", "y ~ . - Gaps", "y - nosuch ~ x", "y ~ x - nosuch:z",
  "y ~ x + 2", "y ~ x^z", "y ~ x + offset(z)", "y ~ 1", "y ~ x^2", "y ~ z > 0", "y ~ x + -z"
)
# lmer takes any bar for a random term's, even inside I().
mixed <- paste(gsub("|", "&", replicate(96, draw(shapes[1:9])), fixed = TRUE), "+", randoms)
lines <- Map(
  function(text, fit) {
    found <- tryCatch(fit(text), error = function(e) list(refused = TRUE))
    toJSON(c(list(formula = text), found), auto_unbox = TRUE, digits = I(10))
  },
  c(plain, mixed), rep(c(by_lm, by_lmer), c(length(plain), length(mixed)))
)
writeLines(unlist(lines), "fits.jsonl")

# Writes smooths.json and its data, smooths.csv, so that the tests need no R:
#   Rscript tests/reference/make_smooths.R
suppressMessages({library(mgcv); library(jsonlite)})

set.seed(3)
n <- 300
d <- data.frame(
  x = round(rgamma(n, 4, 8), 3), z = round(runif(n, -1, 1), 3), w = round(rnorm(n, 1), 2), month = sample(1:12, n, TRUE),
  f = factor(sample(c("a", "b", "c"), n, TRUE)), g = factor(sprintf("g%02d", sample(15, n, TRUE))), size = sample(3:9, n, TRUE)
)
eta <- sin(5 * d$x) + 0.5 * d$z^2 + 0.3 * (d$f == "b") + rnorm(15, sd = 0.5)[d$g]
d$y <- round(eta + rnorm(n, sd = 0.6), 3)
d$seasonal <- round(cos(d$month / 6 * pi) + d$w * cos(3 * d$z) + (d$f == "c") * d$x^2 + rnorm(n, sd = 0.5), 3)
d$count <- rnbinom(n, 3, mu = exp(1 + eta))
d$hits <- rbinom(n, d$size, plogis(eta - 1))
d$amount <- round(rgamma(n, 5, 5 / exp(eta)), 4)
d$grade <- cut(eta + rlogis(n), c(-Inf, -0.5, 0.7, 2, Inf), labels = FALSE)
write.csv(d, "tests/reference/smooths.csv", row.names = FALSE, quote = FALSE)

ends <- list(month = c(0, 12))
fits <- list(
  reml = gam(y ~ f + s(x, bs = "cr") + s(z, k = 6, bs = "cr") + s(g, bs = "re"), data = d, method = "REML"),
  ml = gam(y ~ f + s(x, bs = "cr") + s(z, k = 6, bs = "cr") + s(g, bs = "re"), data = d, method = "ML"),
  weighted = gam(y ~ s(x, k = 15, bs = "cr"), data = d, weights = size, method = "REML"),
  by = gam(
    seasonal ~ f + s(month, bs = "cc", k = 7) + s(z, by = w, bs = "cr") + s(x, by = f, k = 5, bs = "cr"),
    data = d, knots = ends, method = "ML"
  ),
  poisson = gam(count ~ s(x, bs = "cr") + s(z, bs = "cr") + s(g, bs = "re"), poisson, d, method = "REML"),
  binomial = gam(cbind(hits, size - hits) ~ f + s(x, bs = "cr") + s(g, bs = "re"), binomial("cloglog"), d, method = "REML"),
  nbinom2 = gam(count ~ s(x, bs = "cr") + s(g, bs = "re"), nb(), d, method = "REML"),
  gamma = gam(amount ~ s(x, bs = "cr") + s(g, bs = "re"), Gamma("log"), d, method = "REML"),
  ordinal = gam(grade ~ s(x, bs = "cr") + s(g, bs = "re"), ocat(R = 4), d, method = "REML")
)

# The first rows, and two that lie beyond the data on either side.
new <- d[1:12, ]
new$x[1:2] <- c(-0.5, 2.5)
new$z[1:2] <- c(1.5, -2)
new$month[1:2] <- c(-3, 14.5)
described <- function(fit) {
  table <- summary(fit, re.test = FALSE)$s.table
  curves <- predict(fit, new, type = "terms", se.fit = TRUE)
  is_curve <- grepl("^s\\([^g]", colnames(curves$fit))
  c(
    predict(fit, new, se.fit = TRUE),
    list(
      edf = I(table[, "edf"]), df = I(table[, "Ref.df"]), pvalue = I(table[, "p-value"]), loglik = -unname(fit$gcv.ubre),
      curve = curves$fit[, is_curve][seq_len(nrow(new))], curve_se = curves$se.fit[, is_curve][seq_len(nrow(new))]
    )
  )
}
write_json(list(new = new, fits = lapply(fits, described)), "tests/reference/smooths.json", digits = 8, auto_unbox = TRUE, dataframe = "columns")

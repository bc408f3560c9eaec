# Writes residual_values.json: simulated data, and what nlme and metafor make of them.
# Run it from this folder with `Rscript make_residual_values.R`.
suppressMessages({
  library(nlme)
  library(metafor)
})
set.seed(1)
tight <- glsControl(tolerance = 1e-10, msTol = 1e-12, maxIter = 200, msMaxIter = 500)

# Series with gaps, and two fields of scattered places.
series <- expand.grid(t = 1:14, g = 1:20)
series$x <- round(rnorm(nrow(series)), 3)
noise <- replicate(20, arima.sim(list(ar = c(0.5, 0.2), ma = 0.4), 14))
series$y <- round(1 + 0.5 * series$x + c(noise), 3)
series <- series[runif(nrow(series)) > 0.1, ]

field <- data.frame(g = rep(1:2, each = 60), east = round(runif(120, 0, 10), 2), north = round(runif(120, 0, 10), 2))
field$x <- round(rnorm(120), 3)
near <- exp(-(as.matrix(dist(field[c("east", "north")])) / 1.5)^2) * outer(field$g, field$g, "==")
field$y <- round(2 + field$x + c(rnorm(120) %*% chol(near + 0.3 * diag(120))), 3)
field$plot <- seq_len(120)

of_gls <- function(fit) {
  ends <- intervals(fit)
  list(
    loglik = c(logLik(fit)), beta = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
    shape = unname(as.matrix(ends$corStruct)), sigma = unname(c(ends$sigma))
  )
}
arma <- function(p, q) of_gls(gls(y ~ x, series, corARMA(form = ~ t | g, p = p, q = q), control = tight))
# nlme climbs to the nearest maximum, so the best of many starts is taken.
spatial <- function(structure, ranges) {
  fits <- lapply(ranges, function(range) {
    correlation <- structure(c(range, 0.3), form = ~ east + north | g, nugget = TRUE)
    gls(y ~ x, field, correlation, control = tight)
  })
  heights <- sapply(fits, logLik)
  c(of_gls(fits[[which.max(heights)]]), list(lowest = min(heights)))
}

# Trials with a moderator, and studies of two outcomes whose errors are correlated.
trials <- data.frame(study = 1:24, lab = rep(1:8, 3), dose = round(runif(24, 0, 4), 1), vi = round(rexp(24, 10) + 0.01, 3))
trials$yi <- round(0.2 + 0.1 * trials$dose + rnorm(8, 0, 0.3)[trials$lab] + rnorm(24, 0, sqrt(0.1 + trials$vi)), 3)
pairs <- data.frame(study = rep(1:15, each = 2), outcome = c("a", "b"), vi = round(rexp(30, 20) + 0.01, 3))
V <- unclass(vcalc(vi, cluster = study, obs = outcome, rho = 0.5, data = pairs))
effects <- matrix(rnorm(30), 15) %*% chol(matrix(c(0.15, 0.06, 0.06, 0.1), 2))
pairs$yi <- round(c(0.3, -0.2) + c(t(effects)) + c(rnorm(30) %*% chol(V)), 3)

of_meta <- function(fit, clusters, ...) {
  new <- predict(fit, ...)
  list(
    loglik = c(logLik(fit)), beta = c(fit$beta), se = fit$se, lower = fit$ci.lb, upper = fit$ci.ub, p = fit$pval,
    Q = fit$QE, Q_p = fit$QEp, I2 = fit$I2, H2 = fit$H2, tau2 = fit$tau2, sigma2 = fit$sigma2, rho = fit$rho,
    new_lower = new$pi.lb, new_upper = new$pi.ub, robust = robust(fit, clusters, adjust = FALSE)$se
  )
}
# Without REMLf the restricted likelihood has lme4's constant.
exact <- list(REMLf = FALSE, threshold = 1e-10)
exact_mv <- list(REMLf = FALSE, rel.tol = 1e-10)
close <- list(tol = 1e-9)
random <- rma(yi, vi, data = trials, control = exact)
moderated <- rma(yi, vi, mods = ~dose, data = trials, control = exact)
levels <- rma.mv(yi, vi, random = ~ 1 | lab / study, data = trials, control = exact_mv)
both <- rma.mv(yi, V, mods = ~ 0 + outcome, random = ~ outcome | study, struct = "UN", data = pairs, control = exact_mv)
apart <- update(both, struct = "DIAG")

values <- list(
  data = list(series = series, field = field, trials = trials, pairs = pairs), V = V,
  nlme = list(
    "arma(1, 1)" = arma(1, 1), "arma(2, 0)" = arma(2, 0), "arma(0, 2)" = arma(0, 2), "arma(2, 1)" = arma(2, 1),
    gau = spatial(corGaus, 1:2), sph = spatial(corSpher, seq(1, 12, 0.5))
  ),
  metafor = list(
    common = of_meta(rma(yi, vi, data = trials, method = "EE"), trials$study),
    random = of_meta(random, trials$study),
    ml = of_meta(rma(yi, vi, data = trials, method = "ML", control = exact), trials$study),
    moderated = of_meta(moderated, trials$study, newmods = c(0, 3)),
    levels = of_meta(levels, trials$lab),
    common_pairs = of_meta(rma.mv(yi, V, mods = ~ 0 + outcome, data = pairs, control = exact_mv), pairs$study),
    pairs = of_meta(both, pairs$study, newmods = diag(2), tau2.levels = c("a", "b"))
  ),
  profiles = list(
    random = unname(confint(random, type = "PL", control = close)$random["tau", 2:3]),
    pairs = unname(confint(both, tau2 = 1, control = close)$random[2, 2:3]),
    pairs_rho = unname(confint(both, rho = 1, control = close)$random[1, 2:3])
  ),
  independence = anova(both, apart)$pval
)
jsonlite::write_json(values, "residual_values.json", digits = 10, auto_unbox = TRUE, dataframe = "columns")

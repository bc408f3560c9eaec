# Writes correlated_values.json. From the repository's root: Rscript tests/reference/make_correlated_values.R
suppressMessages({library(glmmTMB); library(nlme); library(jsonlite)})

given <- fromJSON(system2("python", "tests/repeated_measures.py", stdout = TRUE))
d <- as.data.frame(given$trial)
d <- d[order(d$s, d$week), ]  # nlme's normalised residuals need the rows in the order of its groups

by_nlme <- function(arguments) {
  mixed <- grepl("random", arguments)
  control <- if (mixed) "lmeControl(msMaxIter = 500, niterEM = 50)" else "glsControl(msMaxIter = 500)"
  fit <- eval(str2lang(sprintf("%s(y ~ arm * week + x, d, %s, control = %s)", if (mixed) "lme" else "gls", arguments, control)))
  # gls scales an ML fit's covariance by n / (n - p), which lme and glmmcov do not.
  shrink <- if (!mixed && fit$method == "ML") sqrt(1 - fit$dims$p / fit$dims$N) else 1
  beta <- if (mixed) fixef(fit) else coef(fit)
  found <- list(loglik = c(logLik(fit)), parameters = attr(logLik(fit), "df"), names = names(beta), fixed = unname(beta),
                se = unname(sqrt(diag(vcov(fit)))) * shrink, sigma = fit$sigma,
                normalised = unname(residuals(fit, type = "normalized")[1:12]), fitted = unname(fitted(fit)[1:12]))
  ends <- tryCatch(intervals(fit, which = "var-cov")$corStruct, error = function(error) NULL)
  if (!is.null(ends) && nrow(ends) == 1) found$interval <- unname(ends[1, ])
  found
}

by_glmmtmb <- function(model) {
  rows <- as.data.frame(given$fields[[model$family]])
  rows <- transform(rows, at = numFactor(east, north), quarter = factor(t %% 4), t = factor(t), one = factor(1))
  held <- !is.null(model$nu)
  fit <- glmmTMB(as.formula(paste("y ~ x +", model$term)), rows, get(model$family),
                 start = if (held) list(theta = c(0, 0, log(model$nu))), map = if (held) list(theta = factor(c(1, 2, NA))))
  theta <- fit$obj$env$parList()$theta
  errors <- sqrt(diag(fit$sdr$cov.fixed))[names(fit$fit$par) == "theta"]
  list(loglik = c(logLik(fit)), fixed = unname(fixef(fit)$cond), se = unname(sqrt(diag(vcov(fit)$cond))),
       theta = theta, theta_se = unname(errors))
}

write_json(list(versions = list(nlme = format(packageVersion("nlme")), glmmTMB = format(packageVersion("glmmTMB"))),
                rows = d$row[1:12], nlme = lapply(given$nlme, by_nlme), glmmTMB = lapply(given$spatial, by_glmmtmb)),
           "tests/reference/correlated_values.json", digits = 9, auto_unbox = TRUE)

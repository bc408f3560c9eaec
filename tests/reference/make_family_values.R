# Writes family_values.json. From the repository's root: Rscript tests/reference/make_family_values.R
suppressMessages({library(glmmTMB); library(ordinal); library(nlme); library(jsonlite)})

given <- fromJSON(system2("python", "tests/families/family_models.py", stdout = TRUE))
d <- as.data.frame(given$data)
d$grade <- ordered(d$grade, c("poor", "fair", "good", "best"))
d$stars <- ordered(d$stars)
d[c("f", "g", "h")] <- lapply(d[c("f", "g", "h")], factor)

families <- list(beta = beta_family, t = t_family, gamma = ziGamma, inverse_gaussian = inverse.gaussian)
# This glmmTMB models the Gaussian's log variance and the gamma's log shape, where glmmcov models log sigma.
to_sigma <- c(gaussian = 0.5, gamma = -0.5)
pairs <- function(table, by = 1) list(estimate = I(unname(table[, 1]) * by), se = I(unname(table[, 2]) * abs(by)))

fit_one <- function(model) {
  random <- "(1 | g)"
  if (model$family == "ordinal") {
    link <- if (is.null(model$link)) "logit" else model$link
    # clmm gives "cloglog" and "loglog" each other's meanings, while clm has them as they are defined.
    # Under the true loglog its Laplace value is 0.004 off a direct computation, so quadrature is compared.
    points <- if (link == "loglog") 15 else 1
    link <- switch(link, cloglog = "loglog", loglog = "cloglog", link)
    fit <- clmm(as.formula(paste(model$response, "~ x +", random)), data = d, link = link, nAGQ = points)
    table <- coef(summary(fit))
    return(list(random = random, points = points, loglik = c(logLik(fit)), fixed = pairs(table[4, , drop = FALSE]),
                threshold = pairs(table[1:3, ]), sd = sqrt(c(VarCorr(fit)$g))))
  }
  make <- if (model$family %in% names(families)) families[[model$family]] else get(model$family)
  family <- if (is.null(model$link)) make() else make(link = model$link)
  if (model$family == "inverse_gaussian" || identical(model$link, "cauchit")) {  # which glmmTMB lacks
    fit <- glm(as.formula(paste(model$response, "~ x")), family, d, control = list(epsilon = 1e-14))
    return(list(random = "1", loglik = c(logLik(fit)), fixed = list(estimate = I(unname(coef(fit))))))
  }
  formula <- function(text, usual) as.formula(if (is.null(text)) usual else text)
  start <- if (!is.null(model$link)) switch(paste(model$family, model$link), "poisson identity" = list(beta = c(12, 0)),
    "gamma identity" = list(beta = c(4, 0), theta = -1), "binomial log" = list(beta = c(-2, 0), theta = -1),
    "poisson sqrt" = list(beta = c(3, 0)), "gaussian inverse" = list(beta = c(0.25, 0), theta = -3))
  reml <- model$family == "gaussian" && is.null(model$link) && is.null(model$reml)
  fit <- glmmTMB(as.formula(paste(model$response, "~ x +", random)), d, family, start = start, REML = reml,
                 ziformula = formula(model$ziformula, "~ 0"), dispformula = formula(model$dispformula, "~ 1"))
  tables <- coef(summary(fit))
  found <- list(random = random, loglik = c(logLik(fit)), fixed = pairs(tables$cond), sd = sqrt(c(VarCorr(fit)$cond$g)))
  if (!is.null(model$ziformula)) {
    found$zi <- pairs(tables$zi)
    predicted <- predict(fit, d[1:4, ], type = "response", se.fit = TRUE, re.form = NA)
    found$predicted <- pairs(cbind(predicted$fit, predicted$se.fit))
  }
  if (!is.null(model$dispformula))
    found$disp <- pairs(tables$disp, if (model$family %in% names(to_sigma)) to_sigma[[model$family]] else 1)
  found
}

by_nlme <- function(weights) {
  fit <- lme(spread ~ x, d, ~ 1 | g, weights = weights, control = lmeControl(msTol = 1e-12))
  list(loglik = c(logLik(fit)), fixed = I(unname(fixef(fit))), slope = unname(coef(fit$modelStruct$varStruct)))
}
plain <- predict(clm(grade ~ x, data = d), d[1:4, "x", drop = FALSE], se.fit = TRUE, interval = TRUE)
without_effects <- sapply(c("cloglog", "loglog"), function(link) c(logLik(clm(grade ~ x, data = d, link = link))))
between <- clmm(grade ~ x + (0 + f | g), data = d)

write_json(list(
  models = lapply(given$models, fit_one),
  nlme = list("~ f" = by_nlme(varIdent(form = ~ 1 | f)), "~ log(time)" = by_nlme(varPower(form = ~ time))),
  probabilities = list(estimate = plain$fit, se = plain$se.fit, lower = plain$lwr, upper = plain$upr),
  clm = as.list(without_effects),
  between = list(loglik = c(logLik(between)), D = VarCorr(between)$g[, ])
), "tests/reference/family_values.json", digits = 9, auto_unbox = TRUE)

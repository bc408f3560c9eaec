# Writes r_values.json, so that the tests need no R:
#   Rscript tests/reference/make_r_values.R
suppressMessages({library(lme4); library(lmerTest); library(glmmTMB); library(jsonlite)})
data(Contraception, package = "mlmRev")
data(epil, package = "MASS")

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
tight_glmm <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-10))
rows <- function(x) unname(as.matrix(x))
modes <- function(fit) lapply(lme4::ranef(fit, condVar = TRUE), function(term) {
  variances <- attr(term, "postVar")
  list(levels = rownames(term), modes = rows(term),
       sd = matrix(sqrt(apply(variances, 3, function(v) diag(as.matrix(v)))), nrow(term), byrow = TRUE))
})
tests <- function(fit) {
  table <- coef(summary(fit))
  terms <- anova(fit, type = "marginal")
  list(se = unname(table[, "Std. Error"]), df = unname(table[, "df"]), pvalue = unname(table[, "Pr(>|t|)"]),
       terms = rownames(terms), f = terms$`F value`, denominator = terms$DenDF, loglik = c(logLik(fit)))
}
intervals <- function(fit) {
  ends <- suppressMessages(confint(fit, oldNames = FALSE))
  list(names = rownames(ends), ends = rows(ends))
}
first <- function(x) unname(head(x, 12))
residual_kinds <- function(fit)
  sapply(c("response", "pearson", "deviance"), function(kind) first(residuals(fit, kind)), simplify = FALSE)
values <- list(versions = sapply(c("lme4", "lmerTest", "glmmTMB"), function(p) format(packageVersion(p)), simplify = FALSE))

sleep <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy, control = tight)
new <- data.frame(Days = c(0, 4.5, 12), Subject = c("308", "372", "999"))
smaller <- lmer(Reaction ~ Days + (1 | Subject), sleepstudy, control = tight)
comparison <- suppressMessages(anova(smaller, sleep))
values$sleepstudy <- list(
  modes = modes(sleep), profile = intervals(sleep), coef = rows(coef(sleep)$Subject), residuals = residual_kinds(sleep),
  conditional = unname(predict(sleep, new, allow.new.levels = TRUE)), zero = unname(predict(sleep, new, re.form = NA)),
  anova = list(aic = comparison$AIC, bic = comparison$BIC, statistic = comparison$Chisq[2], pvalue = comparison$`Pr(>Chisq)`[2]))

# Unbalanced and weighted, so that the degrees of freedom are not whole numbers.
uneven <- sleepstudy[(seq_len(180)^2 %% 7) != 2 & seq_len(180) > 7, ]
uneven$w <- 1 + uneven$Days %% 3
values$uneven_reml <- tests(lmer(Reaction ~ Days + (Days | Subject), uneven, weights = w, control = tight))
values$uneven_ml <- tests(lmer(Reaction ~ Days + (Days | Subject), uneven, weights = w, REML = FALSE, control = tight))
some_cake <- cake[(seq_len(270)^2 %% 11) != 4, ]
some_cake$temperature <- factor(some_cake$temp)
values$cake <- tests(lmer(angle ~ recipe + temperature + (1 | replicate / recipe), some_cake, control = tight))

penicillin <- lmer(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin, control = tight)
values$penicillin <- list(modes = modes(penicillin), profile = intervals(penicillin), df = coef(summary(penicillin))[, "df"])
values$dyestuff2 <- list(profile = intervals(suppressMessages(lmer(Yield ~ 1 + (1 | Batch), Dyestuff2, control = tight))))

herds <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial, control = tight_glmm)
values$cbpp <- list(modes = modes(herds), profile = intervals(herds), fitted = first(fitted(herds)),
                    residuals = residual_kinds(herds), aic = AIC(herds), bic = BIC(herds))

ticks <- glmer(TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | LOCATION), grouseticks, poisson, control = tight_glmm)
values$grouseticks <- list(modes = modes(ticks)["LOCATION"], fitted = first(fitted(ticks)), residuals = residual_kinds(ticks))

women <- glmmTMB(use ~ age + urban + (1 + urban | district), Contraception, binomial)
zero <- predict(women, Contraception[c(1, 200, 900), ], re.form = NA, se.fit = TRUE)
ends <- confint(women)
values$contraception <- list(zero = zero$fit, zero_se = zero$se.fit, sd_wald = rows(ends[4:5, 1:2]),
                             conditional = predict(women, Contraception[c(1, 200, 900), ], type = "response"))

seizures <- glmmTMB(y ~ lbase + trt + (1 | subject), epil, nbinom2)
values$epil <- list(theta = sigma(seizures), loglik = c(logLik(seizures)), aic = AIC(seizures),
                    theta_wald = unname(confint(seizures, full = TRUE)["sigma", 1:2]))

sleepstudy$Rate <- sleepstudy$Reaction / 300
inverse <- glmmTMB(Rate ~ Days + (1 | Subject), sleepstudy, Gamma("inverse"), start = list(beta = c(1, 0), theta = -2))
values$gamma_inverse <- list(loglik = c(logLik(inverse)), sigma = sigma(inverse), fixef = unname(glmmTMB::fixef(inverse)$cond),
                             se = unname(sqrt(diag(vcov(inverse)$cond))))

plain <- glm(cbind(incidence, size - incidence) ~ period, binomial, cbpp)
line <- lm(Reaction ~ Days, sleepstudy)
values$glm <- list(loglik = c(logLik(plain)), fixef = unname(coef(plain)), se = unname(sqrt(diag(vcov(plain)))))
values$lm <- list(reml = c(logLik(line, REML = TRUE)), ml = c(logLik(line)), se = unname(sqrt(diag(vcov(line)))))

x <- (1:20)^1.5
spline <- lm(sin(x / 20) ~ splines::ns(x, 3))
values$ns <- list(coef = unname(coef(spline)), predicted = unname(predict(spline, data.frame(x = c(-10, 30, 120)))))

script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
write_json(values, file.path(dirname(script), "r_values.json"), digits = I(8), auto_unbox = TRUE, pretty = TRUE)

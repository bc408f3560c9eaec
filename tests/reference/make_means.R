# Writes means.json and its data, means.csv, so that the tests need no R:
#   Rscript tests/reference/make_means.R
suppressMessages({library(lme4); library(lmerTest); library(emmeans); library(pbkrtest); library(jsonlite)})

# A split plot with a quarter of its rows lost. `site` is nested in `b`.
set.seed(1)
d <- expand.grid(a = c("a1", "a2", "a3", "a4"), b = c("b1", "b2", "b3"), block = sprintf("k%d", 1:7), copy = 1:2)
n <- nrow(d)
plot <- interaction(d$block, d$b)
d$x <- round(runif(n, 1, 5), 2)
d$flag <- rbinom(n, 1, 0.3)
d$dose <- sample(c(1, 2, 4), n, TRUE)
d$size <- sample(5:30, n, TRUE)
d$w <- sample(1:3, n, TRUE)
d$site <- factor(paste0(d$b, "s", 1 + (as.integer(d$block) %% (1 + as.integer(d$b)))))
eta <- 0.2 * as.integer(d$a) + 0.3 * (d$b == "b2") * (d$a != "a1") + 0.15 * d$x + 0.2 * d$flag +
  rnorm(7, sd = 0.6)[d$block] + rnorm(21, sd = 0.4)[plot] + rnorm(7, sd = 0.25)[d$block] * (d$x - 3)
d$y <- round(10 + 2 * eta + rnorm(n), 2)
d$count <- rpois(n, d$size * exp(eta / 2 - 2))
d$hits <- rbinom(n, d$size, plogis(eta - 1.5))
d <- d[runif(n) > 0.25, names(d) != "copy"]
write.csv(d, "tests/reference/means.csv", row.names = FALSE, quote = FALSE)
gap <- subset(d, !(a == "a3" & b == "b2"))

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
tight_glmm <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-10))
fits <- suppressMessages(list(
  split = lmer(y ~ a * b + x + (1 | block) + (1 | block:b), d, control = tight),
  gap = lmer(y ~ a * b + x + (1 | block) + (1 | block:b), gap, control = tight),
  slopes = lmer(y ~ a * x + b + (x | block), d, control = tight),
  three = lmer(y ~ a * b * factor(flag) + (1 | block), gap, control = tight),
  single = lmer(y ~ b + (1 | block) + (1 | block:b), d, control = tight),
  singular = lmer(y ~ a + b + (flag | block) + (1 | size), d, control = tight),
  transformed = lmer(y ~ a * poly(x, 2) + log(size) + flag + factor(dose) + (1 | block), d, control = tight),
  nested = lmer(y ~ a + b + b:site + (1 | block), d, control = tight),
  weighted = lmer(y ~ a + b + x + (1 | block), d, weights = w, control = tight),
  counts = glmer(count ~ a + b + x + offset(log(size)) + (1 | block), d, poisson, control = tight_glmm),
  shares = glmer(cbind(hits, size - hits) ~ a * b + x + (1 | block), d, binomial, control = tight_glmm)
))

values <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  at <- match("SE", names(table))
  list(estimate = table[[at - 1]], se = table$SE, df = pmin(table$df, 1e300), lower = table[[at + 2]],
       upper = table[[at + 3]], pvalue = table$p.value)
}
means <- function(fit, ..., df = "satterthwaite") suppressMessages(emmeans(fits[[fit]], ..., lmer.df = df))
trends <- function(fit, ...) emtrends(fits[[fit]], ..., delta.var = 1e-6, lmer.df = "satterthwaite")
kr <- "kenward-roger"
own <- list(ends = c(1, 0, 0, -1), halves = c(0.5, 0.5, -0.5, -0.5))
grids <- list(
  plain = values(means("split", "a")),
  by = values(means("split", "a", by = "b", at = list(x = 2), df = kr)),
  two = values(means("split", c("b", "a"), df = kr)),
  overall = values(means("split", "1")),
  proportional = values(means("split", "a", weights = "proportional")),
  subset = values(means("split", "a", at = list(a = c("a1", "a2"), x = c(2, 5)), weights = "proportional")),
  tukey = values(pairs(means("split", "b", df = kr))),
  tukey_by = values(pairs(means("split", "a", by = "b"))),
  holm = values(pairs(means("split", "a")), adjust = "holm"),
  sidak = values(pairs(means("split", "a")), adjust = "sidak"),
  none = values(pairs(means("split", "a")), adjust = "none"),
  dunnett = values(contrast(means("split", "a", df = kr), "trt.vs.ctrl", ref = 2)),
  consecutive = values(contrast(means("counts", "a", type = "response"), "consec")),
  own = values(contrast(means("split", "a"), own)),
  gap = values(means("gap", "a", df = kr)),
  gap_by = values(means("gap", "a", by = "b", df = kr)),
  gap_pairs = values(pairs(means("gap", "a", by = "b", df = kr))),
  gap_holm = values(pairs(means("gap", "a")), adjust = "holm"),
  transformed = values(means("transformed", "a")),
  transformed_at = values(means("transformed", c("x", "dose"), at = list(x = c(1.5, 4), size = 10))),
  nested = values(means("nested", "b")),
  nested_over = values(means("nested", "a")),
  nested_sites = values(means("nested", "site")),
  weighted = values(means("weighted", "a", weights = "proportional")),
  trends = values(trends("slopes", "a", var = "x")),
  trend_pairs = values(pairs(trends("slopes", "a", var = "x"))),
  curved = values(trends("transformed", "a", var = "x", at = list(x = 2))),
  # emmeans 1.8.4 takes the mean of log(size). From 1.8.7 on it takes the log of the mean, as is written out here.
  counts = values(means("counts", "a", type = "response", offset = log(mean(d$size)))),
  rates = values(means("counts", "a", type = "response", offset = 0)),
  rate_ratios = values(pairs(means("counts", "b", type = "response"))),
  logits = values(means("shares", "a")),
  shares = values(means("shares", "a", by = "b", type = "response")),
  odds_ratios = values(pairs(means("shares", "a", type = "response"))),
  differences = values(pairs(regrid(means("shares", "a", by = "b"))))
)

terms <- function(fit, type, ddf) {
  table <- suppressMessages(anova(fit, type = type, ddf = ddf))
  list(statistic = table$`F value`, df = table$NumDF, df_denominator = table$DenDF, pvalue = table$`Pr(>F)`)
}
linear <- lapply(fits[c("split", "gap", "slopes", "three", "single", "singular")], function(fit) {
  table <- coef(summary(fit, ddf = "Kenward-Roger"))
  list(names = rownames(table), se = unname(sqrt(diag(as.matrix(vcovAdj(fit))))), df = unname(table[, "df"]),
       is_singular = isSingular(fit),
       satterthwaite = list(`2` = terms(fit, 2, "Satterthwaite"), `3` = terms(fit, 3, "Satterthwaite")),
       kenward_roger = list(`2` = terms(fit, 2, "Kenward-Roger"), `3` = terms(fit, 3, "Kenward-Roger")))
})
summed <- update(fits$shares, contrasts = list(a = "contr.sum", b = "contr.sum"))
chisq <- list(`2` = car::Anova(fits$shares, type = 2)$Chisq, `3` = car::Anova(summed, type = 3)$Chisq[-1])
by <- sapply(c("lme4", "lmerTest", "emmeans", "pbkrtest", "car"), function(x) format(packageVersion(x)), simplify = FALSE)
write_json(list(by = by, grids = grids, linear = linear, chisq = chisq), "tests/reference/means.json",
           digits = I(9), auto_unbox = TRUE, na = "null")

# Writes spellings.json: R's model matrices for terms that users paste. Run it from this folder.
library(lme4)
k <- 0:23
d <- data.frame(
  y = sin(k), x = k %% 7 + 1, z = cos(k * k), year = 95 + k %% 3, big = 100000L + 7000L * (k %% 5L),
  f = factor(c("lo", "mid", "hi")[1 + k %/% 8], c("lo", "unused", "mid", "hi")), g = c("b", "a")[1 + k %% 2],
  text = c("1.5", "2", "10")[1 + k %% 3], truth = c("TRUE", "F", "true", "FALSE")[1 + k %% 4],
  day = as.Date("2020-02-20") + k, Sepal.Length = 1 + k^2 / 100, class = k %% 4
)
terms <- c(
  "I(x^2)", "I(-x^2 + 1)", "I(x^-1)", "I(2^x^0.5)", "I(big^4)", "(x + z + g)^2", "sin(2 * pi * x / 7) + cos(x)",
  "dummy(f, \"mid\")", "dummy(year, \"96\")", "dummy(g)", "dummy(factor(year))", "dummy(f, c(\"mid\", \"hi\"))",
  "as.factor(year)", "as.factor(f)", "as.numeric(f)", "as.numeric(factor(f))", "as.numeric(as.factor(year))",
  "as.numeric(text)", "as.numeric(x > 3)", "as.numeric(day)", "as.integer(3 * z)", "as.numeric(relevel(factor(g), \"b\"))",
  "as.numeric(as.character(factor(year)))", "as.logical(class)", "as.logical(truth)",
  "ordered(year)", "ordered(x)", "0 + ordered(year)", "ordered(g, levels = c(\"b\", \"a\"))", "ordered(f)",
  "relevel(f, ref = \"hi\")", "relevel(f, 3)", "relevel(factor(year), \"97\")", "x * relevel(as.factor(g), ref = 2)",
  "interaction(g, year)", "0 + interaction(f, g, drop = TRUE)", "factor(g, levels = c(\"b\", \"a\"))",
  "splines::ns(z, df = 3)", "splines::ns(x, knots = c(3, 5), Boundary.knots = c(0, 9))", "splines::bs(z, df = 5)",
  "poly(x, 2, raw = TRUE)", "poly(x, 2, raw = T)", "stats::poly(z, 2)", "I((x > 3) == TRUE)",
  "log(Sepal.Length)", "factor(class)"
)
matrices <- lapply(terms, function(term) unname(model.matrix(lm(as.formula(paste("y ~", term)), d))))
jsonlite::write_json(list(data = d, matrices = setNames(matrices, terms)), "spellings.json", dataframe = "columns", digits = 10)

# Writes mixed.json. From the checkout: Rscript tests/data/mixed.R
library(lmerTest)
library(emmeans)
emm_options(lmer.df = "satterthwaite", lmerTest.limit = 1e5)
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12, maxfun = 1e5))

# Every case is y on x by g, with the control z centred at its mean over the rows.
trial <- na.omit(read.csv("jaxreg/datasets/depression.csv"))
trial <- with(trial, data.frame(y = bdi, x = month, g = treatment != "TAU", z = baseline, id = patient))
chicks <- with(read.csv("tests/data/chicks.csv"), data.frame(
  y = weight, x = Time, g = Diet, z = seq_along(Time) %% 7, id = Chick
))
pupils <- with(read.csv("jaxreg/datasets/hsb82.csv"), data.frame(
  y = math, x = ses, g = sex, z = as.numeric(minority == "Yes"), id = school
))
fitted_to <- function(d, terms, random) {
  effects <- if (random == "slope") "(x | id)" else "(1 | id)"
  do.call(lmer, list(reformulate(c(terms, effects), "y"), d, weights = d$w, control = tight))
}
joint <- function(m, pattern) {
  rows <- diag(length(fixef(m)))[grepl(pattern, names(fixef(m))), , drop = FALSE]
  unlist(contest(m, rows)[c("F value", "NumDF", "DenDF", "Pr(>F)")])
}
effects <- function(grid, adjust = "none") {
  found <- summary(contrast(grid, "revpairwise", adjust = adjust))
  list(estimate = found$estimate, stderr = found$SE, df = found$df, pvalue = found$p.value)
}
variances <- function(m) list(covariance = c(VarCorr(m)$id), residual = sigma(m)^2)

describe <- function(d, random, weighted = FALSE) {
  d$w <- if (weighted) 1 + seq_len(nrow(d)) %% 3 else 1
  d <- transform(d, g = factor(g), z = z - weighted.mean(z, w))
  lines <- fitted_to(d, "x * g + z", random)
  parallel <- fitted_to(d, "x + g + z", random)
  means <- emmeans(parallel, ~g, at = list(x = weighted.mean(d$x, d$w), z = 0), data = d)
  at <- function(x) emmeans(lines, ~g, at = list(x = x, z = 0), data = d)
  slopes <- emtrends(lines, ~g, "x", data = d)
  c(variances(lines), list(
    intercept = summary(at(0))[2:3], slope = summary(slopes)[2:3],
    control = coef(summary(lines))["z", 1:2], means = summary(means)[2:4],
    equal_lines = joint(lines, "g"), equal_slopes = joint(lines, "^x:g"),
    equal_intercepts = joint(lines, "^g"), equal_adjusted_means = joint(parallel, "^g"),
    slope_difference = effects(slopes), tukey = effects(slopes, "tukey"), ancova = effects(means),
    at_2 = effects(at(2)), at_20 = effects(at(20)),
    rows = lapply(list(
      fitted = fitted(lines), residual = residuals(lines), leverage = hatvalues(lines),
      cooks_distance = cooks.distance(lines)
    ), head, 20)
  ))
}

one_term <- function(d, terms, pattern) {
  m <- fitted_to(transform(d, w = 1), terms, "slope")
  c(variances(m), list(test = joint(m, pattern)))
}
cells <- transform(chicks, g = factor(g), h = factor(id %% 2), x = x - mean(x), w = 1)
jsonlite::write_json(list(
  trial_intercept = describe(trial, "intercept"),
  trial_slope = describe(trial, "slope", weighted = TRUE),
  chicks_intercept = describe(chicks, "intercept", weighted = TRUE),
  chicks_slope = describe(subset(chicks, g < 4), "slope"),
  pupils_slope = describe(pupils, "slope"),
  quadratic = one_term(trial, "(x + I(x^2)) * g", ":g"),
  log = one_term(transform(trial, x = log(x)), "x * g", "^x:g"),
  lognormal = one_term(transform(chicks, y = log(y), g = factor(g)), "x * g", "^x:g"),
  focal = one_term(trial, "x * z", "^x:z"),
  factors = anova(fitted_to(cells, "x * g * h", "slope"))[3:6]
), "tests/data/mixed.json", digits = 10, auto_unbox = TRUE, dataframe = "columns")

# Writes generalized.json. From the checkout: Rscript tests/data/generalized.R
library(MASS)
library(sandwich)
library(emmeans)
tight <- glm.control(epsilon = 1e-14, maxit = 200)

# Every case is y on x by g, with the controls z1 and z2 centred at their means over the rows.
seizures <- read.csv("tests/data/seizures.csv")
counts <- with(seizures, data.frame(
  y, x = log(base), g = factor(trt), z1 = age, z2 = period, id = subject, n = 1 + period / 2
))
volunteers <- read.csv("tests/data/volunteers.csv")[c(TRUE, FALSE, FALSE), ]
answers <- with(volunteers, data.frame(
  y = as.numeric(volunteer == "yes"), x = extraversion, g = factor(neuroticism %% 3),
  z1 = as.numeric(sex == "male"), z2 = neuroticism, id = seq_along(sex) %% 37, n = 1
))
successes <- transform(counts, n = y + 1 + id %% 7)

fitter <- function(family, link) {
  function(terms, d) {
    if (family == "binomial") {
      return(glm(reformulate(terms, "cbind(y, n - y)"), binomial(link), d, w, control = tight))
    }
    formula <- reformulate(c(terms, "offset(log(n))"), "y")
    if (family == "poisson") glm(formula, poisson, d, w, control = tight)
    else glm.nb(formula, d, w, control = glm.control(epsilon = 1e-12, maxit = 200))
  }
}

describe <- function(d, family, link = "logit", weighted = FALSE) {
  d$w <- if (weighted) 1 + seq_len(nrow(d)) %% 3 else 1
  prior <- d$w * (if (family == "binomial") d$n else 1)
  d <- transform(d, z1 = z1 - weighted.mean(z1, prior), z2 = z2 - weighted.mean(z2, prior))
  terms <- list(a = "0 + g + g:x", b = "x", c = "0 + g + x", d = "g:x")
  models <- lapply(terms, function(own) fitter(family, link)(paste(own, "+ z1 + z2"), d))
  k <- nlevels(d$g)
  mean_x <- weighted.mean(d$x, prior)
  covariances <- list(
    pooled = vcov, HC0 = function(m) vcovHC(m, "HC0"), HC3 = function(m) vcovHC(m, "HC3"),
    CR1 = function(m) vcovCL(m, d$id, type = "HC1")
  )
  margin <- function(b, level) {
    everyone <- transform(d, g = factor(levels(g)[level], levels(g)))
    eta <- drop(model.matrix(~ 0 + g + g:x + z1 + z2, everyone)[, names(b)] %*% b)
    weighted.mean(family(models$a)$linkinv(eta), prior)
  }
  gap <- function(b) margin(b, 2) - margin(b, 1)
  b <- coef(models$a)
  gradient <- sapply(seq_along(b), function(j) {
    step <- 1e-6 * (seq_along(b) == j)
    (gap(b + step) - gap(b - step)) / 2e-6
  })
  errors <- lapply(covariances, function(covariance) {
    means <- emmeans(models$c, ~g, at = list(x = mean_x, z1 = 0, z2 = 0), offset = 0,
                     vcov. = covariance(models$c), data = d)
    v <- covariance(models$c)
    list(
      stderr = sqrt(diag(covariance(models$a))),
      means = summary(means)$emmean, means_stderr = summary(means)$SE,
      assay = v[c(1, 2, k + 1), c(1, 2, k + 1)],
      response_stderr = sqrt(drop(gradient %*% covariance(models$a) %*% gradient))
    )
  })
  list(
    models = lapply(models, function(m) list(
      coefficients = coef(m), stderr = sqrt(diag(vcov(m))), deviance = deviance(m),
      df = df.residual(m), loglik = as.numeric(logLik(m)), theta = m$theta
    )),
    errors = errors, response = gap(b),
    pearson = sum(residuals(models$a, "pearson")^2),
    rows = lapply(list(
      fitted = fitted(models$a), residual = residuals(models$a), studentized = rstudent(models$a),
      leverage = hatvalues(models$a), cooks_distance = cooks.distance(models$a)
    ), head, 8)
  )
}

jsonlite::write_json(list(
  logit = describe(answers, "binomial"),
  probit = describe(answers, "binomial", "probit", weighted = TRUE),
  trials = describe(successes, "binomial"),
  poisson = describe(counts, "poisson", weighted = TRUE),
  negative_binomial = describe(counts, "negative_binomial")
), "tests/data/generalized.json", digits = 12, auto_unbox = TRUE, null = "null")

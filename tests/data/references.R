# Writes references.json. From the checkout: Rscript tests/data/references.R
suppressMessages({
  library(sandwich)
  library(emmeans)
  library(multcomp)
  library(metafor)
})
set.seed(0)

table_of <- function(path, y, x, g, cluster = g, z = NULL, weighted = FALSE) {
  d <- read.csv(path)
  rows <- data.frame(y = d[[y]], x = d[[x]], g = factor(d[[g]]), cluster = d[[cluster]])
  rows$w <- if (weighted) 1 + (seq_len(nrow(d)) - 1) %% 3 else 1
  if (!is.null(z)) rows$z <- d[[z]]
  na.omit(rows)
}
fitted_to <- function(d, terms) {
  do.call(lm, list(reformulate(c(terms, intersect("z", names(d))), "y"), d, weights = d$w))
}
pupils <- function(...) table_of("jaxreg/datasets/hsb82.csv", "math", "ses", "sex", "school", ...)
chicks <- function(...) table_of("tests/data/chicks.csv", "weight", "Time", "Diet", "Chick", ...)
penguins <- function(...) {
  table_of("tests/data/penguins.csv", "body_mass_g", "flipper_length_mm", "species", ...)
}
flowers <- table_of("tests/data/iris.csv", "Sepal.Length", "Petal.Length", "Species")

clustered <- function(d, kind) {
  n <- length(unique(d$cluster))
  covariance <- function(d, terms) {
    model <- fitted_to(d, terms)
    if (kind == "CR1") return(vcovCL(model, d$cluster, type = "HC1"))
    without <- function(k) coef(fitted_to(d[d$cluster != k, ], terms)) - coef(model)
    (n - 1) / n * tcrossprod(sapply(unique(d$cluster), without))
  }
  wald <- function(d, terms, pattern, v = covariance(d, terms)) {
    b <- coef(fitted_to(d, terms))
    i <- grep(pattern, names(b))
    drop(b[i] %*% solve(v[i, i], b[i])) / length(i)
  }
  v <- covariance(d, "g * x")
  levels <- grep("^g[^:]*$", colnames(v))
  slopes <- grep(":x", colnames(v))
  parallel <- covariance(d, "g + x")
  e <- residuals(fitted_to(d, "g * x"))
  squares <- data.frame(y = d$w * e^2, g = d$g, cluster = d$cluster, w = 1)
  list(
    df = n - 1,
    slope_stderr = sqrt(diag(v)[slopes]),
    stderr_at_1 = sqrt(diag(v)[levels] + diag(v)[slopes] + 2 * v[cbind(levels, slopes)]),
    ancova_stderr = sqrt(diag(parallel)[levels]),
    equal_slopes = wald(d, "g * x", ":x", v),
    equal_lines = wald(d, "g * x", "^g", v),
    equal_adjusted_means = wald(d, "g + x", "^g", parallel),
    equal_variances = wald(squares, "g", "^g")
  )
}
both_kinds <- function(d) list(CR1 = clustered(d, "CR1"), CR3 = clustered(d, "CR3"))
minority <- read.csv("jaxreg/datasets/hsb82.csv")$minority == "Yes"

families <- function(d, at, covariance = vcov) {
  lines <- fitted_to(d, "g * x")
  parallel <- fitted_to(d, "g + x")
  means <- function(model, x) {
    suppressMessages(emmeans(model, "g", at = list(x = x), vcov. = covariance(model)))
  }
  grids <- list(
    slope_difference = emtrends(lines, "g", "x", vcov. = covariance(lines)),
    ancova = means(parallel, at),
    average_distance = means(lines, weighted.mean(d$x, d$w)),
    difference = means(lines, at)
  )
  lapply(grids, function(grid) {
    tukey <- summary(pairs(grid), infer = TRUE)
    versus <- as.glht(contrast(grid, "trt.vs.ctrl"))
    closely <- mvtnorm::GenzBretz(maxpts = 2e6, abseps = 1e-5)
    limits <- confint(versus, calpha = adjusted_calpha(algorithm = closely, ptol = 1e-5))$confint
    list(
      tukey = list(pvalue = tukey$p.value, low = -tukey$upper.CL, high = -tukey$lower.CL),
      dunnett = list(
        pvalue = c(summary(versus, test = adjusted(algorithm = closely))$test$pvalues),
        low = limits[, "lwr"],
        high = limits[, "upr"]
      )
    )
  })
}

pooled <- function(estimate, stderr) {
  model <- rma(estimate, sei = stderr, test = "knha", control = list(threshold = 1e-12))
  new <- predict(model)
  list(
    given = list(estimate = estimate, stderr = stderr),
    found = list(
      estimate = c(model$beta), stderr = model$se, pvalue = model$pval, low = model$ci.lb,
      high = model$ci.ub, tau = sqrt(model$tau2), i_squared = model$I2 / 100,
      heterogeneity_statistic = model$QE, heterogeneity_pvalue = model$QEp,
      prediction_low = new$pi.lb, prediction_high = new$pi.ub, shrunken = blup(model)$pred
    )
  )
}
schools <- Filter(function(d) all(table(d$g) >= 3), split(pupils(), pupils()$cluster))
gaps <- sapply(schools, function(d) coef(summary(lm(y ~ g * I(x - mean(x)), d)))[2, 1:2])
vaccine <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = metadat::dat.bcg)

birds <- penguins(z = "sex", weighted = TRUE)
model <- fitted_to(birds, "g * x")
trends <- summary(emtrends(fitted_to(penguins(), "g * x"), "g", "x"), infer = TRUE)
apart <- lapply(split(penguins(), penguins()$g), function(d) summary(lm(y ~ x, d)))

references <- list(
  clusters = list(
    pupils = both_kinds(pupils()),
    weighted = both_kinds(pupils(z = "minority", weighted = TRUE)),
    minority = both_kinds(pupils()[minority, ]),
    chicks = both_kinds(chicks())
  ),
  families = list(
    penguins = families(penguins(), 205),
    weighted = families(birds, 205, vcovHC),
    chicks = families(chicks(), 8),
    flowers = families(flowers, 4)
  ),
  pooled = list(
    schools = pooled(gaps[1, ], gaps[2, ]),
    vaccine = pooled(c(vaccine$yi), sqrt(vaccine$vi)),
    alike = pooled(gaps[1, 1:6], 2 * gaps[2, 1:6])
  ),
  residuals = list(
    position = as.integer(rownames(birds)) - 1, fitted = fitted(model),
    residual = residuals(model), studentized = rstudent(model), leverage = hatvalues(model),
    cooks_distance = cooks.distance(model)
  ),
  lines = list(
    slope_low = trends$lower.CL, slope_high = trends$upper.CL, slope_pvalue = trends$p.value,
    residual_sd = sapply(apart, `[[`, "sigma"), r_squared = sapply(apart, `[[`, "r.squared")
  )
)
jsonlite::write_json(references, "tests/data/references.json", digits = I(12), auto_unbox = TRUE)

# Writes survival.json. Run it from the repository's root.
library(survival)
d <- read.csv("jaxreg/datasets/breast_cancer.csv")
d$g <- as.numeric(d$arm != "control")
d$x <- d$log_receptor
d$years <- ceiling(d$days / 365)  # Heavy ties
d$w <- 0.5 + d$nodes %% 4
d$site <- seq_len(nrow(d)) %% 25
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13)

found <- function(time, rest = "", ...) {
  both <- lapply(c("g * x", "g + x"), function(lines) {
    formula <- as.formula(paste0("Surv(", time, ", recurred) ~ ", lines, rest))
    do.call(coxph, list(formula, d, control = tight, model = TRUE, ...))
  })
  error <- function(model, name) sqrt(vcov(model)[name, name])
  list(
    slope_difference = c(coef(both[[1]])[["g:x"]], error(both[[1]], "g:x")),
    slope = c(coef(both[[1]])[["x"]], error(both[[1]], "x")),
    ancova = c(coef(both[[2]])[["g"]], error(both[[2]], "g")),
    drift = as.list(cox.zph(both[[1]], "rank")$table[, "chisq"]),
    deviance_residuals = unname(residuals(both[[1]], "deviance")[1:20])
  )
}

jsonlite::write_json(list(
  plain = found("days"),
  ties = found("years"),
  control = found("years", " + age"),
  strata = found("years", " + age + strata(grade, menopause)"),
  weights = found("years", weights = d$w, robust = FALSE),
  sandwich = found("years", " + strata(grade)", weights = d$w, robust = TRUE),
  clusters = found("years", " + age", weights = d$w, cluster = d$site)
), "tests/data/survival.json", digits = 12, auto_unbox = TRUE)

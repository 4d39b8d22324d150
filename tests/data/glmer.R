# Writes glmer.json. Run it from the repository's root.
library(lme4)
tight <- glmerControl("bobyqa", optCtrl = list(rhoend = 1e-9), tolPwrss = 1e-11)

found <- function(response, d, family, rest = "") {
  both <- lapply(c("g * x", "g + x"), function(lines) {
    formula <- as.formula(paste0(response, " ~ ", lines, rest, " + (1 | id)"))
    glmer(formula, d, family, tight, nAGQ = 50)
  })
  with_error <- function(model, name) c(fixef(model)[[name]], sqrt(vcov(model)[name, name]))
  list(
    slope_difference = with_error(both[[1]], "g:x"),
    slope = with_error(both[[1]], "x"),
    ancova = with_error(both[[2]], "g"),
    sd = sqrt(VarCorr(both[[1]])$id[1])
  )
}

nails <- read.csv("jaxreg/datasets/toenail.csv")
nails <- with(nails, data.frame(id = patient, x = month, g = +(treatment == "terbinafine"), y = infected))

set.seed(1)
d <- data.frame(id = rep(0:39, 3), x = round(rnorm(120), 2), z = round(rnorm(120), 2), n = sample(5, 120, TRUE))
d$g <- d$id %% 2
u <- rnorm(40)[d$id + 1]
d$successes <- rbinom(120, d$n, plogis(0.5 * d$x + 1.5 * u))
d$rare <- rbinom(120, 1, plogis(-2 + 0.5 * d$x + 3 * u))
d$count <- rpois(120, d$n * exp(-1 + 0.3 * d$x + 1.2 * u))
d$large <- rpois(120, exp(6 + 0.3 * d$x + 0.5 * u))

jsonlite::write_json(list(
  data = as.list(d),
  toenail = found("y", nails, binomial),
  trials = found("cbind(successes, n - successes)", d, binomial, " + z"),
  probit = found("cbind(successes, n - successes)", d, binomial("probit")),
  rare = found("rare", d, binomial),
  exposure = found("count", d, poisson, " + z + offset(log(n))"),
  large = found("large", d, poisson)
), "tests/data/glmer.json", digits = 10, auto_unbox = TRUE)

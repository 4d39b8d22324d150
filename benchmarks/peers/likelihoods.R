# Its input holds a row for each of the design's columns, and then each dataset's own variable. It
# prints the seconds that the fits took, and each dataset's difference in slopes with its error.
arguments <- commandArgs(TRUE)
n_rows <- as.integer(arguments[2])
values <- matrix(readBin("input", "double", file.size("input") / 8), n_rows)

if (arguments[1] == "glmer") {
  suppressMessages(library(lme4))
  d <- setNames(as.data.frame(values[, 1:3]), c("x", "g", "id"))
  # Laplace's approximation, which is its default and its quickest.
  quiet <- glmerControl(check.conv.singular = "ignore")
  slopes <- function(y) {
    d$y <- y
    coef(summary(glmer(y ~ x * g + (1 | id), d, binomial, quiet)))["x:g", 1:2]
  }
} else {
  library(survival)
  d <- setNames(as.data.frame(values[, 1:6]), c("time", "observed", "g", "z1", "z2", "z3"))
  times <- Surv(d$time, d$observed)
  others <- as.matrix(d[3:6])
  control <- coxph.control()
  slopes <- function(x) {
    if (arguments[1] == "coxph") {
      d$x <- x
      fit <- coxph(Surv(time, observed) ~ g + z1 + z2 + z3 + x + x:g, d)
    } else {
      fit <- coxph.fit(cbind(others, x, x * d$g), times, NULL, NULL, NULL, control, NULL, "efron",
                       NULL, resid = FALSE)
    }
    c(fit$coefficients[6], sqrt(fit$var[6, 6]))
  }
}

own <- values[, -seq_along(d), drop = FALSE]
seconds <- system.time(found <- apply(own, 2, slopes))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, found)))

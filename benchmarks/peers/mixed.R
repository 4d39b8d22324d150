# Its input holds x, the group, the cluster and two controls, and then the outcomes. It prints the
# seconds that the fits took, and each outcome's difference in slopes, its error and its p-value.
arguments <- commandArgs(TRUE)
shape <- as.integer(arguments[2:3])
values <- matrix(readBin("input", "double", shape[1] * (5 + shape[2])), shape[1])
d <- setNames(as.data.frame(values[, 1:5]), c("x", "g", "id", "z1", "z2"))
d$id <- factor(d$id)
formula <- reformulate(c("x * g + z1 + z2", if (arguments[1] == "slope") "(x | id)" else "(1 | id)"), "y")
suppressMessages(library(lmerTest))
quickest <- lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore")

slopes <- function(y) {
  d$y <- y
  if (shape[2] == 1) { # Satterthwaite's df would only slow lme4 down on so many clusters.
    row <- coef(summary(lme4::lmer(formula, d, control = quickest)))["x:g", ]
    return(c(row[1:2], 2 * pnorm(-abs(row[3]))))
  }
  fit <- suppressWarnings(lmer(formula, d, control = quickest))
  unlist(contest1D(fit, as.numeric(names(fixef(fit)) == "x:g"))[c(1, 2, 5)])
}

seconds <- system.time(found <- apply(values[, -(1:5), drop = FALSE], 2, slopes))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, found)))

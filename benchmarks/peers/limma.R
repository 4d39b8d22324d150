# A worker, as in processes.py. The rows of its input are x, the group, and then the outcomes.
# It gives the slope test alone, where jaxreg's table has every test, effect and region.
shape <- as.integer(commandArgs(TRUE))
values <- matrix(readBin("input", "double", prod(shape)), shape[1], byrow = TRUE)
x <- values[1, ]
group <- values[2, ] > 0
outcomes <- values[-(1:2), ]

slope_tests <- function() {
  fit <- limma::lmFit(outcomes, model.matrix(~ x * group))
  t <- fit$coefficients[, 4] / fit$stdev.unscaled[, 4] / fit$sigma
  2 * pt(-abs(t), fit$df.residual)
}

requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {
  pvalues <- slope_tests()
  if (!file.exists("equal_slopes_pvalue.result")) writeBin(pvalues, "equal_slopes_pvalue.result")
  cat("\n")
  flush(stdout())
}

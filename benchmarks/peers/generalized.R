# Its input holds the design's columns, and then the outcomes. It prints the seconds that the fits
# took, and each outcome's p-value for the last column.
arguments <- commandArgs(TRUE)
family <- arguments[1]
shape <- as.integer(arguments[2:4])
k <- shape[2]
values <- matrix(readBin("input", "double", shape[1] * (k + shape[3])), shape[1])
design <- values[, seq_len(k)]
known <- list(logit = binomial(), probit = binomial("probit"), poisson = poisson())
invisible(loadNamespace("MASS"))

pvalue <- function(y) {
  if (family == "lognormal") {
    fit <- .lm.fit(design, log(y))
    df <- length(y) - k
    t <- fit$coefficients[k] * fit$qr[k, k] / sqrt(sum(fit$residuals^2) / df)
    return(2 * pt(-abs(t), df))
  }
  fit <- if (family %in% names(known)) glm.fit(design, y, family = known[[family]])
         else MASS::glm.nb(y ~ 0 + design)
  2 * pnorm(-abs(fit$coefficients[k] * fit$R[k, k]))
}

seconds <- system.time(pvalues <- apply(values[, -seq_len(k)], 2, pvalue))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, pvalues)))

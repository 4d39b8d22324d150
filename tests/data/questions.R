# Writes questions.json. Run it from the repository's root.
library(multcomp)
library(emmeans)
d <- read.csv("jaxreg/datasets/litter.csv")
d$dose <- factor(d$dose)
parallel <- lm(weight ~ gesttime + dose + number, d)
separate <- lm(weight ~ gesttime * dose + number, d)
tight <- mvtnorm::TVPACK(abseps = 1e-10)

dunnett <- function(alternative) {
  tests <- glht(parallel, mcp(dose = "Dunnett"), alternative = alternative)
  quantile <- adjusted_calpha(algorithm = tight, ptol = 1e-6)
  limits <- confint(tests, calpha = quantile)$confint
  list(
    pvalue = as.vector(summary(tests, adjusted(algorithm = tight))$test$pvalues),
    limit = unname(limits[, if (alternative == "less") "upr" else "lwr"]),
    alone = as.vector(summary(tests, univariate())$test$pvalues)
  )
}
planned <- summary(contrast(emmeans(parallel, "dose"), list(any = c(-3, 1, 1, 1) / 3)))
slopes <- contrast(emtrends(separate, "dose", "gesttime"), "trt.vs.ctrl", adjust = "none")
points <- data.frame(gesttime = 22.5, dose = levels(d$dose), number = mean(d$number))

moths <- read.csv("jaxreg/datasets/budworm.csv")
logistic <- glm(cbind(dead, moths - dead) ~ sex * log(dose), binomial, moths, epsilon = 1e-13)
logits <- predict(logistic, data.frame(sex = c("F", "M"), dose = 3), se.fit = TRUE)

d$large <- d$number > 13
d$half <- factor(seq_len(nrow(d)) %% 2)
products <- lm(log(weight) ~ gesttime * dose + poly(number, 2) + half * large + half:number, d)

jsonlite::write_json(list(
  less = dunnett("less"),
  greater = dunnett("greater"),
  planned = c(planned$estimate, planned$SE, planned$p.value),
  common_slope = c(coef(parallel)[["gesttime"]], confint(parallel)["gesttime", ]),
  equivalence = test(slopes, delta = 10)[c("t.ratio", "p.value")],
  ninety = confint(slopes, level = 0.9)[c("lower.CL", "upper.CL")],
  predicted = unname(predict(separate, points, interval = "confidence")),
  logits = unname(cbind(logits$fit, logits$se.fit)),
  products = unname(coef(summary(products))[paste0("gesttime:dose", c(5, 50, 500)), 1:2])
), "tests/data/questions.json", digits = 12, dataframe = "columns")

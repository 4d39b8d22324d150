# Writes robust.json. From the checkout: Rscript tests/data/robust.R
suppressMessages({library(estimatr); library(sandwich); library(clubSandwich); library(lme4)})
answers <- list()
chicks <- read.csv("tests/data/chicks.csv")
chicks$Diet <- factor(chicks$Diet)
chicks$row <- seq_len(nrow(chicks))
chicks$w <- 1 + (chicks$row - 1) %% 3

# HC2 is CR2 with a cluster for each row, and its Satterthwaite df are Bell and McCaffrey's.
rows <- function(model) {
  tests <- coef_test(model, vcov = "CR2", cluster = chicks$row, test = "Satterthwaite")
  list(stderr = tests$SE, df = tests$df_Satt)
}
answers$lines <- rows(lm(weight ~ Diet * Time, chicks))
answers$parallel <- rows(lm(weight ~ Diet + Time, chicks))
answers$weighted <- lm_robust(weight ~ Diet * Time + Chick, chicks, weights = w)$std.error
answers$absorbed <- lm_robust(weight ~ Time + Diet:Time, chicks, fixed_effects = ~Chick)$std.error
counts <- glm(weight ~ Diet * Time, poisson, chicks, control = list(epsilon = 1e-14))
answers$poisson <- sqrt(diag(vcovHC(counts, "HC2")))

# clubSandwich's CR3 lacks the jackknife's factor (G - 1) / G.
mixed <- function(formula) {
  model <- lmer(formula, chicks, control = lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12)))
  g <- length(unique(chicks$Chick))
  list(
    stderr = sqrt(diag(as.matrix(vcovCR(model, type = "CR3"))) * (g - 1) / g),
    df = coef_test(model, vcov = "CR2", test = "Satterthwaite")$df_Satt
  )
}
answers$intercept <- mixed(weight ~ Diet * Time + (1 | Chick))
answers$slope <- mixed(weight ~ Diet * Time + (Time | Chick))
jsonlite::write_json(answers, "tests/data/robust.json", digits = NA)

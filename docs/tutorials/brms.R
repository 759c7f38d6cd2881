library(brms)
library(automala)

sleep <- lme4::sleepstudy
slope_prior <- prior(normal(0, 20), class = b)
fit <- brm_automala(Reaction ~ Days + (Days | Subject), sleep, prior = slope_prior, seed = 5)
summary(fit)

# Refit without the observations that PSIS cannot handle.
loo(fit, reloo = TRUE)

# Do the subjects differ in their slopes?
simpler <- update(fit, Reaction ~ Days + (1 | Subject))
bayes_factor(fit, simpler)

library(brms)

# 1. Let brms write the program and its data.
formula <- Reaction ~ Days + (Days | Subject)
fit <- brm(formula, data = lme4::sleepstudy, backend = "cmdstanr", empty = TRUE)
folder <- tempfile()
dir.create(folder)
program <- file.path(folder, "model.stan")
data <- file.path(folder, "data.json")
writeLines(stancode(fit), program)
cmdstanr::write_stan_json(unclass(standata(fit)), data)

# 2. Sample it.
output <- file.path(folder, "draws")
status <- system2("automala", shQuote(c(program, "--data", data, "--output", output)))
stopifnot(status == 0)

# 3. Put the draws back into the brmsfit.
files <- list.files(output, "[.]csv$", full.names = TRUE)
fit$fit <- read_csv_as_stanfit(files)
fit <- rename_pars(fit)

summary(fit)
loo(fit)
dim(posterior_predict(fit))

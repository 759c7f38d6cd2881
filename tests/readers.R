# The brms tutorial, and our CSV in CmdStanR and CmdStan. `nox -s readers` runs this.
set.seed(1)
source("docs/tutorials/brms.R", print.eval = TRUE)

# In a balanced design, the fixed effects are near those of least squares.
exact <- coef(lm(Reaction ~ Days, sleep))
stopifnot(
  ndraws(fit) == 4000,
  abs(fixef(fit)[, "Estimate"] - exact) < 0.2 * fixef(fit)[, "Est.Error"],
  max(rhat(fit), na.rm = TRUE) < 1.02,
  cor(colMeans(posterior_predict(fit)), sleep$Reaction) > 0.85
)

folder <- tempfile()
dir.create(folder)
program <- file.path(folder, "model.stan")
writeLines(con = program, "
parameters { real mu; matrix[2, 3] beta; }
model { mu ~ normal(3, 1); to_vector(beta) ~ normal([1, 2, 3, 4, 5, 6]', 1); }
generated quantities { real alpha = mu + beta[1, 2]; }")
invisible(processx::run("automala", c(program, "--output", file.path(folder, "draws"))))
files <- list.files(file.path(folder, "draws"), "[.]csv$", full.names = TRUE)

read <- cmdstanr::as_cmdstan_fit(files)
alpha <- read$summary("alpha", "mean", "mcse_mean")
stopifnot(
  read$num_chains() == 4,
  abs(alpha$mean - 6) < 4 * alpha$mcse_mean,
  read$diagnostic_summary()$num_max_treedepth == 0,
  read$time()$chains$total > 0
)

table <- file.path(folder, "summary.csv")
stansummary <- file.path(cmdstanr::cmdstan_path(), "bin", "stansummary")
invisible(processx::run(stansummary, c("--sig_figs=6", "-c", table, files)))
means <- read.csv(table, comment.char = "#", row.names = 1)
stopifnot(abs(means["alpha", "Mean"] - alpha$mean) < 1e-3)

# CmdStan takes the parameters by their place, so this needs the order declared.
again <- cmdstanr::cmdstan_model(program)$generate_quantities(files, sig_figs = 17)
stopifnot(all.equal(c(again$draws("alpha")), c(read$draws("alpha"))))

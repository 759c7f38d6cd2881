# CmdStan's CSV in R's readers. `nox -s readers` runs this, after the brms tutorial.
source("docs/tutorials/brms.R", print.eval = TRUE)

# In a balanced design, the fixed effects are those of least squares.
exact <- coef(lm(Reaction ~ Days, lme4::sleepstudy))
stopifnot(
  inherits(fit, "brmsfit"),
  ndraws(fit) == 4000,
  abs(fixef(fit)[, "Estimate"] - exact) < 0.2 * fixef(fit)[, "Est.Error"],
  max(rhat(fit), na.rm = TRUE) < 1.02,
  cor(colMeans(posterior_predict(fit)), lme4::sleepstudy$Reaction) > 0.85
)

read <- cmdstanr::as_cmdstan_fit(files)
slope <- read$summary("b")$mean
stopifnot(
  read$num_chains() == 4,
  isTRUE(all.equal(slope, unname(fixef(fit)["Days", "Estimate"]))),
  read$diagnostic_summary()$num_max_treedepth == 0,
  read$time()$chains$total > 0
)

table <- file.path(folder, "summary.csv")
stansummary <- file.path(cmdstanr::cmdstan_path(), "bin", "stansummary")
status <- system2(stansummary, shQuote(c("--sig_figs=6", "-c", table, files)), stdout = FALSE)
means <- read.csv(table, comment.char = "#", row.names = 1)
stopifnot(status == 0, abs(means["b[1]", "Mean"] - slope) < 1e-3)

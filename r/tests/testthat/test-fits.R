skip_without_command()
path <- tempfile(fileext = ".rds")
fit <- brm_automala(known_noise, regression, prior = unit_prior, chains = 2, seed = 5, file = path)

test_that("the draws are right, and a saved fit is read back", {
  expect_s3_class(fit, "brmsfit")
  expect_equal(c(brms::nchains(fit), brms::ndraws(fit)), c(2, 2000))
  expect_means(fit, exact_mean(regression))
  expect_output(print(fit), "Data: regression.*autoHMC")
  with_command("absent", for (rule in c("never", "on_change")) {
    again <- brm_automala(known_noise, regression, prior = unit_prior, file = path, file_refit = rule)
    expect_identical(as.matrix(again), as.matrix(fit))
  })
})

test_that("a seed gives the same draws, from a command whose path a shell would mangle", {
  skip_on_os("windows")
  link <- file.path(tempdir(), "a 'b' $(c); \"d\" &")
  file.symlink(Sys.which("automala"), link)
  expect_identical(as.matrix(with_command(link, update(fit, seed = 5))), as.matrix(fit))
})

test_that("update takes new data, and keeps the settings", {
  other <- transform(regression, y = -y)[1:15, ]
  refit <- update(fit, newdata = other, seed = 1)
  expect_s3_class(refit, "automalafit")
  expect_equal(c(brms::nchains(refit), nobs(refit)), c(2, 15))
  expect_null(refit$file)
  expect_means(refit, exact_mean(other))
})

test_that("kfold and reloo give the exact predictive densities", {
  set.seed(1)
  folds <- rep(1:2, 10)
  found <- suppressMessages(brms::kfold(fit, folds = folds))
  expect_equal(attr(found, "model_name"), "fit")
  expect_lt(max(abs(found$pointwise[, "elpd_kfold"] - exact_held_out(regression, folds))), 0.15)

  loo <- brms::loo(fit)
  loo$diagnostics$pareto_k[3] <- 1
  loo$pointwise[3, "elpd_loo"] <- 99
  found <- suppressMessages(brms::reloo(fit, loo))
  expect_lt(abs(found$pointwise[3, "elpd_loo"] - exact_held_out(regression, 1:20)[3]), 0.1)
})

test_that("warnings are R's, in R's words, and kfold does not hide them", {
  said <- capture_warnings(suppressMessages(brms::kfold(fit, K = 5, Ksub = 1, iter = 40)))
  expect_match(said, "^In a refit.*Raise.*iter", all = FALSE)
  expect_no_match(said, "--")
})

test_that("a Bayes factor is the exact one", {
  smaller <- update(fit, . ~ . - x, evidence = TRUE, seed = 2)
  expect_message(found <- brms::bayes_factor(fit, smaller, log = TRUE), "Sampling again")
  exact <- exact_log_evidence(regression) - exact_log_evidence(regression, matrix(1, 20))
  bridge <- brms::bridge_sampler(smaller)
  expect_lt(abs(found$bf - exact), 0.05)
  expect_lt(bridgesampling::error_measures(bridge)$cv, 0.05)
  expect_output(print(bridge), "standard error")
})

test_that("a mixed model keeps brm's variables, and its flat prior is named", {
  expect_warning(
    mixed <- brm_automala(y ~ x + (x | g), regression, seed = 1, evidence = TRUE),
    "Bayes factor means nothing",
    class = "automala_warning"
  )
  expect_setequal(
    grep("^r_g\\[", brms::variables(mixed), value = TRUE, invert = TRUE),
    c(
      "b_Intercept", "b_x", "sd_g__Intercept", "sd_g__x", "cor_g__Intercept__x", "sigma",
      "Intercept", "lprior", "lp__"
    )
  )
})

test_that("what cannot work says so", {
  expect_error(brms::loo_moment_match(fit, brms::loo(fit)), "use reloo = TRUE")
  expect_error(brms::expose_functions(fit), "write the functions in R")
  wrong <- list(list(b = 1:3), list(b = 1:3))
  expect_error(update(fit, init = wrong), "^init .* gives b the shape")
})

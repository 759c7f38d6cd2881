flags <- function(...) flags_for(list(...), tempdir())

test_that("lengths mean what they mean in brm, and are not passed unless given", {
  expect_equal(flags(seed = 100000), c("--chains=4", "--seed=100000"))
  expect_equal(flags(iter = 600, chains = 2), c("--chains=2", "--draws=300"))
  expect_equal(
    flags(iter = 1000, warmup = 200, thin = 3)[-1],
    c("--draws=267", "--warmup=200", "--thin=3")
  )
  expect_equal(flags(cores = 1, tempered = TRUE)[-1], c("--tempered", "--sequential"))
  expect_error(flags(iter = 100, warmup = 100), "greater than warmup")
  expect_error(flags(chains = 1.5), "chains must be a whole number")
})

test_that("init takes the forms that brm takes", {
  expect_equal(flags(init = "random"), "--chains=4")
  expect_equal(flags(init = "0")[2], "--init=0")
  files <- starts(function(chain_id) list(b = chain_id / 3), 2, tempdir())
  expect_identical(source(files[2], local = TRUE)$value, 2 / 3)
  expect_error(flags(init = list(list(b = 1))), "a list for each chain")
})

test_that("arguments of NUTS give one notice, and unknown ones an error", {
  said <- capture_messages(
    brm_automala(y ~ x, regression, control = list(adapt_delta = 0.99), backend = "rstan", empty = TRUE)
  )
  expect_length(said, 1)
  expect_match(said, "control, backend")
  expect_error(brm_automala(y ~ x, regression, chain = 2), "no argument chain")
  expect_error(brm_automala(y ~ x, regression, algorithm = "meanfield"), "use brm")
  expect_error(brm_automala(y ~ x, regression, file = "absent/fit"), "does not exist")
})

test_that("a missing command gives the line that installs it", {
  for (command in c("no-such-command", "/no/such/command")) {
    expect_error(with_command(command, brm_automala(y ~ x, regression)), "pip install")
  }
})

test_that("the loss of a private function of brms is a warning", {
  fit <- brm_automala(y ~ x + (1 | g), regression, empty = TRUE)
  expect_true("z_1" %in% internal_variables(fit))
  expect_warning(internal_variables(fit, "gone"), "all are kept")
})

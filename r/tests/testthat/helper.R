# A regression with a known noise scale and normal priors, so that all is in closed form.
regression <- local({
  set.seed(1)
  x <- rnorm(20)
  data.frame(x = x, y = 1 + 0.5 * x + rnorm(20), one = 1, g = letters[1:5])
})
known_noise <- y | se(one) ~ 0 + Intercept + x
unit_prior <- brms::set_prior("normal(0, 1)")

exact_mean <- function(data, design = cbind(1, data$x)) {
  drop(solve(crossprod(design) + diag(ncol(design)), crossprod(design, data$y)))
}

exact_log_evidence <- function(data, design = cbind(1, data$x)) {
  covariance <- tcrossprod(design) + diag(nrow(design))
  squares <- drop(data$y %*% solve(covariance, data$y))
  -(squares + c(determinant(2 * pi * covariance)$modulus)) / 2
}

# The log density of each observation, given all those outside its fold.
exact_held_out <- function(data, folds) {
  vapply(seq_along(folds), function(i) {
    rest <- folds != folds[i]
    exact_log_evidence(data[rest | seq_along(folds) == i, ]) - exact_log_evidence(data[rest, ])
  }, 0)
}

expect_means <- function(fit, exact) {
  draws <- brms::as_draws_array(fit, "^b_", regex = TRUE)
  errors <- apply(draws, 3, sd) / sqrt(brms::ndraws(fit) / 10)
  expect_lt(max(abs(apply(draws, 3, mean) - exact) / errors), 4)
}

skip_without_command <- function() skip_if_not(nzchar(Sys.which("automala")))

with_command <- function(command, code) {
  earlier <- options(automala.command = command)
  on.exit(options(earlier))
  code
}

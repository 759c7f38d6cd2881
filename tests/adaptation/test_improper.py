"""Rays that tell an improper posterior from one that is only wide."""

import numpy as np
import pytest
from scipy.special import gammaln, log_expit

from blackjax_automala.adaptation._improper import (
    unbounded_coordinates,
    unbounded_in_warmup,
)
from blackjax_automala.mcmc._step import Record, Statistics

from ..helpers import numpy_probes

RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(2, 16, 4))


def separated(prior_sd):
    def logdensity(x):
        fit = log_expit(x[..., 1] + x[..., 0]) + log_expit(x[..., 1] - x[..., 0])
        return fit - x[..., 0] ** 2 / 2 - (x[..., 1] / prior_sd) ** 2 / 2

    return logdensity, NOISE[..., :2] * [1, 5] + [0, 50]


def funnel(log_prior):
    """The log scale, a mean, and two effects that have closed in on it."""

    def logdensity(x):
        z = (x[..., 2:] - x[..., 1:2]) * np.exp(-x[..., :1])
        return log_prior(x[..., 0]) - np.sum(z**2 / 2 + x[..., :1], -1) - x[..., 1] ** 2

    t, mean = NOISE[..., :1] / 2 - 12, NOISE[..., 1:2] / 100 + 0.5
    return logdensity, np.concatenate([t, mean, mean + np.exp(t) * NOISE[..., 2:]], 2)


def degrees_of_freedom(x):
    """A flat prior, and a term that tends to zero until its two parts cancel."""
    half = np.exp(x[..., 0]) / 2
    return x[..., 0] + 30 * (gammaln(half + 0.5) - gammaln(half) - np.log(half) / 2)


def peak(x):
    return x[..., 0] - 5 * np.log1p((np.exp(x[..., 0]) / 1e11 - 1e3) ** 2)


def one(logdensity, centre):
    return lambda x: logdensity(x[..., 0]), centre + NOISE[..., :1]


def overflowing(prior_sd):
    return lambda t: 0 * np.exp(t) - (t / prior_sd) ** 2 / 2


CASES = {
    "separated": (*separated(np.inf), [1]),
    "separated under a wide prior": (*separated(1e9), []),
    "wide prior, up to where exp overflows": (*one(overflowing(1000), 100), []),
    "wide prior, whose peak is beyond": (
        *one(lambda t: overflowing(1e3)(t) + t / 1e3, 100),
        [],
    ),
    "flat prior, up to there": (*one(overflowing(np.inf), 100), [0]),
    "unused": (*one(np.zeros_like, 100), [0]),
    "flat prior on a scale": (*one(lambda t: np.log(np.exp(t)), 600), [0]),
    "Cauchy, far out": (*one(lambda x: -np.log1p(x**2), 1e4), []),
    "still climbing": (*one(lambda x: -((x - 1e6) ** 2), 100), []),
    "scale of 1e14": (*one(lambda t: t - np.exp(2 * t) / 1e28, 25), []),
    "box": (*one(lambda x: np.where(np.abs(x) < 1000, 0, -np.inf), 100), []),
    "cancelling terms": (degrees_of_freedom, 34 + NOISE[..., :1] / 10, [0]),
    "narrow peak at 1e14": (peak, np.log(1e14) + NOISE[..., :1] / 1e3, []),
    "prior of 1 / scale": (*funnel(np.zeros_like), [0]),
    "proper funnel": (*funnel(lambda t: t / 10 - np.exp(t)), []),
}


@pytest.mark.parametrize("case", CASES)
def test_only_improper_posteriors_are_found(case):
    logdensity, x, expected = CASES[case]
    is_constrained = case in ("cancelling terms", "narrow peak at 1e14")
    probes = numpy_probes(logdensity, x.shape[2], is_constrained)
    assert unbounded_coordinates(x, probes(x)[1], probes).tolist() == expected
    assert probes.spent < 250


@pytest.mark.parametrize(("prior_sd", "expected"), [(np.inf, [0, 1]), (1e5, [])])
def test_a_ridge_along_which_only_a_sum_counts(prior_sd, expected):
    def evaluate(x):
        total = x.sum(axis=1, keepdims=True)
        values = -(total[:, 0] ** 2) / 2 - np.sum((x / prior_sd) ** 2, axis=1) / 2
        return values, -total - x / prior_sd**2

    probes = numpy_probes(None, 2)
    probes._evaluate = evaluate
    x = 100 * NOISE[..., :1] * [1, -1] + NOISE[..., 1:3]
    assert unbounded_coordinates(x, probes(x)[1], probes).tolist() == expected


def test_draws_near_the_origin_cost_no_probes():
    probes = numpy_probes(np.zeros_like, 4)
    assert not unbounded_coordinates(NOISE, 0 * NOISE, probes).size and not probes.spent


@pytest.mark.parametrize(("depth", "expected"), [(0.1, [0]), (100, [])])
def test_warmup_spares_a_chain_on_a_plateau_far_below_another(depth, expected):
    def logdensity(x):
        return np.maximum(-(x[..., 0] ** 2) / 2, -depth)

    probes = numpy_probes(logdensity, 1)
    x = NOISE[..., :1] / 10 + np.array([0, 100])[:, None, None]
    values, gradients = probes(x)
    table = np.repeat(values[..., None], len(Statistics._fields), axis=2)
    assert unbounded_in_warmup(Record(x, gradients, table), probes).tolist() == expected

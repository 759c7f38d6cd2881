"""Closed forms for the tests of discrete variables."""

import numpy as np
from scipy import special, stats

COUNTS = np.array([5, 3, 6, 4, -1, 2, 1, 0, 2, 1])  # the fifth is missing


def frozen(model):
    """The model as a run sees it."""
    return model._adapter.for_run(model, None)


def change_point_posterior():
    """Two Gamma(2, 1) rates, and a uniform change before one of the counts 1 to 9.

    Gives the chance of each change, and the means of the first rate and the missing count.
    """
    changes, is_seen = np.arange(1, len(COUNTS)), COUNTS >= 0
    is_early = np.arange(len(COUNTS)) < changes[:, None]
    sides = np.array([is_early, ~is_early]) & is_seen
    shapes, rates = 2 + sides @ COUNTS, 1 + sides.sum(axis=2)
    chances = special.softmax((special.gammaln(shapes) - shapes * np.log(rates)).sum(0))
    early, late = shapes / rates
    missing = np.where(is_early[:, ~is_seen][:, 0], early, late)
    return chances, chances @ early, chances @ missing


def fits(rows, states, chances):
    """A chi-squared test of independent draws, with the rare states pooled."""
    counts = (rows[:, None] == states).all(axis=2).sum(axis=0)
    expected = len(rows) * chances
    if counts.sum() != len(rows) or counts[expected == 0].any():
        return False
    is_rare = expected < 5
    counts, expected = (
        np.append(x[~is_rare], x[is_rare].sum()) for x in (counts, expected)
    )
    return stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-5

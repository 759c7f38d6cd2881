"""autoHMC's opening, in which each chain finds its own way to the typical set."""

from typing import NamedTuple

import numpy as np

from ..mcmc._position import usable_gradient
from ..mcmc._step import Record
from ._metric import fisher_scale
from ._warmup import informs_step_size


class Assessment(NamedTuple):
    """What one block says of each chain."""

    scale: np.ndarray
    step_size: np.ndarray
    is_level: np.ndarray  # its log density varied no more than in the typical set
    has_arrived: np.ndarray
    is_climbing_fast: np.ndarray  # so that its metric may mislead


def assess(record: Record, scale: np.ndarray, step_size: np.ndarray) -> Assessment:
    """Refit each chain's scales and step.

    In the typical set, the log density varies by about the root of the dimension, and the
    squared force is about the dimension.
    """
    statistics, (_, length, size) = record.statistics, record.positions.shape
    recent = slice(length // 2 if length > 8 else 0, None)
    x, g = (
        np.asarray(rows[:, recent], np.float64)
        for rows in (record.positions, usable_gradient(record.gradients))
    )
    x, slope = x - x[:, :1], g.mean(axis=1)
    fitted = fisher_scale(x - x.mean(axis=1)[:, None], g - slope[:, None], slope, scale)
    limits = np.finfo(scale.dtype)
    fitted = np.where(
        (fitted**2 > limits.tiny) & (fitted**2 < limits.max), fitted, scale
    )

    is_found = informs_step_size(record, True) & (statistics.used_identity == 0)
    weights = is_found * np.arange(1.0, length + 1)
    logs = np.where(is_found, np.log(statistics.step_size), 0)
    selected = np.exp(np.sum(weights * logs, axis=1) / weights.sum(axis=1))
    # The step was set by the coordinate whose scale was most too large.
    carried = selected * np.max(scale / fitted, axis=1)
    carried = np.minimum(carried, np.maximum(selected, 1))
    is_usable = np.isfinite(carried) & (carried > limits.tiny)

    logdensities = statistics.logdensity[:, recent]
    climb = logdensities[:, -1] - logdensities[:, 0]
    is_pulled = ~(np.sum((fitted * slope) ** 2, axis=1) <= 2 * size + 20)
    is_level = np.abs(climb) <= 3 * size**0.5 + 5
    return Assessment(
        scale=fitted,
        step_size=np.where(is_usable, carried, step_size),
        is_level=is_level,
        has_arrived=is_level & ~is_pulled & (length >= 8),
        is_climbing_fast=climb > 10 * size + 100,
    )

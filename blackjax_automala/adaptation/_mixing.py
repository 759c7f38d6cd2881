"""What the transitions themselves say: how large a step fits, and how well chains mix."""

import numpy as np

from ._history import Draws
from ._step import Record
from ._warmup import informs_step_size

USUAL_ENERGY_RANGE = 0.5


def step_size_error(
    record: Record, step_size: float, energy_range: float = USUAL_ENERGY_RANGE
) -> float:
    """The log of the factor by which the base step should change."""
    statistics = record.statistics
    # The energy error grows as the square of the step.
    correction = np.clip(np.log(energy_range / statistics.energy_range) / 2, -1, 1)
    errors = np.log(statistics.step_size / step_size) + correction
    errors = errors[informs_step_size(record, False) & np.isfinite(errors)]
    if not errors.size:
        return 0.0
    if abs(median := float(np.median(errors))) > 1:
        return median
    # A base step that is too large costs only abandoned trials, so a stay in a narrow
    # region may pull it down less than a wide region pulls it up.
    return float(np.clip(errors, -0.7, 1).mean())


def slowest(draws: Draws) -> tuple[float, float]:
    """The largest correlation of one transition with the next, and its margin of error.

    Bounded values keep far draws from ruling.
    """
    follows = draws.chains[1:] == draws.chains[:-1]
    if follows.sum() < 8:
        return 1.0, 1.0
    x = draws.positions - np.median(draws.positions[::2], axis=0)
    x = np.tanh(x / (2 * np.abs(x).mean(axis=0)))
    jumps = np.mean(np.diff(x, axis=0)[follows] ** 2, axis=0)
    correlation = np.max(np.nan_to_num(1 - jumps / (2 * x.var(axis=0)), nan=1))
    correlation = float(np.clip(correlation, 0, 1))
    margin = np.sqrt((1 - correlation**2) * 2 * np.log(2 * x.shape[1]) / follows.sum())
    root = 1 / np.diff(draws.steps)[follows].mean()
    least = max(correlation - margin, 0) ** root
    return least, correlation**root - least

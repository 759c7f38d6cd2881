"""Learn the step size from which autoHMC's searches start."""

import numpy as np

from ..mcmc._step import Record
from ._warmup import informs_step_size

USUAL_ENERGY_RANGE = 0.5
# Where a few steps suffice, a rejection costs more than one step more does. So the aim
# falls with the number of steps, down to the least.
_RANGE_PER_STEP, _LEAST_RANGE = 0.07, 0.09
# Halving leaves less than this only beside a jump, however many halvings it took.
_NO_RANGE = 1e-6
# The step settles over this many transitions after the kernel has changed.
_SETTLING_TIME = 128
_LARGEST_PULL_DOWN = 0.7  # of one transition, on the log of the step
_HALF_GAIN = (
    8  # a block of this many transitions moves the step half as far as a long one
)


def step_size_error(
    record: Record, step_size: float, energy_range: float = USUAL_ENERGY_RANGE
) -> float:
    """The log of the factor by which the base step should change."""
    statistics = record.statistics
    # The energy error grows as the square of the step. A step that was halved only to stay
    # within the support has no error to speak of, and is no reason to lower the base.
    chosen = np.log(statistics.step_size / step_size)
    correction = np.log(energy_range / statistics.energy_range) / 2
    errors = chosen + np.clip(correction, -1, np.maximum(1, -chosen))
    errors[(statistics.energy_range < _NO_RANGE) & (errors < 0)] = 0
    errors = errors[informs_step_size(record, False) & np.isfinite(errors)]
    if not errors.size:
        return 0.0
    if abs(median := float(np.median(errors))) > 1:
        return median
    # A base step that is too large costs only abandoned trials, so a stay in a narrow
    # region may pull it down less than a wide region pulls it up.
    return float(np.clip(errors, -_LARGEST_PULL_DOWN, 1).mean())


def learn_step_size(
    record: Record, step_size: float, age: int, normal_duration: float | None
) -> float:
    """`age` counts the steps since the kernel last changed much.

    `normal_duration` is that of a trajectory, if the target is nearly normal.
    """
    aim = USUAL_ENERGY_RANGE
    if normal_duration is not None:
        aim = np.clip(_RANGE_PER_STEP * normal_duration / step_size, _LEAST_RANGE, aim)
    error = step_size_error(record, float(step_size), aim)
    count = record.table[..., 0].size
    gain = count / (count + _HALF_GAIN) / (1 + age / _SETTLING_TIME)
    return step_size * np.exp(error if abs(error) > 1 else gain * error)

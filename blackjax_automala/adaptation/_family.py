"""Children and their candidate parents, as the fits of their springs take them."""

from typing import NamedTuple

import numpy as np


class Family(NamedTuple):
    """Standardised rows of some children and their parents. The first axis is the child."""

    values: np.ndarray
    gradients: np.ndarray
    offsets: np.ndarray  # axes (child, parent, row), zero in unused slots
    slopes: np.ndarray  # of the log precision on the two scale parents, to first order
    usual_slopes: np.ndarray  # those of parents that are the log of a deviation
    bends: np.ndarray
    parents: np.ndarray  # -1 in unused slots
    # For each parent and then the child: its unit in the child's, and the user's zero.
    units: np.ndarray
    zeros: np.ndarray

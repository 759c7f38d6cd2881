"""Every check and experiment, in the order of the report."""

from . import (
    everyday,
    exactness,
    hard_targets,
    horseshoe,
    laws,
    moments,
    step_size,
    sweeps,
)
from ._base import FAILED, PROFILES, SKIPPED, Experiment, Findings, Profile, Verdict

__all__ = [
    "EXPERIMENTS",
    "FAILED",
    "PROFILES",
    "SKIPPED",
    "Experiment",
    "Findings",
    "Profile",
    "Verdict",
]

_MODULES = (
    exactness,
    moments,
    laws,
    hard_targets,
    everyday,
    horseshoe,
    sweeps,
    step_size,
)
EXPERIMENTS: dict[str, Experiment] = {
    experiment.name: experiment
    for module in _MODULES
    for experiment in module.EXPERIMENTS
}

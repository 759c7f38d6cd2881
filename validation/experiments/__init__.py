"""Every check and experiment, in the order of the report."""

from . import (
    as_written,
    calibration,
    exactness,
    hard_targets,
    horseshoe,
    laws,
    lengths,
    moments,
    plain_evidence,
    real_models,
    step_size,
    sweeps,
    tempering,
)
from ._base import FAILED, PROFILES, SKIPPED, Experiment, Findings, Profile, Verdict

__all__ = [
    "EXPERIMENTS",
    "FAILED",
    "PROFILES",
    "QUICK",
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
    calibration,
    tempering,
    plain_evidence,
    real_models,
    as_written,
    hard_targets,
    horseshoe,
    sweeps,
    lengths,
    step_size,
)
EXPERIMENTS: dict[str, Experiment] = {
    experiment.name: experiment
    for module in _MODULES
    for experiment in module.EXPERIMENTS
}
# What the quick profile runs unless others are named: all that its short runs can decide.
QUICK = (
    "checks",
    "evidence",
    "wide_handful",
    "corpus",
    "as_written",
    "fixed_point",
    "path",
)

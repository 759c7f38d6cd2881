"""Fit a monotone map to each coordinate that is skewed or has heavy tails."""

import numpy as np

from ..mcmc._reparameterization import Tails, pull_tails
from ._hierarchy import standardise
from ._least_squares import minimise

_LEAST_MISFIT = 1.02
_MAX_LOG_POWER, _MAX_SKEW = np.log(16), 2.0
_NUDGE = 1e-5


def find_tails(
    x: np.ndarray, gradients: np.ndarray, is_held_out: np.ndarray, misfit: np.ndarray
) -> Tails | None:
    """Keep a coordinate's map if it brings held-out rows closer to a standard normal."""
    chosen = np.flatnonzero(misfit > _LEAST_MISFIT)
    if not chosen.size:
        return None
    centre, unit = standardise(x[:, chosen])
    z, g = ((x[:, chosen] - centre) / unit).T, (gradients[:, chosen] * unit).T
    train = z[:, ~is_held_out], g[:, ~is_held_out]

    def residuals(parameters: np.ndarray, some: np.ndarray) -> tuple:
        rows = train[0][some], train[1][some]
        errors = _errors(parameters, *rows)
        nudged = parameters + _NUDGE * np.eye(4)[:, None]
        return errors, lambda: (_errors(nudged, *rows) - errors).swapaxes(0, 1) / _NUDGE

    start = np.zeros((len(chosen), 4))
    start[:, 2] = 0.2
    found = minimise(residuals, start, 8, _move)
    z, g = z[:, is_held_out], g[:, is_held_out]
    scale = np.sqrt(train[0].std(axis=1) / train[1].std(axis=1))[:, None]
    plain = np.var(z / scale + g * scale, axis=1)
    is_kept = np.mean(_errors(found, z, g) ** 2, axis=1) < 0.7 * plain
    if not is_kept.any():
        return None
    tails = _as_tails(found)
    tails = tails._replace(centre=centre + unit * tails.centre, unit=unit * tails.unit)
    whole = np.zeros((len(tails), x.shape[1]))
    whole[:, chosen[is_kept]] = np.array(tails)[:, is_kept]
    return Tails(*whole)


def _as_tails(parameters: np.ndarray) -> Tails:
    centre, log_unit, log_power, skew = np.moveaxis(parameters, -1, 0)
    return Tails(centre, np.exp(log_unit), np.exp(log_power), skew)


def _errors(parameters: np.ndarray, z: np.ndarray, g: np.ndarray) -> np.ndarray:
    u, gradient = pull_tails(_as_tails(parameters[..., None, :]), z, g)
    return u + gradient


def _move(now: np.ndarray, step: np.ndarray) -> np.ndarray:
    """A power below 1 would lighten the tails, and could lose one that was not yet seen."""
    step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True))
    low, high = (
        [-np.inf, -np.inf, 0, -_MAX_SKEW],
        [np.inf, np.inf, _MAX_LOG_POWER, _MAX_SKEW],
    )
    return np.clip(now + step, low, high)

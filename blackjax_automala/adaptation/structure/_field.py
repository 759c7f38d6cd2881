"""Fit the map of a field: first at its mode, and later to the chains' draws.

One normal term stands in for the likelihood at all values of the parents. With the field
held still, the precision is then exactly linear in a few features of the parents. So as
many Hessians as there are features give it everywhere.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...engine.maps._rows import forward
from ...transforms._bijector import Change
from ...transforms._field import Field, Pattern, field_in
from ...transforms._mixture import Mixture, fit_mixture
from .._history import Draws
from .._probes import Probes
from . import _design
from ._graph import Graph, conditional_scale, to_basis
from ._laplace import Laplace
from ._rescaling import Rescaling
from ._sparse_hessian import Differences, Precision

_MAX_NEWTON_STEPS, _MAX_RELOCATIONS = 20, 4
_SHORTENINGS = 0.25 ** np.arange(6)
_NEGLIGIBLE_GAIN = 0.5  # in the log density, by a Newton step
# A difference spans this share of a conditional deviation, and of a coordinate's own value.
_STEP, _LEAST_STEP = 0.1, 1e-4
# The two points lie this share of a draw apart. Where a scale multiplies them, they must
# be so close that the likelihood is quadratic between them.
_SPAN, _RESCALED_SPAN = 0.1, 1e-4
_NUM_READINGS, _MAX_FEATURES = 48, 20
_READING_SPREADS = 0.25, 1.0  # the least and the most, of each parent
_LEAST_FEATURE = 1e-5  # of its effect on the gradient, in conditional deviations
_NUM_HESSIANS = 32  # over which a likelihood that is not quadratic is averaged


class FoundField(NamedTuple):
    change: Change
    proposal: Mixture  # for the parents


def find_field(
    probes: Probes,
    graph: Graph,
    pattern: Pattern,
    parents: np.ndarray,
    rng: np.random.Generator,
) -> FoundField | None:
    """The chains may be far from the parents' posterior, so Laplace's marginal leads."""
    differences, rows = Differences(graph.probes, pattern), graph.draws.positions
    t, scale = rows[:, parents], graph.scale[pattern.members]
    x = rows[np.argmin(np.abs((t - np.median(t, axis=0)) / t.std(axis=0)).sum(axis=1))]
    for _ in range(_MAX_RELOCATIONS):
        x, scale = _climb(differences, parents, x, scale)
        rescaling = Rescaling(graph.probes, x, parents)
        field = _fit(
            differences, parents, rescaling, x[None], scale, t.std(axis=0), rng
        )
        if not _is_nearly_normal(graph.probes, field, rng):
            return None
        points, log_proposal, _ = _design.cover(
            partial(_marginal, graph.probes, field),
            probes,
            parents,
            rows,
            rng,
        )
        if not np.isfinite(points.log_marginal).any():
            return None
        rows = _design.resampled(points, log_proposal, len(parents), rng)
        t, before = rows[:, parents], x[parents]
        x = points.modes[:, np.argmax(points.log_marginal)]
        if np.all(np.abs(x[parents] - before) < 2 * t.std(axis=0)):
            break
    return FoundField(_in_model(field, graph.basis), fit_mixture(t, rng, 1.0))


def refit_field(
    change: Change, probes: Probes, draws: Draws, rng: np.random.Generator
) -> Change:
    """`change` is a field and any basis, and `draws` are in the model's coordinates."""
    field, basis = field_in(change), change[1:]
    assert field is not None
    probes, draws = to_basis(basis, probes, draws)
    parents, rows = field.parents, draws.at_most(_NUM_HESSIANS).positions
    t, typical = draws.positions[:, parents], np.median(draws.positions, axis=0)
    rescaling = Rescaling(probes, typical, parents)
    rows = rows * rescaling.at(rows[:, parents])
    rows[:, parents] = typical[parents]
    differences = Differences(probes, field.pattern)
    scale = conditional_scale(draws)[field.pattern.members]
    return _in_model(
        _fit(differences, parents, rescaling, rows, scale, t.std(axis=0), rng), basis
    )


def _in_model(field: Field, basis: tuple) -> Change:
    """A field reads the model itself, and not the model in the basis."""
    points, projections = (
        forward(basis, rows)[0] for rows in (field.points, field.projections)
    )
    return field._replace(points=points, projections=projections), *basis


def _marginal(probes: Probes, field: Field, rows: np.ndarray) -> Laplace:
    u = np.zeros_like(rows)
    u[:, field.parents] = rows[:, field.parents]
    x, log_jacobian, _ = forward((field,), u, probes)
    heights = np.nan_to_num(probes(x)[0] + log_jacobian, nan=-np.inf, neginf=-np.inf)
    return Laplace(
        np.where(np.isfinite(x), x, rows).T, [], np.zeros((0, len(x))), heights
    )


def _is_nearly_normal(probes: Probes, field: Field, rng: np.random.Generator) -> bool:
    """Whether half a draw and its gradient mostly cancel, at the typical parents."""
    u = rng.standard_normal(len(field.origin)) / 2
    u[field.parents] = field.origin[field.parents]
    x, _, pullback = forward((field,), u, probes)
    value, gradient = probes(x)
    errors = (u + pullback(gradient))[field.pattern.members]
    return bool(np.isfinite(value) and np.mean(errors**2) < 1)


def _steps(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.maximum(_STEP * scale, _LEAST_STEP * np.abs(x))


def _values(precision: Precision, pull: np.ndarray) -> np.ndarray:
    return np.concatenate([precision.entries, precision.dense.ravel(), pull])


def _climb(
    differences: Differences, parents: np.ndarray, x: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mode at the parents of `x`, and the conditional deviations there."""
    probes, pattern = differences.probes, differences.pattern
    (value, gradient), members = probes(x), pattern.members
    for _ in range(_MAX_NEWTON_STEPS):
        precision = differences.precision(x, _steps(x[members], scale))
        curvature = differences.diagonal(precision)
        scale = np.where(curvature > 0, np.abs(curvature) ** -0.5, scale)
        law = Field.constant(pattern, parents, x, _values(precision, gradient[members]))
        u = x.copy()
        u[members] = 0
        tried = x + np.outer(_SHORTENINGS, forward((law,), u)[0] - x)
        values, gradients = probes(tried)
        if (gain := values.max() - value) > 0:
            x, value, gradient = (
                rows[np.argmax(values)] for rows in (tried, values, gradients)
            )
        if not gain > _NEGLIGIBLE_GAIN:
            break
    return x, scale


def _fit(
    differences: Differences,
    parents: np.ndarray,
    rescaling: Rescaling,
    samples: np.ndarray,
    scale: np.ndarray,
    spreads: np.ndarray,
    rng: np.random.Generator,
) -> Field:
    """The normal term is an average over `samples`, which share their parents."""
    probes, pattern = differences.probes, differences.pattern
    members, centre = pattern.members, samples.mean(axis=0)
    steps, gradient = _steps(centre[members], scale), probes(centre)[1][members]
    central = differences.precision(centre, steps)
    extra, extra_pull = _averaging(differences, samples, steps, central, gradient)

    u = rng.standard_normal(len(centre))
    u[parents] = centre[parents]
    law = Field.constant(pattern, parents, centre, _values(central, 0 * gradient))
    direction = forward((law,), u)[0] - centre
    origin = np.where(rescaling.is_rescaled, 0, centre)
    span = _RESCALED_SPAN if rescaling.is_rescaled.any() else _SPAN
    points = origin + np.outer([span, -span], direction)
    t = rng.standard_normal((_NUM_READINGS, len(parents))) * np.clip(
        spreads, *_READING_SPREADS
    )
    t = centre[parents] + np.vstack([0 * spreads, t])
    units = np.zeros(len(centre))
    units[members] = scale
    t, features, projections, offsets = _features(
        probes, points, parents, t, units, span
    )

    chosen = scipy.linalg.qr(features.T, mode="r", pivoting=True)[1][: len(offsets)]
    values = []
    for own, scales in zip(t[chosen], rescaling.at(t[chosen]), strict=True):
        x = centre / scales
        x[parents], scales = own, scales[members]
        there = differences.precision(x, steps / np.abs(scales))
        there = Precision(*map(np.add, there, differences.rescaled(extra, scales)))
        pull = probes(x)[1][members] + scales * extra_pull
        values.append(
            _values(there, pull + differences.multiply(there, (x - origin)[members]))
        )
    coefficients = np.linalg.inv(features[chosen]) @ values
    if not np.isfinite(coefficients).all():
        raise np.linalg.LinAlgError("The field has no finite precision.")
    return Field(
        pattern,
        parents,
        origin,
        points,
        projections,
        offsets,
        features[0],
        coefficients,
    )


def _averaging(
    differences: Differences,
    samples: np.ndarray,
    steps: np.ndarray,
    central: Precision,
    gradient: np.ndarray,
) -> tuple[Precision, np.ndarray]:
    """By how much the mean precision and the mean gradient exceed those at the centre."""
    members = differences.pattern.members
    changes = differences.probes(samples)[1][:, members] - gradient
    offset = (samples[0] - samples.mean(axis=0))[members]
    error = (changes[0] + differences.multiply(central, offset)) * steps
    if not error @ error > _STEP**4:  # the likelihood is quadratic
        return Precision(*map(np.zeros_like, central)), 0 * gradient
    each = zip(*(differences.precision(x, steps) for x in samples), strict=True)
    extra = (
        np.mean(rows, axis=0) - own for rows, own in zip(each, central, strict=True)
    )
    return Precision(*extra), changes.mean(axis=0)


def _features(
    probes: Probes,
    points: np.ndarray,
    parents: np.ndarray,
    t: np.ndarray,
    units: np.ndarray,
    span: float,
) -> tuple[np.ndarray, ...]:
    """The constant, and the principal components of the readings over the rows of `t`.

    Give the rows that have readings, their features, and the projections and offsets.
    """
    rows = np.tile(points, (len(t), 1, 1))
    rows[..., parents] = t[:, None]
    values, gradients = probes(rows)
    is_read = np.isfinite(values.sum(axis=1) + gradients.sum(axis=(1, 2)))
    if not is_read[0]:
        raise np.linalg.LinAlgError("The model has no gradient at the field's points.")
    # The mean of the two gradients shows `h`, and their difference shows `H`.
    mixing = np.array([[1, 1], [1 / span, -1 / span]]) / 2
    readings = (mixing @ gradients[is_read] * units).reshape(is_read.sum(), -1)
    changes = (readings - readings[0]) / len(readings) ** 0.5
    axes, sizes, _ = np.linalg.svd(changes.T, full_matrices=False)
    count = min(np.sum(sizes > _LEAST_FEATURE), _MAX_FEATURES - 1)
    axes = np.vstack([np.zeros(len(axes)), (axes[:, :count] / sizes[:count]).T])
    projections = (mixing.T @ axes.reshape(len(axes), 2, -1) * units).swapaxes(0, 1)
    constant = np.eye(len(axes))[0]
    features = constant + (readings - readings[0]) @ axes.T
    return t[is_read], features, projections, constant - axes @ readings[0]

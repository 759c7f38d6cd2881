"""The latest positions and gradients of each chain, and the faults that only they show."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._arrays import PyTree
from .._finding import Finding, Kind
from ..adaptation._probes import Probes
from ..engine.maps._rows import from_model, inverse
from ..mcmc._position import gradient_warning
from ..transforms._bijector import Change
from ..transforms._field import field_in
from ._names import Naming, as_elements, listed, named_leaves

_MAX_VALUES, _MAX_ROWS, _LENGTHS = 2**18, 2**14, (16, 2000)
# A parameter needs this many representable values to a deviation.
_LEAST_RESOLUTION = 2.0
_NUM_ROUNDINGS, _MAX_PROBED = 16, 8
# Beyond this many median deviations, -(x - median) * gradient is the tail index plus one:
# 2 for a Cauchy law, about 3.6 for Student's with 3 degrees of freedom.
_FAR, _LEAST_PULL, _LEAST_FAR_DRAWS = 6.0, 3.0, 20
# Far draws that lie in a mode of their own are pulled both ways, and hard.
_SPREAD_IN_A_MODE = 4.0
# So many draws are screened first. Tails that count as heavy make 4% of them far, or more.
_LEAST_ROWS_FOR_TAILS, _FAR_SHARE = 256, 0.01


class RecentDraws(NamedTuple):
    """Rings with the axes (chain, slot, coordinate). An empty slot holds NaN."""

    positions: np.ndarray
    gradients: np.ndarray
    lacks_gradient: np.ndarray

    @classmethod
    def empty(cls, starts: np.ndarray, lacks_gradient: np.ndarray) -> "RecentDraws":
        fitting = min(_MAX_VALUES // starts.size, _MAX_ROWS // len(starts))
        length = np.clip(fitting, *_LENGTHS)
        rows = np.full((len(starts), length, starts.shape[1]), np.nan, starts.dtype)
        return cls(rows, rows.copy(), lacks_gradient)

    def observe(
        self, chain: int, first: int, positions: np.ndarray, gradients: np.ndarray
    ) -> None:
        length = self.positions.shape[1]
        count = min(length, len(positions))
        slot = (first + len(positions) - count) % length
        room = min(count, length - slot)
        for ring, rows in zip(self[:2], (positions, gradients), strict=True):
            ring[chain, slot : slot + room] = rows[-count:][:room]
            ring[chain, : count - room] = rows[-count:][room:]
        # One product is the fastest way to learn that every entry is finite.
        if not np.isfinite(np.vdot(gradients, gradients)):
            self.lacks_gradient[~np.isfinite(gradients).all(axis=0)] = True

    def last(self, count: int, num_taken: int) -> tuple[np.ndarray, np.ndarray]:
        """Positions and gradients in order, after `num_taken` transitions in all."""
        length = self.positions.shape[1]
        slots = np.arange(max(0, num_taken - min(count, length)), num_taken) % length
        slots = slots[~np.isnan(self.positions[:, slots, 0]).any(axis=0)]
        return self.positions[:, slots], np.nan_to_num(
            self.gradients[:, slots], posinf=0, neginf=0
        )

    def filled(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions and gradients in float64, in the order of the slots."""
        is_filled = ~np.isnan(self.positions[:, :, 0]).any(axis=0)
        slots = slice(None) if is_filled.all() else is_filled
        return (
            np.asarray(self.positions[:, slots], np.float64),
            np.asarray(self.gradients[:, slots], np.float64),
        )

    def problems(
        self,
        naming: Naming,
        change: Change,
        lacked: np.ndarray,
        draws: PyTree,
        probes: Probes,
    ) -> Iterator[Finding]:
        """`lacked` marks the gradients that were not finite during warm-up."""
        if (lacking := np.flatnonzero(self.lacks_gradient | lacked)).size:
            names = listed(naming.coordinates(lacking[:4]))
            yield Finding(Kind.GRADIENT, gradient_warning(names))
        x, gradients = self.filled()
        if x.shape[1] < _LENGTHS[0]:
            return
        with np.errstate(all="ignore"):
            yield from _coarse(x, naming, draws, probes)
            if x[..., 0].size >= _LEAST_ROWS_FOR_TAILS:
                yield from _heavy_tails(x, gradients, change, naming)


def _coarse(
    x: np.ndarray, naming: Naming, draws: PyTree, probes: Probes
) -> Iterator[Finding]:
    leaves = naming.layout.leaves
    steps = np.repeat([_epsilon(x.dtype) for x in leaves], [x.size for x in leaves])
    is_coarse = _is_coarse(x, steps)
    found = np.flatnonzero(is_coarse)[:_MAX_PROBED]
    names = naming.coordinates(
        [i for i in found if _is_steep(x[0, 0], i, steps[i], probes)]
    )
    # A parameter can also lose its digits on the way to the model's own scale.
    sizes = naming.sizes()
    for name, leaf in () if is_coarse.any() else named_leaves(draws).items():
        if leaf.dtype == np.float32 and leaf[0, 0].size == sizes.get(name):
            values = as_elements(leaf[:, -x.shape[1] :]).astype(np.float64)
            is_rounded = _is_coarse(values, _epsilon(leaf.dtype))
            names += [
                naming.element(name, leaf, i) for i in np.flatnonzero(is_rounded)[:4]
            ]
    if names:
        remedy = "Subtract a constant from it in the model"
        if steps.max() > _epsilon(np.dtype(np.float64)):
            remedy += ", or use float64: {float64}"
        yield Finding(
            Kind.ROUNDING,
            f"The floating-point precision of {listed(list(dict.fromkeys(names)))} is too "
            "coarse: neighbouring values lie about as far apart as the posterior is wide, "
            "so it moves in jumps or not at all, and its draws are wrong.",
            f"{remedy}.",
        )


def _is_steep(row: np.ndarray, index: int, epsilon: float, probes: Probes) -> bool:
    """Whether the density falls within a few roundings, so that they stop the chain."""
    rows = np.tile(row, (3, 1))
    rows[1:, index] *= 1 + _NUM_ROUNDINGS * epsilon * np.array([-1, 1])
    return bool(np.ptp(probes(rows)[0]) > 1)


def _is_coarse(x: np.ndarray, epsilon: np.ndarray | float) -> np.ndarray:
    spreads = (x - x[:, :1]).std(axis=1)
    spacing = epsilon * 2.0 ** np.floor(np.log2(np.abs(x).max(axis=1)))
    return np.all(spreads < _LEAST_RESOLUTION * spacing, axis=0)


def _heavy_tails(
    x: np.ndarray, gradients: np.ndarray, change: Change, naming: Naming
) -> Iterator[Finding]:
    """Judge the tails in the chain's own coordinates, where a map may have tamed them."""
    shape, x, gradients = x.shape, np.concatenate(x), np.concatenate(gradients)
    if field_in(change) is not None:
        return  # its parents move by steps whose proposals have heavy tails
    some = inverse(change, x[:: len(x) // _LEAST_ROWS_FOR_TAILS])
    distances = np.abs(some - np.median(some, axis=0))
    if (
        np.mean(distances > _FAR * np.median(distances, axis=0), axis=0).max()
        < _FAR_SHARE
    ):
        return
    x, gradients, _ = from_model(change, x, np.nan_to_num(gradients))
    x = x - np.median(x[::4], axis=0)
    is_far = np.abs(x) > _FAR * np.median(np.abs(x[::4]), axis=0)
    # A chain that is far most of the time is in another mode, which R-hat reports.
    is_far &= np.repeat(is_far.reshape(shape).mean(axis=1) < 0.5, shape[1], axis=0)
    counts = is_far.sum(axis=0)
    chosen = np.flatnonzero(counts >= _LEAST_FAR_DRAWS)
    pulls = np.where(is_far[:, chosen], -x[:, chosen] * gradients[:, chosen], np.nan)
    pulls = np.ma.masked_invalid(pulls)
    highest = pulls.mean(axis=0) + 3 * pulls.std(axis=0) / np.sqrt(counts[chosen])
    is_heavy = (highest < _LEAST_PULL) & (pulls.std(axis=0) < _SPREAD_IN_A_MODE)
    # A wide mode around a narrow one pulls gently too, but not on its farthest draws.
    order = np.argsort(np.abs(x[:, chosen]) * is_far[:, chosen], axis=0)
    farthest = np.take_along_axis(pulls, order[-_LEAST_FAR_DRAWS:], axis=0)
    is_heavy &= farthest.mean(axis=0) < _LEAST_PULL
    if (heavy := chosen[np.ma.filled(is_heavy, False)]).size:
        yield Finding(
            Kind.HEAVY_TAILS,
            f"The tails of {listed(naming.coordinates(heavy[:4]))} are so heavy that the "
            "chains are likely to miss their far ends.",
            "Use {learned_map} and a longer {num_warmup}, or a form with lighter tails.",
        )


def _epsilon(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps)

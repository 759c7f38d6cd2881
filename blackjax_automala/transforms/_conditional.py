"""Whiten the coordinates that are nearly normal given a few parents, such as scales.

With `t` the parents, which the map leaves as they are,

    z = exp(log_scales(t)) * (u + means(t) + couplings(t) u)
    x = origin + z + carried z

`couplings` and `carried` are sparse, and lead from each coordinate to deeper ones alone.
So both steps are triangular, and the Jacobian is the product of the scales. The constant
second step adds the mean of a centred effect's prior, exactly, however narrow that is.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays import computed_once, is_concrete, matmul, namespace, varying_like
from ._bijector import LOG_LIMIT, Indices, Values, add_at, take, written_into
from ._names import CoordinateNames, span

MAX_PARENTS = 12
NUM_UNITS = 48
# A parent that changes a log scale by less than this, over its range, is left unsaid.
_LEAST_EFFECT_TO_DESCRIBE = 0.02
# A traced map has room for many couplings, and most models use less than this share.
_USUAL_SHARE_OF_ROOM = 0.3
# With less room, loading a second branch takes as long as it saves in a whole run.
_LEAST_ROOM_FOR_A_BRANCH = 768


def rank_for(size: int) -> int:
    """A larger model pins its parents down, so that fewer functions of them are needed."""
    return 40 if size <= 128 else 20 if size <= 1024 else 10


def most_couplings(size: int) -> int:
    """This keeps the cost of the map linear in the dimension."""
    return min(size * size // 2, max(2048, 32 * size))


class Conditional(NamedTuple):
    """The functions of `t` are the outputs of a network with one layer of softplus units.

    `outputs` has columns for the log scales, the means and the couplings, in that order.
    """

    parents: Indices
    centre: Values
    weights: Values  # axes (parent, unit)
    biases: Values
    # From the parents, their squares and the units to a few shared functions.
    mixing: Values
    offsets: Values
    outputs: Values
    rows: Indices
    columns: Indices
    carried: Values
    origin: Values
    depths: Indices  # from 1, and 0 for a coordinate that is left as it is

    @classmethod
    def identity(cls, size: int, room: int) -> "Conditional":
        """`room` is the number of couplings."""
        rank, places = rank_for(size), np.arange(room, dtype=np.int32) % size
        return cls(
            parents=np.zeros(MAX_PARENTS, np.int32),
            centre=np.zeros(MAX_PARENTS),
            weights=np.zeros((MAX_PARENTS, NUM_UNITS)),
            biases=np.zeros(NUM_UNITS),
            mixing=np.zeros((2 * MAX_PARENTS + NUM_UNITS, rank)),
            offsets=np.zeros(rank),
            outputs=np.zeros((rank, 2 * size + room)),
            rows=places,
            columns=places.copy(),
            carried=np.zeros(room),
            origin=np.zeros(size),
            depths=np.zeros(size, np.int32),
        )

    @property
    def is_used(self) -> Values:
        return (self.depths > 0).any()

    @property
    def used_parents(self) -> Indices:
        return self.parents[self._is_read]

    @property
    def _is_read(self) -> Values:
        is_mixed = (
            (self.mixing[:-NUM_UNITS] != 0).reshape(2, MAX_PARENTS, -1).any(axis=(0, 2))
        )
        return is_mixed | (self.weights != 0).any(axis=1)

    def powers(self) -> np.ndarray:
        """The derivative of each log scale by each parent, at the parents' centre."""
        count, slopes = len(self.used_parents), softplus(self.biases)[1]
        shared = (
            self.mixing[:count]
            + self.weights[:count] * slopes @ self.mixing[-NUM_UNITS:]
        )
        return shared @ self.outputs[:, : len(self.origin)]

    def room(self, size: int) -> int:
        return len(self.rows)

    def resized(self, size: int, room: int) -> "Conditional":
        own = len(self.origin)
        if rank_for(size) < len(self.offsets) or room < len(self.rows):
            raise ValueError("The map does not fit those shapes.")
        gaps = np.repeat([own, 2 * own], size - own)
        widened = self._replace(outputs=np.insert(self.outputs, gaps, 0, axis=1))
        return written_into(self.identity(size, room), widened)

    @property
    def cost(self) -> float:
        return int(np.count_nonzero(self.outputs[0, 2 * len(self.origin) :]))

    def describe(self, names: CoordinateNames) -> Iterator[str]:
        """Describe each variable at the centre of its parents."""
        parents, powers = self.used_parents, self.powers()
        weights = np.abs(self.weights[: len(parents)])
        ranges = 1 / weights.mean(axis=1, where=self.biases != 0)
        others = []
        for group in names.by_variable(np.flatnonzero(self.depths)):
            effects = np.abs(powers[:, group]).mean(axis=1) * ranges
            clauses = [
                f"{names.of([parents[index]])} (power {span(powers[index, group])})"
                for index in np.argsort(-effects)
                if effects[index] > max(_LEAST_EFFECT_TO_DESCRIBE, effects.max() / 3)
            ]
            if clauses and (len(group) > 2 or len(names.names) <= 3):
                scales = names.listed(clauses)
                yield f"Warm-up sampled {names.of(group)} rescaled by {scales}."
            else:
                others += group
        if others:
            yield (
                f"Warm-up let the centre and scale of {names.of(others)} follow "
                f"{names.of(parents)}."
            )

    def only_if(self, condition: Values) -> "Conditional":
        return self._replace(depths=self.depths * condition)

    def branches(self) -> tuple["Conditional", ...]:
        """The first has less room, and serves if the couplings in use fit into it."""
        count = int(_USUAL_SHARE_OF_ROOM * len(self.rows))
        if is_concrete(self) or len(self.rows) < _LEAST_ROOM_FOR_A_BRANCH:
            return (self,)
        fits = (self.rows == self.columns)[count:].all()
        smaller = self._replace(
            outputs=self.outputs[:, : 2 * len(self.origin) + count],
            rows=self.rows[:count],
            columns=self.columns[:count],
            carried=self.carried[:count],
        )
        return computed_once(smaller.only_if(fits)), self.only_if(~fits)

    def is_valid(self) -> Values:
        xp, size = namespace(self), len(self.origin)
        has_effect = (self.outputs != 0).any(axis=0)
        is_moved = has_effect[:size] | has_effect[size : 2 * size] | (self.origin != 0)
        is_linked = has_effect[2 * size :] | (self.carried != 0)
        is_deeper = self.depths[self.rows] > xp.maximum(self.depths[self.columns], 0)
        return (
            (is_deeper | ~is_linked).all()
            & ((self.depths > 0) | ~is_moved).all()
            & ((self.depths[self.parents] == 0) | ~self._is_read).all()
        )

    def forward(self, u: Values) -> tuple[Values, Values, Any]:
        xp = namespace(self, u)
        hidden, log_scales, means, couplings = self._functions(u)
        scales, sources = xp.exp(log_scales), take(u, self.columns)
        z = scales * add_at(u + means, self.rows, couplings * sources)
        x = add_at(self.origin + z, self.rows, self.carried * take(z, self.columns))
        is_free = xp.abs(log_scales) < LOG_LIMIT
        saved = hidden, scales, is_free, couplings, sources, z
        return x, xp.sum(log_scales, axis=-1), saved

    def pullback(self, saved: Any, gradient: Values) -> Values:
        xp = namespace(self, gradient)
        (t, slopes), scales, is_free, couplings, sources, z = saved
        by_z = add_at(gradient, self.columns, self.carried * take(gradient, self.rows))
        by_means = by_z * scales
        by_rows = take(by_means, self.rows)
        by_outputs = [xp.where(is_free, by_z * z + 1, 0), by_means, by_rows * sources]
        by_outputs = xp.concatenate(computed_once(by_outputs), axis=-1)
        by_shared = matmul(self.outputs, by_outputs.T)
        by_features = matmul(self.mixing, by_shared).T
        by_t, by_squares, by_units = xp.split(
            by_features, [MAX_PARENTS, 2 * MAX_PARENTS], axis=-1
        )
        by_parents = (
            by_t + 2 * t * by_squares + matmul(self.weights, (by_units * slopes).T).T
        )
        by_u = add_at(by_means, self.columns, couplings * by_rows)
        return add_at(by_u, self.parents, by_parents)

    def inverse(self, x: Values) -> Values:
        _, log_scales, means, couplings = self._functions(x)
        z = self._solve(self.carried, x - self.origin)
        return self._solve(couplings, z * namespace(z).exp(-log_scales) - means)

    def _functions(self, position: Values) -> tuple[Values, Values, Values, Values]:
        xp, size = namespace(self, position), len(self.origin)
        t = take(position, self.parents) - self.centre
        units, slopes = softplus(matmul(t, self.weights) + self.biases)
        shared = (
            matmul(xp.concatenate([t, t * t, units], axis=-1), self.mixing)
            + self.offsets
        )
        values = matmul(shared, self.outputs)
        log_scales, means, couplings = xp.split(values, [size, 2 * size], axis=-1)
        return (t, slopes), xp.clip(log_scales, -LOG_LIMIT, LOG_LIMIT), means, couplings

    def _solve(self, entries: Values, sides: Values) -> Values:
        """Solve `v + entries v = sides`, one depth at a time."""
        if namespace(self, sides) is not np:
            return jax.lax.fori_loop(
                1,
                self.depths.max(),
                lambda _, v: add_at(sides, self.rows, -entries * take(v, self.columns)),
                varying_like(sides, self),
            )
        depths = self.depths[self.rows] * (self.rows != self.columns)
        for depth in range(2, self.depths.max() + 1):
            some = np.flatnonzero(depths == depth)
            terms = take(entries, some) * take(sides, self.columns[some])
            sides = add_at(sides, self.rows[some], -terms)
        return sides


def softplus(inputs: Values) -> tuple[Values, Values]:
    """Give `log(1 + exp(inputs))` and its derivative."""
    xp = namespace(inputs)
    small = xp.exp(-xp.abs(inputs))
    slopes = xp.where(inputs > 0, 1, small) / (1 + small)
    return xp.maximum(inputs, 0) + xp.log(1 + small), slopes

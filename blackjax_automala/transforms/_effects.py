"""Whiten groups of effects in closed form, for any values of their scales and correlations.

The map leaves those *parents* as they are, and takes three steps.

1. It whitens each block of effects given the parents (`_whitening.py`).
2. It draws the *fixed effects* from their normal law given the effects and the noise.
3. A fixed affine map rotates across groups, and adds the prior mean of centred effects.

The rotation leaves the prior as it is. It gathers what the fixed effects explain, such as
the mean over groups, in a few blocks, so that the blocks are nearly independent. That
fails if the groups' likelihoods are sharp and unlike. Then the fixed effects lead instead:
they come first, each block is whitened given them too, and nothing is rotated.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._arrays import computed_once, is_concrete, matmul, namespace
from ._bijector import Indices, Values, add_at, take, written_into
from ._covariance import Correlations, Scales
from ._fixed_effects import FixedEffects, Role, flatten_slots
from ._linear import Linear
from ._names import CoordinateNames
from ._whitening import Blocks, Dense, Term

# A room is one choice from each of these, with the first counting fastest. Saved arrays
# hold rooms, so these may not change.
WIDTHS = 4, 8, 24, 40, 56, 80, 104, 128  # the effects in a block
# The ranks of the affine map. The last choice has room for a full matrix as well.
_RANKS = 24, 48, 96, 192, 384, 768, 1536, 24
COUNTS = 16, 32, 64, 128  # of fixed effects, and of features
_ROOMS, _WITH_MATRIX = (len(COUNTS), len(_RANKS), len(WIDTHS)), len(_RANKS) - 1
MAX_BLOCK_WIDTH = 8  # a wider block is the only one, and has no correlations
_FEATURES_PER_FACTOR = 4
_SPARE_BLOCKS = 4
# Up to this size, the room that most models share has the full matrix.
_LARGEST_SHARED_MATRIX = 256
# Measured times, in the units of `Bijector.cost`: for the cube of a block's width, and
# for each entry of the affine map.
_COST_PER_CUBE, _COST_PER_DENSE_CUBE, _COST_PER_ENTRY = 0.3, 0.012, 0.04


class Effects(NamedTuple):
    """Arrays over slots have the axes (effect, block). A block may hold several groups."""

    members: Indices
    is_member: Values  # 0 for an empty slot
    is_centred: Values  # 1 if the coordinate is the effect `r`, and 0 if it is `y`
    is_mapped: Values  # of each coordinate: 1 for an effect or a fixed effect
    term: Term
    scales: Scales
    correlations: Correlations
    fixed: FixedEffects
    linear: Linear

    @classmethod
    def blank(cls, size: int, shape: tuple[int, int], count: int) -> "Effects":
        (width, num_blocks), num_slots = shape, shape[0] * shape[1]
        num_factors = count // _FEATURES_PER_FACTOR if width <= MAX_BLOCK_WIDTH else 0
        return cls(
            np.zeros(shape, np.int32),
            np.zeros(shape),
            np.zeros(shape),
            np.zeros(size),
            Term(np.zeros((width, *shape)), np.zeros(shape)),
            Scales.identity(count, num_slots),
            Correlations.identity(width, num_factors, num_blocks),
            FixedEffects.identity(count, num_slots),
            Linear.identity(size, 0),
        )

    @classmethod
    def identity(cls, size: int, room: int) -> "Effects":
        count, rank, width = map(int, np.unravel_index(room % np.prod(_ROOMS), _ROOMS))
        width = WIDTHS[width]
        # Groups fill more than half of each block.
        num_blocks = size // (width // 2 + 1) + _SPARE_BLOCKS
        shape = width, num_blocks if width <= MAX_BLOCK_WIDTH else 1
        linear = Linear.identity(size, _RANKS[rank], has_matrix=rank == _WITH_MATRIX)
        return cls.blank(size, shape, COUNTS[count])._replace(linear=linear)

    @staticmethod
    def count_for_factors(num_factors: int) -> int:
        return num_factors * _FEATURES_PER_FACTOR

    def room(self, size: int) -> int:
        counts = len(self.fixed.members), len(self.scales.parents)
        factors = self.count_for_factors(len(self.correlations.forms))
        rank = int(np.searchsorted(_RANKS[:-1], self.linear.rank))
        # One full matrix is as fast as two factors with half its rows.
        if self.linear.is_full or (rank > 0 and 2 * _RANKS[rank] >= size):
            rank = _WITH_MATRIX
        choices = (
            np.searchsorted(COUNTS, max(*counts, factors)),
            rank,
            np.searchsorted(WIDTHS, len(self.members)),
        )
        return int(np.ravel_multi_index(choices, _ROOMS))

    def shared_room(self, size: int) -> int | None:
        """The room that serves most models of this size, if it holds this map."""
        count, rank, width = map(int, np.unravel_index(self.room(size), _ROOMS))
        if count or width or (rank and size > _LARGEST_SHARED_MATRIX):
            return None
        rank = _WITH_MATRIX if size <= _LARGEST_SHARED_MATRIX else 0
        return int(np.ravel_multi_index((0, rank, 0), _ROOMS))

    def resized(self, size: int, room: int) -> "Effects":
        whole, slots = self.identity(size, room), np.nonzero(self.is_member)
        rank, has_matrix = len(whole.linear.outputs), len(whole.linear.matrix) > 0
        linear = self.linear.resized(size, rank, has_matrix)
        if len(self.members) == 1:
            slots = np.divmod(np.arange(len(slots[0])), len(whole.members))[::-1]
        return self._copied_into(whole, slots)._replace(linear=linear)

    def compacted(self) -> "Effects":
        """The same map without spare room. Single effects get blocks of width 1."""
        size, (width, _) = len(self.is_mapped), self.members.shape
        slots, is_owned = (
            np.nonzero(self.is_member),
            self.correlations.owners.any(axis=1),
        )
        is_linked = self.term.hessian.any(axis=-1) & ~np.eye(width, dtype=bool)
        if width <= MAX_BLOCK_WIDTH and not (is_linked.any() or is_owned.any()):
            slots = np.zeros_like(slots[0]), np.arange(len(slots[0]))
        rows, num_blocks = (int(indices.max()) + 1 for indices in slots)
        shape = (
            rows if width <= MAX_BLOCK_WIDTH else max(rows, MAX_BLOCK_WIDTH + 1),
            num_blocks,
        )
        count = max(_last(self.scales.is_read), _last(self.fixed.is_member), 1)
        whole = self.blank(size, shape, count)._replace(
            correlations=Correlations.identity(shape[0], _last(is_owned), num_blocks)
        )
        return self._copied_into(whole, slots)._replace(linear=self.linear.compacted())

    def _copied_into(self, whole: "Effects", slots: tuple[Indices, ...]) -> "Effects":
        """`slots` are the new places of the members. Only single effects may move."""
        old = np.nonzero(self.is_member)
        old_flat = np.ravel_multi_index(old, self.members.shape)
        new_flat = np.ravel_multi_index(slots, whole.members.shape)

        def moved(rows: np.ndarray, num_others: int = 0) -> np.ndarray:
            """The last axis is the slot, flattened, and then any others."""
            result = np.zeros((*rows.shape[:-1], whole.members.size + num_others))
            result[..., new_flat] = rows[..., old_flat]
            result[..., whole.members.size :] = rows[..., self.members.size :]
            return result

        hessian = self.term.hessian
        if 1 in (len(self.members), len(whole.members)):
            hessian = np.zeros_like(whole.term.hessian)
            hessian[slots[0], *slots] = self.term.hessian[old[0], *old]
        members, is_member, is_centred, pull = (
            moved(field.ravel()).reshape(whole.members.shape)
            for field in (self.members, self.is_member, self.is_centred, self.term.pull)
        )
        rearranged = Effects(
            members,
            is_member,
            is_centred,
            self.is_mapped,
            Term(hessian, pull),
            self.scales._replace(
                coefficients=moved(self.scales.coefficients, 1),
                levels=moved(self.scales.levels, 1),
            ),
            self.correlations,
            self.fixed._replace(slopes=moved(self.fixed.slopes)),
            whole.linear,
        )
        return written_into(whole, rearranged)

    def branches(self) -> tuple["Effects", ...]:
        """The first serves if all the effects are single, and factorises no blocks."""
        width, term = len(self.members), self.term
        if is_concrete(self) or width > MAX_BLOCK_WIDTH:
            return (self,)
        eye = np.eye(width, dtype=bool)[..., None]
        is_single = ~(
            jnp.where(eye, 0, term.hessian).any() | self.correlations.owners.any()
        )
        diagonal = jnp.where(eye, term.hessian, 0).sum(axis=1)
        single = self._replace(
            members=self.members.reshape(1, -1),
            is_member=self.is_member.reshape(1, -1),
            is_centred=self.is_centred.reshape(1, -1),
            term=Term(diagonal.reshape(1, 1, -1), term.pull.reshape(1, -1)),
            correlations=Correlations.identity(1, 0, self.members.size),
        )
        return single.only_if(is_single), self.only_if(~is_single)

    @property
    def is_used(self) -> Values:
        return (self.is_member > 0).any()

    @property
    def used_parents(self) -> Indices:
        return np.union1d(
            self.scales.parents[self.scales.is_read],
            self.correlations.parents[self.correlations.slopes != 0],
        )

    @property
    def cost(self) -> float:
        size, (width, _) = len(self.linear.origin), self.members.shape
        whole = self.identity(size, self.room(size))
        cubes = _COST_PER_DENSE_CUBE * len(whole.members) ** 3
        if width <= MAX_BLOCK_WIDTH:
            cubes = _COST_PER_CUBE * whole.term.hessian.size * len(whole.members)
        entries = whole.linear.matrix.size or 2 * whole.linear.outputs.size
        return cubes + _COST_PER_ENTRY * entries

    def describe(self, names: CoordinateNames) -> Iterator[str]:
        effects = names.of(np.sort(self.members[self.is_member > 0]))
        yield (
            f"Warm-up sampled {effects} rescaled by {names.of(self.used_parents)}, in "
            "closed form."
        )

    def only_if(self, condition: Values) -> "Effects":
        return self._replace(is_member=self.is_member * condition)

    def is_valid(self) -> Values:
        xp, fixed, table = namespace(self), self.fixed, self.correlations
        members, weights = self._mapped
        uses = add_at(xp.zeros_like(self.linear.origin), members, weights)
        eye = xp.eye(len(fixed.root))
        return ~self.is_used | (
            ((weights == 0) | (weights == 1)).all()
            & ((uses <= 1) & (uses == self.is_mapped)).all()
            & ~(self.scales.is_read & (uses[self.scales.parents] > 0)).any()
            & ~((table.slopes != 0) & (uses[table.parents] > 0)).any()
            & (table.owners.sum(axis=0) <= 1).all()
            & (xp.triu(fixed.root, 1) == 0).all()
            & (
                xp.abs(xp.diag(fixed.root) * xp.diag(fixed.inverse_root) - 1) < 1e-3
            ).all()
            & (xp.triu(fixed.inverse_root * (1 - eye)) == 0).all()
            & self.linear.is_valid()
        )

    def forward(self, u: Values) -> tuple[Values, Values, Any]:
        xp, fixed = namespace(self, u), self.fixed
        given_parents, logs, parents_saved = self._given_parents(u)
        in_slots, in_fixed = self._gather(u)
        log_scales, log_noise = self._split(logs)
        spread = matmul(fixed.root, in_fixed.T).T * xp.exp(-log_noise / 2)[..., None]
        given_parents = given_parents._replace(term=self._term_given(spread))
        whitened = given_parents.forward(in_slots)
        v = self._scatter(
            u,
            xp.where(self.is_centred > 0, whitened.effects, whitened.y),
            fixed.mean + spread + fixed.from_slots(whitened.effects, Role.FOLLOWS),
        )
        if isinstance(given_parents, Blocks):
            log_scales = log_scales + xp.log(given_parents.correlation_diagonal)
        log_jacobian = (
            whitened.log_jacobian
            + xp.sum(self.is_centred * log_scales, axis=(-2, -1))
            + xp.sum(fixed.is_member * xp.log(xp.diag(fixed.root)))
            - fixed.is_member.sum() * log_noise / 2
        )
        # A branch of a trace would copy the term, which `pullback` has at hand.
        without_term = given_parents._replace(term=Term(None, None))
        saved = without_term, parents_saved, whitened.saved, spread
        return self.linear.forward(v), log_jacobian, saved

    def pullback(self, saved: Any, gradient: Values) -> Values:
        xp, fixed = namespace(self, gradient), self.fixed
        given_parents, (scales_saved, correlations_saved), whitened_saved, spread = (
            saved
        )
        gradient = self.linear.pullback(gradient)
        by_slots, by_fixed = self._gather(gradient)
        by_effects = fixed.to_slots(by_fixed, Role.FOLLOWS, self.members.shape)
        by = given_parents._replace(term=self._term_given(spread)).pullback(
            whitened_saved,
            by_slots * (1 - self.is_centred),
            computed_once(by_effects + by_slots * self.is_centred),
        )
        by_fixed = by_fixed + fixed.from_slots(computed_once(by.pull), Role.LEADS)
        by_in_fixed = (
            matmul(by_fixed, fixed.root) / xp.sqrt(given_parents.noise)[..., None]
        )
        gradient = self._scatter(gradient, by.u, by_in_fixed)
        by_noise = (
            by.log_noise - xp.sum(by_fixed * spread + fixed.is_member, axis=-1) / 2
        )
        by_logs = [flatten_slots(by.log_scales + self.is_centred), by_noise[..., None]]
        gradient = self.scales.pullback(
            scales_saved, xp.concatenate(by_logs, axis=-1), gradient
        )
        if not isinstance(given_parents, Blocks):
            return gradient
        eye = np.eye(len(self.members), dtype=gradient.dtype)[..., None]
        by_diagonal = self.is_centred / given_parents.correlation_diagonal
        by_factors = by.correlation + eye * by_diagonal[..., None, :]
        return self.correlations.pullback(correlations_saved, by_factors, gradient)

    def inverse(self, x: Values) -> Values:
        v = self.linear.inverse(x)
        given_parents, (in_slots, in_fixed) = self._given_parents(v)[0], self._gather(v)
        spread = self.fixed.is_member * (in_fixed - self.fixed.mean)
        given_parents = given_parents._replace(term=self._term_given(spread))
        u, effects = given_parents.inverse(in_slots, self.is_centred > 0)
        spread -= self.fixed.from_slots(effects, Role.FOLLOWS)
        spread *= namespace(v).sqrt(given_parents.noise)[..., None]
        return self._scatter(v, u, matmul(self.fixed.inverse_root, spread.T).T)

    def _term_given(self, spread: Values) -> Term:
        shift = self.fixed.to_slots(spread, Role.LEADS, self.members.shape)
        return self.term._replace(pull=self.term.pull + shift)

    def _given_parents(self, position: Values) -> tuple[Blocks | Dense, Values, tuple]:
        logs, scales_saved = self.scales.evaluate(position)
        scales, noise = self._split(computed_once(namespace(logs).exp(logs)))
        if len(self.members) > MAX_BLOCK_WIDTH:
            return Dense(self.term, scales, noise), logs, (scales_saved, None)
        factors, saved = self.correlations.evaluate(position)
        return Blocks(self.term, scales, factors, noise), logs, (scales_saved, saved)

    def _split(self, values: Values) -> tuple[Values, Values]:
        """Part the slots' values from the noise's."""
        shape = *values.shape[:-1], *self.members.shape
        return values[..., :-1].reshape(shape), values[..., -1]

    @property
    def _mapped(self) -> tuple[Indices, Values]:
        """The coordinates of the slots and the fixed effects, and which are in use."""
        xp = namespace(self)
        return (
            xp.concatenate([self.members.ravel(), self.fixed.members]),
            xp.concatenate([self.is_member.ravel(), self.fixed.is_member]),
        )

    def _gather(self, vector: Values) -> tuple[Values, Values]:
        members, weights = self._mapped
        values, count = take(vector, members) * weights, self.members.size
        shape = *vector.shape[:-1], *self.members.shape
        return values[..., :count].reshape(shape), values[..., count:]

    def _scatter(self, vector: Values, in_slots: Values, in_fixed: Values) -> Values:
        """Put these values in place of the mapped coordinates."""
        xp, (members, weights) = namespace(self, vector), self._mapped
        values = xp.concatenate([flatten_slots(in_slots), in_fixed], axis=-1) * weights
        return add_at(xp.where(self.is_mapped > 0, 0, vector), members, values)


def _last(values: np.ndarray) -> int:
    """The length without trailing zeros."""
    return len(np.trim_zeros(values, "b"))

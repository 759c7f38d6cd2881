"""The warm-up of a ladder: each rung's move, the spacing, and the Gaussian references."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from blackjax.mcmc.metrics import LowRankInverseMassMatrix

from ..adaptation import _geometry
from ..adaptation._geometry import Geometry
from ..adaptation._history import Draws
from ..adaptation._schedule import Clock
from ..adaptation._step import Phase, Record
from ..adaptation._warmup import for_chains
from ..mcmc._autohmc import AutoHMCRecipe
from ..mcmc._position import FlatState, usable_gradient
from ..mcmc._recipe import Recipe
from . import _gaussian, _moves
from ._ladder import MAX_RUNGS, Ladder, Moves, Rungs, Scan
from ._legs import legs_of, respace
from ._moves import Move

_BLOCK_LENGTH = 16
_SINGLE_STEPS_UNTIL, _OPENING_END = 14, 62
_FIRST_BETAS = np.append(0, np.geomspace(1e-4, 1, 7))
_GROWTH = 1.5
# As shares of the warm-up: the references settle, then the ladder, and then its states.
_LAST_FIT, _LAST_SPACING = 0.7, 0.9
_MAX_RATIO_ROWS, _MAX_TARGET_VALUES = 1024, 2**20


class Memory(NamedTuple):
    """The latest rows of all chains since the ladder last changed, on a leading axis."""

    moves: Moves
    log_ratios: np.ndarray
    target: Record


class Learner(NamedTuple):
    tuning: Ladder
    moves: Move  # for the rungs in use
    memory: Memory | None
    start: np.ndarray
    last_change: Any


@dataclass(frozen=True)
class TemperingScheme:
    recipe: Recipe
    fit_gaussian: bool
    has_prior: bool

    default_num_steps = 500
    max_opening_rounds = 0

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "tempered": True,
            "fit_gaussian": self.fit_gaussian,
            "has_reference": self.has_prior,
        }

    def longest_block(self, size: int) -> int:
        return _BLOCK_LENGTH

    def start(self, states: FlatState, step_size: Any, metric: Any) -> Learner:
        """`states` are the chains' starts."""
        size, start = states.position.shape[1], states.position.mean(axis=0)
        betas = np.append(_FIRST_BETAS, [0.0] * self.fit_gaussian)
        rank = _geometry.rank_for(size)
        geometry = Geometry(np.ones(size), np.eye(size, rank), np.ones(rank))
        moves = _stacked(
            [Move(geometry, np.array(step_size), np.ones(()))] * len(betas)
        )
        references = (
            _gaussian.widened(states.position, start),
            _gaussian.independent(start, np.ones(size), rank),
        )
        fingerprint = np.zeros((1, len(states.position)), states.logdensity.dtype)
        ladder = _assemble(
            betas, len(_FIRST_BETAS) - 1, moves, references, fingerprint, start.dtype
        )
        return Learner(ladder, moves, None, start, np.int32(0))

    def phase(self, learner: Learner, clock: Clock) -> Phase:
        now = clock.block_start
        is_opening = now < min(_OPENING_END, clock.num_steps // 4)
        steps = is_opening * (1 if now < _SINGLE_STEPS_UNTIL else 3)
        return for_chains(Phase(np.int32(steps), max_num_steps=np.int32(128)), 1)

    def learn(
        self, learner: Learner, rungs: Rungs, scan: Any, clock: Clock
    ) -> tuple[Learner, Any]:
        now, total, last = clock.block_end, clock.num_steps, learner.last_change
        end = _LAST_SPACING * total
        if last >= end:
            return learner, rungs
        due = _GROWTH * last if _GROWTH * last * 1.25 < end else end
        memory = _remember(learner, scan, keeps_moves=due - now < 128)
        if now < due:
            return learner._replace(memory=memory), rungs

        ladder, dtype = learner.tuning, learner.start.dtype
        top, is_hmc = int(ladder.top[0]), isinstance(self.recipe, AutoHMCRecipe)
        is_opening = bool(self.phase(learner, clock).opening_steps[0])
        wide, fitted = jax.tree.map(lambda rows: rows[0], (ladder.wide, ladder.fitted))
        if now <= _LAST_FIT * total:
            draws = _as_draws(memory.target)
            wide = (
                wide
                if self.has_prior
                else _gaussian.widened(draws.positions, learner.start)
            )
            fitted = _gaussian.fitted(draws, fitted) if self.fit_gaussian else fitted

        spaced = respace(legs_of(ladder, memory.log_ratios))
        betas, nearest = (
            np.concatenate([parts[0], *(part[-2::-1] for part in parts[1:])])
            for parts in zip(*spaced, strict=True)
        )
        spreads = rungs.states.position[:, : ladder.count[0]]
        retuned = {
            rung: _moves.retune(
                jax.tree.map(lambda rows, rung=rung: rows[rung], learner.moves),
                Moves(*(rows[:, rung] for rows in memory.moves)),
                spreads[:, rung],
                is_opening,
                is_hmc,
                dtype,
            )
            for rung in set(np.where(betas > 0, nearest, top))
        }
        moves = _stacked([retuned[rung] for rung in np.where(betas > 0, nearest, top)])
        top = len(spaced[0][0]) - 1
        ladder = _assemble(betas, top, moves, (wide, fitted), ladder.fingerprint, dtype)
        sources = np.pad(nearest, (0, MAX_RUNGS - len(nearest)), mode="edge")
        rungs = rungs._replace(
            states=jax.tree.map(lambda rows: rows[:, sources], rungs.states),
            replicas=first_replicas(len(rungs.parity)),
            origins=rungs.origins[:, sources],
        )
        return Learner(ladder, moves, None, learner.start, np.int32(now)), rungs

    def is_finished(self, learner: Learner) -> bool:
        return False

    def parameters(self, learner: Learner) -> dict[str, Any]:
        top, moves = learner.tuning.top, learner.tuning.moves
        geometry = jax.tree.map(
            lambda rows: rows[top].astype(learner.start.dtype), learner.moves.geometry
        )
        parameters = {
            "step_size": moves.step_size[0, top],
            "inverse_mass_matrix": LowRankInverseMassMatrix(*geometry),
        }
        if isinstance(self.recipe, AutoHMCRecipe):
            parameters["num_integration_steps"] = moves.num_integration_steps[0, top]
            parameters["frequency"] = moves.frequency[0, top]
        return parameters

    def notes(self, learner: Learner) -> list[str]:
        return []


def first_replicas(num_chains: int) -> np.ndarray:
    return np.tile(np.arange(MAX_RUNGS, dtype=np.uint8), (num_chains, 1))


def _remember(learner: Learner, scan: Scan, keeps_moves: bool) -> Memory:
    size, count = len(learner.start), learner.tuning.count[0]
    length = scan.target.table.shape[1] if keeps_moves else 0
    moves = Moves(*(rows[:, :length, :count] for rows in scan.moves))
    new = jax.tree.map(
        lambda rows: rows.swapaxes(0, 1).reshape(-1, *rows.shape[2:]),
        Memory(moves, scan.trace.log_ratios, scan.target),
    )
    limits = (
        _moves.rows_needed(size),
        _MAX_RATIO_ROWS,
        max(64, _MAX_TARGET_VALUES // size),
    )
    old = learner.memory or jax.tree.map(lambda rows: rows[:0], new)
    return Memory(
        *(
            jax.tree.map(
                lambda *parts, n=limit: np.concatenate(parts)[-n:], before, added
            )
            for before, added, limit in zip(old, new, limits, strict=True)
        )
    )


def _as_draws(record: Record) -> Draws:
    positions, gradients = (np.asarray(rows, np.float64) for rows in record[:2])
    rows = np.arange(len(positions))
    # Long runs of rows are held out together, since neighbours are alike.
    steps = rows * 24 // len(rows)
    logdensities = record.statistics.logdensity
    return Draws(positions, usable_gradient(gradients), logdensities, 0 * rows, steps)


def _stacked(moves: list[Move]) -> Move:
    return jax.tree.map(lambda *rows: np.stack(rows), *moves)


def _assemble(
    betas: np.ndarray,
    top: int,
    moves: Move,
    references: tuple,
    fingerprint: np.ndarray,
    dtype: np.dtype,
) -> Ladder:
    def padded(rows: np.ndarray) -> np.ndarray:
        whole = np.zeros((1, MAX_RUNGS, *rows.shape[1:]), rows.dtype)
        whole[0, : len(rows)] = rows
        return whole

    wide, fitted = jax.tree.map(lambda field: field.astype(dtype)[None], references)
    return Ladder(
        padded(betas.astype(dtype)),
        np.array([len(betas)], np.int32),
        np.array([top], np.int32),
        jax.tree.map(padded, _moves.to_tuning(moves, dtype)),
        wide,
        fitted,
        fingerprint,
    )

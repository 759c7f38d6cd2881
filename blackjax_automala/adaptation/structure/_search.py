"""Fit each kind of bijector, and keep the sequence that costs least on held-out draws."""

import contextlib
from typing import NamedTuple

import numpy as np

from ...engine.maps._rows import Model
from ...transforms._bijector import Change
from ...transforms._conditional import MAX_PARENTS, Conditional
from ...transforms._effects import Effects
from ...transforms._field import field_in
from ...transforms._sequence import parents_of
from ...transforms._shrinkage import Shrinkage
from ...transforms._tails import Tails
from .. import _length, _metric
from .._history import Draws, pulled
from .._log_cost import MARGIN, is_better, log_step_time, log_steps, most_cost
from .._probes import OverBudget, Probes
from ._conditional import Fresh, find_conditional
from ._effects import find_effects
from ._field import find_field, refit_field
from ._graph import find_graph, find_pattern
from ._parents import choose_parents
from ._shrinkage import find_shrinkage
from ._sparsity import MAX_DEPTH
from ._tails import find_tails, with_far_rows

_MAX_ROWS, _MAX_VALUES, LEAST_ROWS = 300, 2 * 10**5, 96
_MAX_ATTEMPTS = 4
_MOST_PARENTS_FOR_A_NETWORK = 6  # with more, it is not tried beside a closed form
_LARGEST_GAIN = 5.0  # in log steps, that a field is expected to bring
_STUCK = 0.85  # an autocorrelation of a field's parents
_SOLVED = 0.7  # log steps that leave too little to try another kind of map


class Decision(NamedTuple):
    change: Change  # the old one itself, unless another is better
    gain: float = 0.0  # in log steps
    # Set if the new one is on trial, until new draws can judge it.
    fresh: Fresh | None = None


class _Candidate(NamedTuple):
    change: Change
    draws: Draws  # in its coordinates
    misfit: np.ndarray

    @classmethod
    def of(cls, change: Change, draws: Draws, model: Model = None) -> "_Candidate":
        mapped, size = pulled(change, draws, model), draws.positions.shape[1]
        if not np.isfinite(mapped.positions + mapped.gradients).all():
            return cls(change, mapped, np.full(size, np.inf))
        return cls(change, mapped, _metric.fit(mapped, np.ones(size)).misfit)

    def with_tails(self) -> "_Candidate":
        """Under a good map, what is left is mostly the skew of its parents."""
        if np.isfinite(self.log_steps) and (
            tails := find_tails(self.draws, self.misfit)
        ):
            reshaped = _Candidate.of((tails,), self.draws)
            if reshaped.log_steps < self.log_steps:
                return reshaped._replace(change=(tails, *self.change))
        return self

    @property
    def log_steps(self) -> float:
        return log_steps(self.misfit)

    @property
    def is_solved(self) -> bool:
        """Whether no other kind of map is worth its probes.

        After the closed form, none would mend the parents' own shape, or a small misfit
        that is spread over all the effects.
        """
        closed = tuple(b for b in self.change if isinstance(b, Effects))
        misfit = np.delete(self.misfit, parents_of(closed))
        is_even = bool(closed) and np.log(misfit.max()) < 2 * MARGIN
        return is_even or log_steps(misfit) < _SOLVED

    @property
    def log_cost(self) -> float:
        cost = sum(bijector.cost for bijector in self.change)
        return self.log_steps + log_step_time(cost, len(self.misfit))


def improve(
    change: Change,
    draws: Draws,
    probes: Probes,
    attempt: int,
    allows_field: bool = False,
) -> Decision:
    size, rng = draws.positions.shape[1], np.random.default_rng(attempt)
    field = field_in(change)
    # A field is judged by its parents' moves once it has been fitted to draws.
    is_stuck = bool(field and attempt > 1 and _mixing(draws, field.parents) > _STUCK)
    draws = draws.at_most(np.clip(_MAX_VALUES // size, LEAST_ROWS, _MAX_ROWS))
    if is_stuck:
        # Its misfit is that at fixed parents, and so does not show this.
        other = improve((), draws, probes, 0, allows_field=attempt == 2)
        return other._replace(gain=np.inf)
    if field is not None:
        return _improve_field(change, draws, probes, attempt, rng)

    kept = tuple(bijector for bijector in change if not isinstance(bijector, Tails))
    mapped = pulled(kept, draws)
    with contextlib.suppress(OverBudget):
        draws, mapped = with_far_rows(kept, draws, mapped, probes)
    plain = _Candidate.of((), draws)
    untailed = current = (
        _Candidate.of((), mapped)._replace(change=kept) if kept else plain
    )
    if tails := change[: len(change) - len(kept)]:
        current = _Candidate.of(tails, mapped)._replace(change=change)
    retuned = untailed.with_tails()
    candidates = [retuned, plain] if kept else [retuned]

    # If no one axis is off, what is left is spread over all, and new probes would leave it.
    is_open = not kept or is_better(0, np.log(retuned.misfit.max()))
    # Probes do not depend on how well the chains mix, so they are seldom repeated.
    to_beat = min(current.log_steps, retuned.log_steps if kept else np.inf)
    is_due = attempt < _MAX_ATTEMPTS and to_beat >= 2 * MARGIN * (1 + attempt)
    if is_open and is_due and size > 1:
        with contextlib.suppress(OverBudget, np.linalg.LinAlgError):
            if on_trial := _probe(
                candidates, to_beat, plain, probes, rng, allows_field
            ):
                return on_trial
    kinds = {type(bijector) for each in candidates for bijector in each.change}
    may_shrink = attempt < _MAX_ATTEMPTS or Shrinkage in kinds
    has_network = any(isinstance(bijector, Conditional) for bijector in kept)
    if may_shrink and not has_network and not any(x.is_solved for x in candidates):
        # One scale for many effects is a case of the closed form.
        found = find_shrinkage(
            draws, probes.variables, needs_own_scales=Effects in kinds
        )
        if found is not None:
            candidates.append(_Candidate.of((found,), draws).with_tails())

    best = min(candidates, key=lambda each: each.log_cost)
    gain = current.log_steps - best.log_steps
    # Other tails cost no time, and so need no margin.
    is_retuned = bool(change) and best is retuned and gain > 0
    is_worthwhile = is_better(best.log_cost, current.log_cost) and (
        bool(change) or is_better(MARGIN, current.log_steps)
    )
    return (
        Decision(best.change, gain) if is_worthwhile or is_retuned else Decision(change)
    )


def _mixing(draws: Draws, coordinates: np.ndarray) -> float:
    return _length.autocorrelation(draws.positions[:, coordinates], draws.gaps).least


def _improve_field(
    change: Change, draws: Draws, probes: Probes, attempt: int, rng: np.random.Generator
) -> Decision:
    """Its first normal term is that at the mode, which suits a skewed likelihood poorly.

    A misfit is blind to the mean, which the parents' steps depend on. So the term that is
    fitted to draws is taken unless it is clearly worse.
    """
    best = current = _Candidate.of(change, draws, probes.regardless)
    if attempt < _MAX_ATTEMPTS and current.log_steps > MARGIN:
        with contextlib.suppress(OverBudget, np.linalg.LinAlgError):
            best = _Candidate.of(refit_field(change, probes, draws, rng), draws, probes)
    if is_better(current.log_steps, best.log_steps):
        return Decision(change)
    return Decision(best.change, current.log_steps - best.log_steps)


def _probe(
    candidates: list[_Candidate],
    to_beat: float,
    plain: _Candidate,
    probes: Probes,
    rng: np.random.Generator,
    allows_field: bool,
) -> Decision | None:
    """Add the maps that probes find. Return one that the draws so far cannot judge."""
    draws, is_declared = plain.draws, probes.variables.is_constrained
    parents = choose_parents(probes, draws, plain.misfit, rng)
    has_network = parents.size > 0
    suspects = parents[: 0 if is_declared.any() else None]
    for effects in find_effects(probes, draws, suspects, rng):
        candidates.append(_Candidate.of((effects,), draws).with_tails())
        # The parents count here, since couplings that a form leaves out show in them.
        if not is_better(MARGIN, candidates[-1].log_steps):
            return None
        has_network &= not candidates[-1].is_solved
        to_beat = min(to_beat, candidates[-1].log_steps)
        has_network &= len(effects.used_parents) <= _MOST_PARENTS_FOR_A_NETWORK
        # Its exact tests find scales that hardly change the curvature at these draws.
        if len(both := np.union1d(parents, effects.used_parents)) <= MAX_PARENTS:
            parents = both
    if not has_network:
        return None
    size, graph = len(plain.misfit), None
    # The network can hold the whole of a small precision, and follows a nonlinear model.
    if (
        allows_field
        and size > MAX_DEPTH
        and probes.precision < np.finfo(np.float32).eps
    ):
        # An intercept is better whitened with the field than proposed beside its scales.
        scales = (
            parents[is_declared[parents]] if is_declared[parents].any() else parents
        )
        if (graph := find_graph(probes, draws, scales)) is None:
            return None
        pattern = find_pattern(graph, most_cost(min(to_beat, _LARGEST_GAIN), size))
        if pattern and (found := find_field(probes, graph, pattern, scales, rng)):
            fresh = Fresh({}, np.ones(size), found.proposal)
            return Decision(found.change, np.inf, fresh)
    network = find_conditional(probes, draws, parents, graph, to_beat, rng)
    if network is not None and network.fresh is not None:
        return Decision((network.part,), np.inf, network.fresh)
    if network is not None:
        candidates.append(_Candidate.of((network.part,), draws).with_tails())
    return None

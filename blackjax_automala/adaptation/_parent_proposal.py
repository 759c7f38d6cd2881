"""Fit the mixture from which the parents are drawn afresh, and keep it where it pays."""

import numpy as np

from ..engine.maps._rows import forward
from ..mcmc import _parent_proposal
from ..transforms._bijector import Change
from ..transforms._field import field_in
from ..transforms._mixture import Mixture, fit_mixture
from ..transforms._sequence import parents_of
from . import _length, _metric
from ._history import Draws
from ._learned import Learner
from ._probes import Probes
from ._schedule import Clock

_LEAST_DRAWS, _NUM_TRIALS = 64, 32
# A model up to this size may have all its coordinates drawn afresh.
_LARGEST_WHOLE_MODEL = 12
# If all the parents together are seldom accepted, so many of the least normal are tried.
_FEW = 5
# Below the first acceptance a proposal is dropped. From the second, no other is tried.
_LEAST_ACCEPTANCE, _GOOD_ACCEPTANCE = 0.1, 0.4
# Warm-up has seen little of the tails, so this share of each component is Student's law.
_TAIL_SHARE = 0.3
LEAST_JUMPS, _MOST_JUMPS = 2, 6  # after each transition under a field
_SLOW = 0.25  # the autocorrelation of its parents at which their number aims


def learn_proposal(
    learner: Learner, clock: Clock, probes: Probes, is_wanted: bool, is_remapped: bool
) -> Learner:
    draws, rng = learner.draws(clock), np.random.default_rng(int(clock.block_end))
    is_usable = len(draws.steps) >= _LEAST_DRAWS and np.isfinite(draws.positions).all()
    old, proposal = learner.tuning.parent_proposal, None
    if field_in(learner.change) is not None:
        return learner.with_proposal(_for_field(old, draws, rng) if is_usable else old)
    if not (is_wanted and is_usable):
        coordinates = None
    elif old is None or is_remapped or learner.shared.is_settled:
        coordinates = _choose_coordinates(learner.change, draws, probes, rng)
    else:
        coordinates = old.coordinates
    if coordinates is not None:
        mixture = fit_mixture(draws.positions[:, coordinates], rng, _TAIL_SHARE)
        proposal = _parent_proposal.ParentProposal(coordinates, mixture)
    return learner.with_proposal(proposal)


def _for_field(
    old: _parent_proposal.ParentProposal, draws: Draws, rng: np.random.Generator
) -> _parent_proposal.ParentProposal:
    """Refit the mixture, and take more Metropolis steps while the parents mix slowly.

    Chains that have seldom moved would shrink the mixture, so the old one counts too.
    """
    t = draws.positions[:, old.coordinates]
    rows = np.vstack([t, old.mixture.draw(rng, _LEAST_DRAWS // 2)])
    gaps = draws.gaps * (draws.steps[1:] > np.median(draws.steps))
    slowest = np.clip(_length.autocorrelation(t, gaps).least, _SLOW**2, _SLOW**0.5)
    count = np.round(old.num_steps * np.log(_SLOW) / np.log(slowest))
    count = int(np.clip(count, LEAST_JUMPS, _MOST_JUMPS))
    return old._replace(mixture=fit_mixture(rows, rng, _TAIL_SHARE), num_steps=count)


def _choose_coordinates(
    change: Change, draws: Draws, probes: Probes, rng: np.random.Generator
) -> np.ndarray | None:
    """Try proposals from held-out draws, which are in the coordinates of `change`."""
    size, is_held_out = draws.positions.shape[1], draws.is_held_out
    parents = parents_of(change)
    # Under a horseshoe every coefficient has a parent, and only the shared ones are slow.
    shortest_first = parents[np.argsort(probes.variables.sizes[parents], kind="stable")]
    options = [np.sort(shortest_first[: _parent_proposal.MAX_COORDINATES])]
    if len(parents) > _FEW:
        misfit = _metric.fit(draws, np.ones(size)).misfit
        options.append(np.sort(parents[np.argsort(-misfit[parents])[:_FEW]]))
    if size <= _LARGEST_WHOLE_MODEL:
        options.insert(0, np.arange(size))
    best, best_acceptance = None, _LEAST_ACCEPTANCE
    for coordinates in filter(len, options):
        trained = draws.positions[~is_held_out][:, coordinates]
        mixture = fit_mixture(trained, rng, _TAIL_SHARE)
        trials = draws.where(is_held_out).at_most(_NUM_TRIALS)
        acceptance = _acceptance(change, trials, coordinates, mixture, probes, rng)
        if acceptance > best_acceptance:
            best, best_acceptance = coordinates, acceptance
        if acceptance > _GOOD_ACCEPTANCE:
            break
    return best


def _acceptance(
    change: Change,
    draws: Draws,
    coordinates: np.ndarray,
    mixture: Mixture,
    probes: Probes,
    rng: np.random.Generator,
) -> float:
    proposals = draws.positions.copy()
    proposals[:, coordinates] = mixture.draw(rng, len(proposals))
    x, log_jacobian, _ = forward(change, proposals)
    before, after = (
        mixture.evaluate(rows[:, coordinates])[0]
        for rows in (draws.positions, proposals)
    )
    log_ratios = probes(x)[0] + log_jacobian - draws.logdensities + before - after
    return float(np.nan_to_num(np.exp(np.minimum(log_ratios, 0))).mean())

"""The parents' Metropolis steps, as a chain's jumps.

The independence step is that of `mcmc/_parent_proposal.py`. Under a field no trajectory
moves the parents, so some steps are a random walk, which also goes where the mixture is
too thin.
"""

import numpy as np

from ..mcmc._parent_proposal import ParentProposal
from ._mixture import MixtureDensity, density_of, evaluate
from ._records import Indices, Matrix, Struct, Vector
from ._state import Place

# A step of the walk is the difference of two draws, times a factor between this and 1.
_LEAST_FACTOR = 0.15
_WALK_PERIOD = 3  # the second of every so many steps is the walk


class ParentsJump(Struct):
    place: Place
    coordinates: Indices
    density: MixtureDensity
    is_walk: bool
    proposals: Matrix  # a row for each transition of the block, as in `log_uniforms`
    log_uniforms: Vector
    old: Vector


def jumps_of(proposal: ParentProposal, place: Place) -> list[ParentsJump]:
    density, old = density_of(proposal.mixture), np.zeros(len(proposal.coordinates))
    return [
        ParentsJump(
            place=place,
            coordinates=proposal.coordinates,
            density=density,
            is_walk=index % _WALK_PERIOD == 1,
            old=old,
        )
        for index in range(proposal.num_steps)
    ]


def draw_noise(
    jump: ParentsJump, proposal: ParentProposal, rng: np.random.Generator, length: int
) -> None:
    jump.log_uniforms = -rng.standard_exponential(length)
    jump.proposals = proposal.mixture.draw(rng, length)
    if jump.is_walk:
        factors = _LEAST_FACTOR ** rng.random((length, 1))
        jump.proposals = factors * (jump.proposals - proposal.mixture.draw(rng, length))


def propose(own: ParentsJump, operation: int, position: Vector) -> float:
    new, least_gain = own.proposals[own.place.step], own.log_uniforms[own.place.step]
    for k in range(len(new)):
        own.old[k] = position[own.coordinates[k]]
        position[own.coordinates[k]] = new[k] + own.old[k] if own.is_walk else new[k]
    if own.is_walk:
        return least_gain
    return least_gain - (evaluate(own.density, own.old) - evaluate(own.density, new))

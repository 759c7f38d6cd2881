"""The records of one chain. They mirror those of `mcmc/`, which is the reference."""

import numpy as np

from ._records import Matrix, Routine, Struct, Vector

# What a chain will do with the gradient that it waits for.
IDLE, INTEGRATING, JUMPING, REDRAWING = range(4)
# The operations of a bijector, of one that reads the model, and of local scales.
FORWARD, PULLBACK, INVERSE, ASK, TAKE = range(5)
ON_FORCE, ON_DRIFT = range(2)


class Point(Struct):
    """A point of phase space. `values` holds all its vectors, so one loop copies it."""

    values: Vector
    position: Vector  # in the coordinates of the map, as is `gradient`
    gradient: Vector  # with zero for what is not finite
    momentum: Vector
    model_position: Vector
    answer: Vector  # the model's gradient and log density, and then any prior's
    logdensity: float  # that of `position`, tempered if the chain is
    log_jacobian: float
    kinetic_energy: float

    @classmethod
    def empty(cls, size: int, num_densities: int) -> "Point":
        values = np.zeros(4 * size + num_densities * (size + 1))
        return cls(
            values=values,
            position=values[:size],
            gradient=values[size : 2 * size],
            momentum=values[2 * size : 3 * size],
            model_position=values[3 * size : 4 * size],
            answer=values[4 * size :],
        )


class Metric(Struct):
    """The factor `diag(scale) (I + weight outputs.T @ inputs)`, mixed with the identity."""

    whole_scale: Vector
    whole_weight: float
    inputs: Matrix  # no rows if the metric is dense: `outputs.T` is then the product
    outputs: Matrix
    local_scales: list[Routine]
    scale: Vector  # for this transition, as are the next two
    weight: float
    eta: Vector  # of length 1
    along: Vector  # a value for each row of `outputs`


class NativeSearch(Struct):
    """The next trial while the search runs, and its result once found."""

    exponent: int
    num_steps: int
    status: int


class Errors(Struct):
    """The energy along a trajectory, less its first value. Non-finite counts as inf."""

    last: float
    lowest: float
    highest: float


class Trial(Struct):
    tip: Point
    force: Vector
    velocity: Vector
    half_kick: float
    drift: float
    first_logdensity: float
    first_kinetic_energy: float
    errors: Errors
    num_steps: int


class Settings(Struct):
    """The kernel, its tuning, and how a block of warm-up departs from it."""

    is_hmc: bool
    step_size: float
    num_integration_steps: float
    identity_probability: float
    long_probability: float
    frequency: float
    opening_steps: int
    num_unadjusted: int
    full_reverse_search: bool
    max_num_steps: int
    rounding: float  # of the model's log density, relative to its terms


class NativePlan(Struct):
    """All that is fixed before the search begins."""

    step_size: float
    num_steps: int
    frequency: float
    judges_range: bool  # and otherwise the paper's signed error
    lower: float
    upper: float
    log_uniform: float
    checks_metropolis: bool
    checks_reversibility: bool
    used_identity: bool
    fault: int


class Place(Struct):
    """In the block."""

    step: int
    stop: int


class Chain(Struct):
    settings: Settings
    metric: Metric
    maps: list[Routine]  # in the order in which they act on the position
    reversed_maps: list[Routine]
    readers: list[Routine]  # any map that needs gradients of its own before it can act
    # Each writes a proposal into the vector, and gives the least gain that is accepted.
    jumps: list[Routine]
    # Each mixes a reference into the tip's density, and into its gradient.
    tempering: list[Routine]

    # A row for each transition of the block: its noise, and its record.
    momenta: Matrix
    uniforms: Matrix
    positions: Matrix
    gradients: Matrix
    table: Matrix
    place: Place

    stage: int
    is_waiting: bool
    is_reading: bool  # so that the answer is for a reader
    state: Point
    proposal: Point
    errors: Errors  # of the proposal
    trial: Trial
    plan: NativePlan
    forward: NativeSearch
    reverse: NativeSearch
    spare: NativeSearch
    num_gradients: int
    jump: int  # the one under way
    least_gain: float  # at which that is accepted

"""The leapfrog step of `mcmc/_trajectory.py`, in two halves around its gradient."""

import math

from ..mcmc._trajectory import LARGEST_ANGLE, LEAST_ANGLE
from ._records import Vector, native, native_sum
from ._state import ASK, FORWARD, ON_DRIFT, ON_FORCE, PULLBACK, Chain, Metric, Point
from ._vectors import add_rows, add_scaled, call_each, copy, multiply


@native
def copy_point(out: Point, point: Point) -> None:
    copy(out.values, point.values)
    out.logdensity = point.logdensity
    out.log_jacobian = point.log_jacobian
    out.kinetic_energy = point.kinetic_energy


@native_sum
def kinetic_energy(point: Point) -> float:
    """It is NaN if the position is not finite."""
    total = 0.0
    for i in range(len(point.momentum)):
        total += point.momentum[i] * point.momentum[i] + 0.0 * point.position[i]
    return total / 2


@native
def ask_at_tip(chain: Chain) -> None:
    """Wait for the model's gradient at the tip's position, or first at a reader's."""
    tip = chain.trial.tip
    copy(tip.model_position, tip.position)
    chain.is_reading = call_each(chain.readers, ASK, tip.model_position) > 0
    if not chain.is_reading:
        tip.log_jacobian = call_each(chain.maps, FORWARD, tip.model_position)
    chain.is_waiting = True


@native
def receive_at_tip(chain: Chain) -> None:
    """From the model's answer, compute the chain's own density and gradient."""
    tip = chain.trial.tip
    size = len(tip.position)
    _copy_finite(tip.gradient, tip.answer)
    if len(chain.maps):
        call_each(chain.reversed_maps, PULLBACK, tip.gradient)
        _copy_finite(tip.gradient, tip.gradient)
    tip.logdensity = tip.answer[size] + tip.log_jacobian
    call_each(chain.tempering, FORWARD, tip.gradient)


@native
def begin(chain: Chain, origin: Point, step_size: float) -> None:
    """A kick of `tan(a / 2)` and a drift of `sin(a)` turn an oscillator by exactly `a`."""
    trial = chain.trial
    copy_point(trial.tip, origin)
    angle = min(max(abs(chain.plan.frequency * step_size), LEAST_ANGLE), LARGEST_ANGLE)
    tangent = math.tan(angle / 2)
    trial.half_kick = step_size * tangent / angle
    trial.drift = 2 * trial.half_kick / (1 + tangent * tangent)
    trial.first_logdensity = origin.logdensity
    trial.first_kinetic_energy = origin.kinetic_energy
    trial.errors.last = trial.errors.lowest = trial.errors.highest = 0.0
    trial.num_steps = 0
    _update_force(chain)


@native
def kick_and_drift(chain: Chain) -> None:
    trial, metric = chain.trial, chain.metric
    tip, velocity, drift = trial.tip, trial.velocity, trial.drift
    add_scaled(tip.momentum, trial.half_kick, trial.force)
    copy(velocity, tip.momentum)
    if len(metric.inputs):
        multiply(metric.along, metric.inputs, velocity)
    else:
        copy(metric.along, velocity)
    _weigh(metric)
    add_rows(velocity, metric.along, metric.outputs)
    for i in range(len(velocity)):
        velocity[i] *= drift * metric.scale[i]
    call_each(metric.local_scales, ON_DRIFT, velocity)
    add_scaled(tip.position, 1.0, velocity)


@native
def kick_again(chain: Chain) -> None:
    trial = chain.trial
    tip, errors = trial.tip, trial.errors
    _update_force(chain)
    add_scaled(tip.momentum, trial.half_kick, trial.force)
    tip.kinetic_energy = kinetic_energy(tip)
    error = trial.first_logdensity - tip.logdensity
    error += tip.kinetic_energy - trial.first_kinetic_energy
    errors.last = error if math.isfinite(error) else math.inf
    errors.lowest = min(errors.lowest, errors.last)
    errors.highest = max(errors.highest, errors.last)
    trial.num_steps += 1


@native
def _update_force(chain: Chain) -> None:
    metric, force, gradient = chain.metric, chain.trial.force, chain.trial.tip.gradient
    for i in range(len(force)):
        force[i] = metric.scale[i] * gradient[i]
    call_each(metric.local_scales, ON_FORCE, force)
    multiply(metric.along, metric.outputs, force)
    _weigh(metric)
    if len(metric.inputs):
        add_rows(force, metric.along, metric.inputs)
    elif len(metric.outputs):
        add_scaled(force, 1.0, metric.along)


@native
def _weigh(metric: Metric) -> None:
    weight = metric.weight
    for i in range(len(metric.along)):
        metric.along[i] *= weight


@native
def _copy_finite(out: Vector, values: Vector) -> None:
    for i in range(len(out)):
        out[i] = values[i] if abs(values[i]) < math.inf else 0.0

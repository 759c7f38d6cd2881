"""How a transition is planned from its noise, and how the opening amends its trials.

These follow the `plan` of each kernel in `mcmc/`, and `mcmc/_phase.py`.
"""

import math

import numpy as np

from ..mcmc._autohmc import LONG_FACTOR, MAX_NUM_INTEGRATION_STEPS
from ..mcmc._criteria import ENERGY_RANGE_WINDOW
from ..mcmc._info import RejectionReason
from ..mcmc._phase import ORDINARY_GAIN
from ..mcmc._preconditioner import Preconditioner
from ._records import native
from ._state import Chain
from ._trajectory import kinetic_energy
from ._vectors import copy

_LOWER, _UPPER = ENERGY_RANGE_WINDOW
_ENDPOINT = Preconditioner().endpoint_probability
_ONE = Preconditioner().one_probability
_NONE, _INVALID_STATE = RejectionReason.NONE.value, RejectionReason.INVALID_STATE.value
_INVALID_STEP_SIZE = RejectionReason.INVALID_STEP_SIZE.value
_INVALID_PARAMETER = RejectionReason.INVALID_PARAMETER.value


@native
def make_plan(chain: Chain) -> None:
    settings = chain.settings
    plan = chain.plan
    metric = chain.metric
    state = chain.state
    uniforms, is_opening = chain.uniforms[chain.place.step], settings.opening_steps > 0
    first, second = -math.log(uniforms[0]), -math.log(uniforms[1])
    plan.lower, plan.upper = min(first, second), max(first, second)
    plan.log_uniform = math.log(uniforms[2])
    plan.checks_metropolis = chain.place.step >= settings.num_unadjusted
    plan.checks_reversibility = plan.checks_metropolis and not is_opening
    plan.judges_range = settings.is_hmc and not is_opening
    plan.step_size, plan.num_steps, plan.fault = settings.step_size, 1, _NONE

    choice, value, length = uniforms[3], uniforms[4], uniforms[5]
    if settings.is_hmc:
        eta = 1.0 if choice > settings.identity_probability else 0.0
        plan.step_size *= math.pow(2.0, value - 0.5)
        mean_steps = settings.num_integration_steps
        if not 0 < mean_steps <= MAX_NUM_INTEGRATION_STEPS:
            plan.fault = _INVALID_PARAMETER
        elif is_opening:
            plan.num_steps = settings.opening_steps
        else:
            mean_steps *= LONG_FACTOR if 1 - choice < settings.long_probability else 1
            plan.num_steps = int(max(1.0, np.rint(mean_steps * (0.5 + length))))
    elif is_opening:
        eta = 1.0
    elif choice <= _ENDPOINT:
        eta = 1.0 if value <= _ONE else 0.0
    else:
        eta = value
    plan.used_identity = eta == 0
    plan.frequency = eta * settings.frequency
    if plan.judges_range:
        plan.lower, plan.upper = -math.inf if plan.frequency > 0 else _LOWER, _UPPER

    metric.eta[0], metric.weight = eta, eta * metric.whole_weight
    for i in range(len(metric.scale)):
        whole = metric.whole_scale[i]
        metric.scale[i] = whole / (eta + (1 - eta) * whole) if whole != 0 else 0.0
    copy(state.momentum, chain.momenta[chain.place.step])
    state.kinetic_energy = kinetic_energy(state)
    if not 0 < plan.step_size < math.inf:
        plan.fault = _INVALID_STEP_SIZE
    elif not math.isfinite(state.logdensity - state.kinetic_energy):
        plan.fault = _INVALID_STATE


@native
def amend_in_opening(chain: Chain) -> None:
    """Discount the energy error that comes from rounding, or from a large gain."""
    state, trial = chain.state, chain.trial
    tip, size = trial.tip, len(state.position)
    magnitude, work = abs(state.logdensity), 0.0
    for i in range(size):
        magnitude += abs(state.position[i] * state.gradient[i])
        forces = abs(state.gradient[i]) + abs(tip.gradient[i])
        work += forces * abs(tip.position[i] - state.position[i])
    rounding = chain.settings.rounding * magnitude if math.isfinite(magnitude) else 0.0
    gain = tip.logdensity - trial.first_logdensity
    ordinary_gain = 2 * size + ORDINARY_GAIN
    if gain > work + ordinary_gain + rounding:
        trial.errors.last = math.inf
    elif trial.errors.last < math.inf:
        trial.errors.last -= rounding + max(gain - ordinary_gain, 0.0)

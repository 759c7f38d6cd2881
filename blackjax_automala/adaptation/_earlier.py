"""Take over the tuning of an earlier run, with the score that it had there."""

from typing import Any, NamedTuple

import numpy as np

from ..mcmc._position import FlatState
from ..mcmc._reparameterized import to_chain
from ..transforms import _sequence
from . import _length, _metric
from ._history import Draws, pulled
from ._learned import Learner, to_tuning
from ._learning import WARM_START_CHECK
from ._log_cost import log_steps
from ._metric import Geometry
from ._opening import Assessment


class EarlierTuning(NamedTuple):
    parameters: dict[str, Any]  # of one chain
    draws: Draws  # the last of that run


def adopt(
    earlier: EarlierTuning, learner: Learner, states: FlatState, reparameterize: bool
) -> tuple[Learner, FlatState]:
    parameters, (_, size), dtype = (
        earlier.parameters,
        states.position.shape,
        states.position.dtype,
    )
    array = parameters.get("reparameterization")
    if array is not None and (array.ndim != 1 or not reparameterize):
        return learner, states  # the rest of that tuning is for the map
    change = () if array is None else _sequence.unpack(array.astype(float), size)
    geometry = _geometry(parameters["inverse_mass_matrix"], learner.shared.geometry)
    step_size = float(parameters["step_size"])
    duration = step_size * parameters["num_integration_steps"]
    extent, stretch = _length.factors(step_size, duration, parameters["frequency"] > 0)
    with np.errstate(all="ignore"):
        expected = log_steps(_metric.misfit_of(geometry, pulled(change, earlier.draws)))
    shared = learner.shared._replace(
        geometry=_metric.cast(geometry, learner.shared.geometry, dtype),
        step_size=step_size,
        extent=extent,
        stretch=stretch,
        next_fit=2 * WARM_START_CHECK,
        expected_score=expected,
    )
    array = None if array is None else array.astype(dtype)[None]
    learner = learner._replace(
        tuning=learner.tuning._replace(reparameterization=array),
        arrivals=np.zeros_like(learner.arrivals),
        shared=shared,
    )
    tuning = to_tuning(learner, Assessment(*np.zeros((5, 1))), _length.MAX_MEAN_STEPS)
    return learner._replace(tuning=tuning), to_chain(change, states)


def _geometry(metric: Any, blank: Geometry) -> Geometry:
    if isinstance(metric, tuple):
        return Geometry(*(np.asarray(field, float) for field in metric))
    if metric.ndim == 1:
        return blank._replace(scale=np.sqrt(metric))
    scale = np.sqrt(np.diag(metric).astype(float))
    values, basis = np.linalg.eigh(metric / scale / scale[:, None])
    return Geometry(scale, basis, values)

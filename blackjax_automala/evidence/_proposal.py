"""A normalised density that is close to the posterior, and can be drawn from.

In the coordinates that warm-up has learned, a few *leaders* are far from normal: the
map's parents, and whichever others fit worst. They get a mixture. The other coordinates
are nearly normal given the leaders, and get a few invertible layers.
"""

from typing import NamedTuple

import numpy as np

from ..engine.maps._rows import Model, forward, from_model
from ..transforms._bijector import Change
from ..transforms._mixture import Mixture, fit_mixture
from ..transforms._sequence import parents_of
from ._layers import Layer, Points, fit_linear, fit_marginal, fit_regression

# A mixture of four components in this many dimensions is what 1,000 draws can fit.
_LEAST_LEADERS = 8
_MAX_ROUNDS = 3
# In nats. A round of layers that gains less is the last.
_WORTHWHILE_GAIN = 0.1
# One run of draws in four judges each layer, and the others fit it.
_NUM_FOLDS, _FOLD_LENGTH = 4, 25
_ROWS_AT_ONCE = 64  # the map's intermediate arrays are many times as wide as a position


class Features(NamedTuple):
    """The constant, the leaders and their squares, orthonormal over the fitted draws.

    They are constant beyond those draws' range, so that no layer extrapolates.
    """

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    mixing: np.ndarray

    @classmethod
    def fit(cls, leaders: np.ndarray) -> "Features":
        low, high = leaders.min(axis=0), leaders.max(axis=0)
        raw = cls(low, high, leaders.mean(axis=0), np.eye(1 + 2 * len(low)))
        triangle = np.linalg.qr(raw(leaders) / np.sqrt(len(leaders)), mode="r")
        triangle *= np.sign(triangle[0, 0])
        return raw._replace(mixing=np.linalg.pinv(triangle))

    def __call__(self, leaders: np.ndarray) -> np.ndarray:
        z = (np.clip(leaders, self.low, self.high) - self.centre) / (
            self.high - self.low
        )
        return np.column_stack([np.ones(len(z)), z, z * z]) @ self.mixing


class Proposal(NamedTuple):
    change: Change
    is_leader: np.ndarray
    mixture: Mixture
    features: Features
    layers: tuple[Layer, ...]
    model: Model

    def logdensity(self, positions: np.ndarray) -> np.ndarray:
        """At rows in the model's coordinates."""
        u, _, log_jacobian = from_model(
            self.change, positions, np.zeros_like(positions), self.model
        )
        leaders = u[:, self.is_leader]
        features = self.features(leaders)
        rows = Points(u[:, ~self.is_leader], None, -log_jacobian)
        for layer in self.layers:
            rows = layer.whiten(rows, features)
        return self.mixture.evaluate(leaders)[0] + rows.logdensity

    def draw(
        self, rng: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows in the model's coordinates, and their log densities."""
        leaders = self.mixture.draw(rng, count)
        pieces = np.array_split(leaders, -(-count // _ROWS_AT_ONCE))
        positions, logdensities = zip(
            *(self._complete(rng, x) for x in pieces), strict=True
        )
        return np.concatenate(positions), np.concatenate(logdensities)

    def _complete(
        self, rng: np.random.Generator, leaders: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        features = self.features(leaders)
        others = rng.standard_normal((len(leaders), np.sum(~self.is_leader)))
        logdensity = (
            self.mixture.evaluate(leaders)[0] + Points(others, None, 0).logdensity
        )
        for layer in self.layers[::-1]:
            others, log_jacobian = layer.colour(others, features)
            logdensity += log_jacobian
        u = np.empty((len(leaders), len(self.is_leader)))
        u[:, self.is_leader] = leaders
        u[:, ~self.is_leader] = others
        positions, log_jacobian, _ = forward(self.change, u, self.model)
        return positions, logdensity - log_jacobian


def fit_proposal(
    change: Change,
    positions: np.ndarray,
    gradients: np.ndarray,
    rng: np.random.Generator,
    model: Model = None,
) -> tuple[Proposal, np.ndarray]:
    """Also give its log density at the rows that `held_out` marks, which fit no layer."""
    u, gradients, log_jacobian = from_model(change, positions, gradients, model)
    gradients = np.nan_to_num(gradients, posinf=0, neginf=0)
    is_held_out = held_out(len(u))
    is_leader = _choose_leaders(change, u[is_held_out], gradients[is_held_out])
    leaders = u[:, is_leader]
    mixture, features = fit_mixture(leaders, rng), Features.fit(leaders[~is_held_out])
    fitted = Points(
        u[~is_held_out][:, ~is_leader], gradients[~is_held_out][:, ~is_leader], 0
    )
    judged = Points(u[is_held_out][:, ~is_leader], None, -log_jacobian[is_held_out])
    layers: tuple[Layer, ...] = ()
    if not is_leader.all():
        layers, judged = _fit_layers(
            fitted,
            features(leaders[~is_held_out]),
            judged,
            features(leaders[is_held_out]),
        )
    logdensities = mixture.evaluate(leaders[is_held_out])[0] + judged.logdensity
    return Proposal(change, is_leader, mixture, features, layers, model), logdensities


def held_out(count: int) -> np.ndarray:
    length = min(_FOLD_LENGTH, count // _NUM_FOLDS)
    return np.arange(count) // length % _NUM_FOLDS == _NUM_FOLDS - 1


def _choose_leaders(change: Change, u: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """A whitened coordinate is far from normal if it and its gradient do not cancel."""
    size = u.shape[1]
    if size <= _LEAST_LEADERS:
        return np.ones(size, bool)
    rows, constant = Points(u - u.mean(axis=0), gradients, 0), np.ones((len(u), 1))
    rows = fit_linear(rows, constant).whiten(rows, constant)
    misfit = np.abs(rows.values + rows.gradients).mean(axis=0)
    parents = parents_of(change)
    misfit[parents] = np.inf
    is_leader = np.zeros(size, bool)
    is_leader[np.argsort(-misfit)[: max(_LEAST_LEADERS, len(parents))]] = True
    return is_leader


def _fit_layers(
    fitted: Points, features: np.ndarray, judged: Points, judged_features: np.ndarray
) -> tuple[tuple[Layer, ...], Points]:
    """Keep each layer that raises the likelihood of the judged rows."""
    layers: list[Layer] = [fit_regression(fitted, features)]
    fitted = layers[0].whiten(fitted, features)
    judged = layers[0].whiten(judged, judged_features)
    for _ in range(_MAX_ROUNDS):
        before = judged.logdensity.mean()
        for fit in (fit_linear, fit_marginal):
            layer = fit(fitted, features)
            trial = layer.whiten(judged, judged_features)
            if trial.logdensity.mean() > judged.logdensity.mean():
                layers.append(layer)
                judged = trial
                fitted = layer.whiten(fitted, features)
        if not judged.logdensity.mean() > before + _WORTHWHILE_GAIN:
            break
    return tuple(layers), judged

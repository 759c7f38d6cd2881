"""A change of variables, from the coordinates `u` of a chain to the user's `x`.

`x` is `u` passed through the tail maps and then through the layers, last layer first.
In a layer, each child is shifted and scaled by a function of a few parents, and no parent
is a child. So a layer inverts in closed form, and its Jacobian is the product of the
scales. The maps run in JAX on a vector, and in NumPy on rows of vectors.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ._arrays import computed_once, namespace, varying_like
from ._position import FlatModel, FlatState, usable_gradient

MAX_LAYERS = 4
NUM_PARENTS = 6
NUM_SCALE_PARENTS = 2
# The exponential of this is finite in float32.
LOG_PRECISION_LIMIT = 80.0


class Layer(NamedTuple):
    """Each child hangs on two springs: its prior's, and its data's.

    With `h` the parents less their `centre`, each spring's precision is
    `exp(level + slopes . h)` in the child's `unit`. `means` holds three linear functions
    of `(h, 1)`: where the prior pulls, where the data pull a non-centred child, and where
    they pull a centred one. `bend` multiplies the square of the first parent. The last
    axis is the coordinate.
    """

    is_child: Any
    parents: Any
    centre: Any
    unit: Any
    slopes: Any
    levels: Any
    means: Any
    bend: Any


class Tails(NamedTuple):
    """`x = centre + unit * sinh(power * asinh(u / power) + skew)` where `power > 0`.

    This is the sinh-arcsinh family of Jones and Pewsey (2009).
    """

    centre: Any
    unit: Any
    power: Any
    skew: Any


class Reparameterization(NamedTuple):
    """`layers` has a leading axis of `MAX_LAYERS`, of which `num_layers` are in use."""

    layers: Layer
    num_layers: Any
    tails: Tails
    has_tails: Any


class Springs(NamedTuple):
    """A layer at one value of its parents, in the children's units."""

    offsets: Any
    is_clipped: list
    scale: Any
    weights: tuple[Any, Any, Any]
    pulls: tuple[Any, Any, Any]
    mean: Any


# The rows that each field of a layer takes in the table.
_ROWS = Layer(
    (), (NUM_PARENTS,), (), (), (2, NUM_SCALE_PARENTS), (2,), (3, NUM_PARENTS + 1), ()
)
_LAYER_WIDTH = sum(int(np.prod(shape)) for shape in _ROWS)
NUM_COLUMNS = MAX_LAYERS * _LAYER_WIDTH + len(Tails._fields)


def from_table(table: Any) -> Reparameterization:
    """Read an array of shape (d, NUM_COLUMNS). Zeros change nothing."""
    xp, size = namespace(table), len(table)
    stacked = table.T[: -len(Tails._fields)].reshape(MAX_LAYERS, _LAYER_WIDTH, size)
    fields, first = [], 0
    for shape in _ROWS:
        last = first + int(np.prod(shape))
        fields.append(stacked[:, first:last].reshape(MAX_LAYERS, *shape, size))
        first = last
    layers = Layer(*fields)
    parents = xp.clip(layers.parents.astype(xp.int32), 0, size - 1)
    layers = layers._replace(is_child=layers.is_child != 0, parents=parents)
    ranks = xp.arange(1, MAX_LAYERS + 1, dtype=xp.int32)
    count = xp.max(xp.where(xp.any(layers.is_child, axis=1), ranks, 0))
    tails = Tails(*table.T[-len(Tails._fields) :])
    return Reparameterization(layers, count, tails, xp.any(tails.power > 0))


def to_table(layers: list[Layer], tails: Tails | None, size: int) -> np.ndarray:
    """A layer may have as few as `NUM_SCALE_PARENTS` parents."""
    table = np.zeros((NUM_COLUMNS, size))
    for index, layer in enumerate(layers):
        missing = NUM_PARENTS - len(layer.parents)
        padded = layer._replace(
            parents=np.pad(layer.parents, ((0, missing), (0, 0)), mode="edge"),
            means=np.insert(layer.means, [-1] * missing, 0, axis=1),
        )
        rows = np.concatenate([field.reshape(-1, size) for field in padded])
        table[index * _LAYER_WIDTH : (index + 1) * _LAYER_WIDTH] = rows
    if tails is not None:
        table[-len(tails) :] = tails
    return table.T


def is_invertible(change: Reparameterization) -> Any:
    xp, layers, tails = namespace(change), change.layers, change.tails
    follows_child = xp.take_along_axis(layers.is_child[:, None], layers.parents, axis=2)
    is_wrong = xp.any(follows_child, axis=1) | (layers.unit <= 0)
    is_finite = xp.stack([xp.all(xp.isfinite(field)) for field in (*layers, *tails)])
    is_flat = (tails.power > 0) & (tails.unit <= 0)
    return xp.all(is_finite) & ~xp.any(layers.is_child & is_wrong) & ~xp.any(is_flat)


def springs_at(layer: Layer, offsets: Any) -> Springs:
    """`offsets` has the axes (..., parent, child)."""
    xp = namespace(layer, offsets)
    each = [offsets[..., slot, :] for slot in range(offsets.shape[-2])]
    lines = [
        level + slopes[0] * each[0] + slopes[1] * each[1]
        for level, slopes in zip(layer.levels, layer.slopes, strict=True)
    ]
    prior, data = (
        xp.exp(xp.clip(line, -LOG_PRECISION_LIMIT, LOG_PRECISION_LIMIT))
        for line in lines
    )
    variance = 1 / (prior + data)
    weights = prior * variance, xp.sqrt(prior) * variance, data * variance
    first, second, third = (
        row[-1] + sum(a * h for a, h in zip(row[:-1], each, strict=True))
        for row in layer.means
    )
    mean = weights[0] * first + weights[1] * second + weights[2] * third
    mean += layer.bend * each[0] ** 2
    is_clipped = [xp.abs(line) > LOG_PRECISION_LIMIT for line in lines]
    pulls = first, second, third
    return Springs(offsets, is_clipped, xp.sqrt(variance), weights, pulls, mean)


def by_levels(springs: Springs, by_mean: Any, by_log_scale: Any) -> list:
    """Carry a function's derivatives back to the log precisions of the two springs."""
    xp = namespace(springs)
    (prior, cross, data), (first, second, third) = springs.weights, springs.pulls
    shift, leaning = prior * data * (first - third), cross * second
    derivatives = (
        by_mean * (shift + (0.5 - prior) * leaning) - by_log_scale * prior / 2,
        -by_mean * (shift + data * leaning) - by_log_scale * data / 2,
    )
    pairs = zip(springs.is_clipped, derivatives, strict=True)
    return [xp.where(is_clipped, 0, value) for is_clipped, value in pairs]


def push_layer(layer: Layer, u: Any) -> tuple[Any, Any]:
    """Give `x` and the log of the Jacobian."""
    xp, springs = namespace(layer, u), _springs(layer, u)
    x = layer.centre + layer.unit * (springs.mean + springs.scale * u)
    return xp.where(layer.is_child, x, u), _volume(layer, springs)


def pull_layer(layer: Layer, x: Any, gradient: Any) -> tuple[Any, Any, Any]:
    """As `pull`, for one layer."""
    xp, springs = namespace(layer, x), _springs(layer, x)
    unit = xp.where(layer.is_child, layer.unit, 1)
    u = ((x - layer.centre) / unit - springs.mean) / springs.scale
    u = xp.where(layer.is_child, u, x)
    return u, _layer_gradient(layer, springs, u, gradient), _volume(layer, springs)


def push_tails(tails: Tails, u: Any) -> tuple[Any, Any, Any]:
    """Give `x`, its derivative by `u`, and the derivative of the log of that."""
    xp, is_mapped = namespace(tails, u), tails.power > 0
    power = xp.where(is_mapped, tails.power, 1)
    root = xp.sqrt(1 + (u / power) ** 2)
    rising = xp.exp(power * xp.sign(u) * xp.log(xp.abs(u) / power + root) + tails.skew)
    sinh, cosh = (rising - 1 / rising) / 2, (rising + 1 / rising) / 2
    return (
        xp.where(is_mapped, tails.centre + tails.unit * sinh, u),
        xp.where(is_mapped, tails.unit * cosh / root, 1),
        xp.where(is_mapped, sinh / cosh / root - u / (power * root) ** 2, 0),
    )


def pull_tails(tails: Tails, x: Any, gradient: Any) -> tuple[Any, Any]:
    xp, is_mapped = namespace(tails, x), tails.power > 0
    power, unit = (xp.where(is_mapped, field, 1) for field in (tails.power, tails.unit))
    angle = xp.arcsinh((x - tails.centre) / unit) - tails.skew
    u = xp.where(is_mapped, power * xp.sinh(angle / power), x)
    _, slope, curvature = push_tails(tails, u)
    return u, gradient * slope + curvature


def pull(change: Reparameterization, x: Any, gradient: Any) -> tuple[Any, Any, Any]:
    """Give `u`, the gradient of its log density, and the log of the Jacobian."""
    xp = namespace(change, x)

    def pull_one(index: Any, carry: tuple) -> tuple:
        u, gradient, log_jacobian = pull_layer(layer_at(change, index), *carry[:2])
        return u, gradient, carry[2] + log_jacobian

    carry = x, usable_gradient(gradient), xp.zeros_like(x[..., 0])
    if xp is np:
        for index in range(change.num_layers):
            carry = pull_one(index, carry)
    else:
        first = varying_like(carry, change)
        carry = jax.lax.fori_loop(0, change.num_layers, pull_one, first)
    u, gradient = pull_tails(change.tails, *carry[:2])
    slopes = push_tails(change.tails, u)[1]
    return u, gradient, carry[2] + xp.sum(xp.log(slopes), axis=-1)


def to_chain(change: Reparameterization | None, state: FlatState) -> FlatState:
    """Express a state of the user's in the chain's coordinates."""
    if change is None:
        return state
    u, gradient, log_jacobian = pull(change, state.position, state.gradient)
    logdensity = (state.logdensity + log_jacobian).astype(state.logdensity.dtype)
    dtype = state.position.dtype
    return FlatState(u.astype(dtype), logdensity, gradient.astype(dtype), state)


def reparameterize(model: FlatModel, change: Reparameterization | None) -> FlatModel:
    """The model in the chain's coordinates. A state keeps the user's as `original`."""
    if change is None:
        return model

    def push_one(count: Array, carry: tuple) -> tuple:
        index, (u, total, inputs) = change.num_layers - 1 - count, carry
        x, log_jacobian = push_layer(layer_at(change, index), u)
        inputs = jax.lax.dynamic_update_index_in_dim(inputs, u, index, 0)
        return x, total + log_jacobian, inputs

    def with_tails(u: Array) -> tuple:
        x, slope, curvature = push_tails(change.tails, u)
        return x, slope, curvature, jnp.sum(jnp.log(slope))

    def without_tails(u: Array) -> tuple:
        plain = u, jnp.ones_like(u), jnp.zeros_like(u), jnp.zeros((), u.dtype)
        return varying_like(plain, u)

    def evaluate(u: Array) -> FlatState:
        x, slope, curvature, total = jax.lax.cond(
            change.has_tails, with_tails, without_tails, varying_like(u, change)
        )
        carry = varying_like((x, total, jnp.zeros((MAX_LAYERS, len(u)), u.dtype)))
        x, total, inputs = jax.lax.fori_loop(0, change.num_layers, push_one, carry)
        original = model.evaluate(x)

        def pull_one(index: Array, gradient: Array) -> Array:
            layer, u = layer_at(change, index), _row(inputs, index)
            return _layer_gradient(layer, _springs(layer, u), u, gradient)

        gradient = usable_gradient(original.gradient)
        gradient = jax.lax.fori_loop(0, change.num_layers, pull_one, gradient)
        logdensity = (original.logdensity + total).astype(original.logdensity.dtype)
        return FlatState(u, logdensity, gradient * slope + curvature, original)

    return model._replace(evaluate=evaluate)


def layer_at(change: Reparameterization, index: Any) -> Layer:
    return Layer(*(_row(field, index) for field in change.layers))


def _row(rows: Any, index: Any) -> Any:
    if namespace(rows, index) is np:
        return rows[index]
    return jax.lax.dynamic_index_in_dim(
        rows, index, keepdims=False, allow_negative_indices=False
    )


def _springs(layer: Layer, position: Any) -> Springs:
    offsets = position - layer.centre
    if isinstance(offsets, np.ndarray):
        return springs_at(layer, offsets[..., layer.parents])
    # XLA does not vectorise a kernel that gathers, so the gather stands alone.
    taken = offsets.at[layer.parents].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
    return springs_at(layer, computed_once(taken))


def _volume(layer: Layer, springs: Springs) -> Any:
    xp = namespace(layer, springs)
    stretch = xp.where(layer.is_child, layer.unit * springs.scale, 1)
    return xp.sum(xp.log(stretch), axis=-1)


def _layer_gradient(layer: Layer, springs: Springs, u: Any, gradient: Any) -> Any:
    """A parent also feels the children that it moves, and their Jacobian."""
    xp = namespace(layer, u)
    force = layer.unit * gradient
    by_prior, by_data = by_levels(springs, force, force * springs.scale * u + 1)
    forces = [force * weight for weight in springs.weights]
    by_bend = 2 * force * layer.bend * springs.offsets[..., 0, :]
    by_scales = [
        by_prior * layer.slopes[0, slot] + by_data * layer.slopes[1, slot]
        for slot in range(NUM_SCALE_PARENTS)
    ]
    forces, first, second = computed_once(
        (forces, by_scales[0] + by_bend, by_scales[1])
    )
    slots = xp.arange(len(layer.parents))[:, None]
    felt = xp.where(
        slots == 0, first[..., None, :], (slots == 1) * second[..., None, :]
    )
    for f, row in zip(forces, layer.means, strict=True):
        felt += f[..., None, :] * row[:-1]
    felt = computed_once(xp.where(layer.is_child, felt, 0))
    own = xp.where(layer.is_child, force * springs.scale, gradient)
    if xp is not np:
        return own.at[layer.parents].add(
            felt, mode="promise_in_bounds", wrap_negative_indices=False
        )
    count = layer.parents.size
    entries = np.ones(count), layer.parents.ravel(), np.arange(count + 1)
    incidence = sparse.csr_array(entries, (count, own.shape[-1]))
    return own + (felt.reshape(-1, count) @ incidence).reshape(own.shape)

"""Sum finite variables out of pointwise terms, when no plate declares their structure.

*Joint* variables, such as a change point, take every combination of their values. *Local*
ones, such as a mixture's assignments, are summed out element by element, which is right
if each term depends on at most one element. Probes find which, and every draw checks it.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from .._arrays import PyTree
from ..tracing._jaxprs import replay, run_part
from ._elimination import log_sum_exp, pick
from ._traces import inputs_read

MOST_TERMS = 2**25  # over all states, in one gradient
_PROBE_RADII = 0.5, 1.0, 2.0, 2.0
_TRIALS_PER_PROBE = 16
_NO_OWNER = -1

Terms = Callable[[dict[str, Any]], dict[str, Any]]


class Finite(NamedTuple):
    values: range  # of every element
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class TooManyStatesError(Exception):
    """The elements interact, and their combinations cannot all be visited."""


class Enumeration:
    """`terms` takes a dict with the continuous `position` and the finite `variables`."""

    def __init__(
        self, terms: Terms, variables: Mapping[str, Finite], position: PyTree
    ) -> None:
        self._terms, self._variables, self._position = terms, variables, position
        self._least = {
            n: np.full(x.shape, x.values[0], x.dtype) for n, x in variables.items()
        }
        shapes = jax.eval_shape(lambda x: terms(x), position | self._least)
        num_terms = sum(x.size for x in shapes.values())
        self._probe = jax.jit(lambda values: self._flat_terms(values))
        names = sorted(variables, key=lambda name: variables[name].size)
        for split in range(
            sum(x.size <= 1 for x in variables.values()), len(names) + 1
        ):
            self._joint, self._local = names[:split], names[split:]
            joint = [
                variables[n].values
                for n in self._joint
                for _ in range(variables[n].size)
            ]
            local = [variables[name].values for name in self._local]
            if num_terms * math.prod(map(len, joint + local)) > MOST_TERMS:
                break
            self._joint_states, self._local_states = map(_combinations, (joint, local))
            sizes = {variables[name].size for name in self._local}
            self._count = max(sizes, default=0)
            if len(sizes) <= 1 and (owners := self._find_owners(shapes)) is not None:
                self._owners = owners
                return
        raise TooManyStatesError

    @property
    def num_uniforms(self) -> int:
        return 1 + self._count

    def logdensity(self, position: PyTree) -> Array:
        outer, inner = self._tables(position)
        return log_sum_exp(outer + log_sum_exp(inner, 1).sum(1), 0)

    def draw(self, position: PyTree, uniforms: Array) -> tuple[dict[str, Array], Array]:
        """Also tell whether the terms at the drawn values are those that were summed."""
        outer, inner = self._tables(position)
        joint = pick(outer + log_sum_exp(inner, 1).sum(1), uniforms[0])
        local = pick(inner[joint].T, uniforms[1:])
        values = self._values(
            jnp.asarray(self._joint_states)[joint],
            jnp.asarray(self._local_states)[local],
        )
        if not self._local:
            return values, jnp.array(True)
        terms = jnp.concatenate(list(self._flat_terms(position | values).values()))
        expected = (
            outer[joint] + jnp.take_along_axis(inner[joint], local[None], 0).sum()
        )
        rounding = jnp.sqrt(jnp.finfo(terms.dtype).eps) * (1 + jnp.abs(terms).sum())
        is_equal = jnp.isfinite(terms.sum()) & (abs(terms.sum() - expected) <= rounding)
        return values, is_equal | ~jnp.isfinite(expected)

    def _tables(self, position: PyTree) -> tuple[Array, Array]:
        """Log terms by joint state, and by (joint state, local state, element)."""

        def evaluate(joint: Any, local: Any) -> dict[str, Array]:
            values = self._values(
                joint, jnp.broadcast_to(local, (self._count, len(local)))
            )
            return _with_finite_gradient(self._flat_terms, position, values)

        over_both = jax.vmap(jax.vmap(evaluate, (None, 0)), (0, None))
        outer: Any = jnp.zeros(len(self._joint_states))
        inner: Any = jnp.zeros((len(outer), len(self._local_states), self._count))
        for name, table in over_both(self._joint_states, self._local_states).items():
            owners = self._owners[name]
            owned, others = (np.flatnonzero(x) for x in (owners >= 0, owners < 0))
            if not owned.size:
                outer += table[:, 0].sum(1)
            elif np.array_equal(owners, np.arange(self._count)):
                inner += table
            else:
                outer += table[:, 0, others].sum(1)
                inner = inner.at[..., owners[owned]].add(table[..., owned])
        return outer, inner

    def _values(self, joint: Any, local: Any) -> dict[str, Any]:
        """`joint` has one value for each element, and `local` a row for each element."""
        ends = np.cumsum([0, *(self._variables[name].size for name in self._joint)])
        parts = {
            n: joint[a:b] for n, a, b in zip(self._joint, ends, ends[1:], strict=False)
        }
        parts |= {name: local[:, index] for index, name in enumerate(self._local)}
        return {
            name: parts[name].reshape(x.shape).astype(x.dtype)
            for name, x in self._variables.items()
        }

    def _flat_terms(self, values: dict[str, Any]) -> dict[str, Array]:
        terms = self._terms(values).items()
        return {n: jnp.ravel(jnp.where(jnp.isnan(x), -jnp.inf, x)) for n, x in terms}

    def _find_owners(self, shapes: dict[str, Any]) -> dict[str, np.ndarray] | None:
        """For each term, the element of the local variables that it depends on."""
        ends = np.cumsum([x.size for x in shapes.values()])
        found, trials = np.full(ends[-1], _NO_OWNER), []
        rng = np.random.default_rng(0)
        for evaluate in self._probes(rng) if self._local else ():
            states = range(len(self._local_states))
            table = np.array(
                [evaluate(np.full(self._count, state)) for state in states]
            )
            # Changing the elements whose index has one bit set reads that bit of the owner.
            varied = np.argmax(table != table[0], axis=0) * (found == _NO_OWNER)
            for state in np.unique(varied[varied > 0]):
                owners = sum(
                    (evaluate(state * (np.arange(self._count) >> bit & 1)) != table[0])
                    << bit
                    for bit in range(self._count.bit_length())
                )
                found = np.where(varied == state, owners, found)
            chosen = rng.integers(len(table), size=(_TRIALS_PER_PROBE, self._count))
            trials.append((table, chosen, np.array([evaluate(row) for row in chosen])))
        if found.max(initial=_NO_OWNER) >= self._count:
            return None
        for table, chosen, seen in trials:
            expected = np.take_along_axis(table, chosen[:, found], axis=0)
            if not np.allclose(seen, expected, rtol=1e-6, atol=0):
                return None
        return self._completed(
            dict(zip(shapes, np.split(found, ends[:-1]), strict=True))
        )

    def _completed(self, owners: dict[str, np.ndarray]) -> dict[str, np.ndarray] | None:
        """A term that no probe has changed may still change at other parameters."""
        if not self._local:
            return owners
        reads = inputs_read(lambda x: self._terms(self._position | x), self._least)
        aligned = np.arange(self._count)
        for name, found in owners.items():
            if not reads[name] & set(self._local):
                continue
            if len(found) == len(aligned) and np.all((found == aligned) | (found < 0)):
                owners[name] = aligned
            elif found.size and np.all(found < 0):
                return None
        return owners

    def _probes(self, rng: np.random.Generator) -> Iterator[Callable]:
        """Functions from each element's local state to all terms, at random parameters."""
        for radius in _PROBE_RADII:
            position = {
                name: (x + rng.uniform(-radius, radius, np.shape(x))).astype(x.dtype)
                for name, x in self._position.items()
            }
            joint = self._joint_states[rng.integers(len(self._joint_states))]

            def evaluate(
                states: np.ndarray, at: tuple = (position, joint)
            ) -> np.ndarray:
                values = self._values(at[1], self._local_states[states])
                return np.concatenate(
                    jax.tree.leaves(jax.device_get(self._probe(at[0] | values)))
                )

            yield evaluate


def _combinations(ranges: list[range]) -> np.ndarray:
    rows = list(itertools.product(*ranges))
    return np.array(rows, int).reshape(len(rows), len(ranges))


def _with_finite_gradient(terms: Terms, position: PyTree, values: PyTree) -> PyTree:
    """A state may have no weight, as when an absent species is seen, or be certain.

    Its logarithms then give NaN gradients, which would spread to the sum. They are set to
    zero where a discrete value first meets a continuous one, while still one for each term.
    """
    closed, shapes = jax.make_jaxpr(lambda a, b: terms(a | b), return_shape=True)(
        position, values
    )
    continuous, discrete = 1, 2
    reads = dict.fromkeys(closed.jaxpr.invars, discrete)
    reads |= dict.fromkeys(closed.jaxpr.invars[: len(position)], continuous)

    def visit(equation: Any, inputs: list) -> bool | list:
        pairs = zip(equation.invars, inputs, strict=True)
        given = {v: x for v, x in pairs if not isinstance(v, Literal)}
        kinds = [reads.get(variable, 0) for variable in given]
        joined = int(np.bitwise_or.reduce([0, *kinds]))
        reads.update(dict.fromkeys(equation.outvars, joined))
        if continuous not in kinds or not joined & discrete:
            return False
        results = run_part(
            closed.jaxpr, [equation], [*given], equation.outvars, [*given.values()]
        )
        return [_finite_gradient(x) if x.dtype.kind == "f" else x for x in results]

    results = replay(closed, jax.tree.leaves((position, values)), visit)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@jax.custom_vjp
def _finite_gradient(value: Array) -> Array:
    return value


_finite_gradient.defvjp(
    lambda value: (value, None),
    lambda _, gradient: (jnp.where(jnp.isfinite(gradient), gradient, 0),),
)

"""The law of `eta`, the weight of the metric against the identity."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from ._arguments import check_choice, check_positive, check_probability


@dataclass(frozen=True)
class Preconditioner:
    """The paper's zero-one-inflated beta law for the weight of the metric.

    Each transition draws a weight: 1 uses `inverse_mass_matrix` as given, 0 uses the
    identity, and values in between interpolate. The defaults are the paper's mixture.

    Parameters
    ----------
    alpha, beta
        Shapes of the beta law that gives weights strictly between 0 and 1.
    one_probability
        Probability that a weight which is 0 or 1 is 1; the paper's `p`.
    endpoint_probability
        Probability that the weight is 0 or 1; the paper's `m`.
    """

    alpha: float = 1.0
    beta: float = 1.0
    one_probability: float = 1 / 2
    endpoint_probability: float = 2 / 3

    def __post_init__(self) -> None:
        check_positive("alpha", self.alpha)
        check_positive("beta", self.beta)
        check_probability("one_probability", self.one_probability)
        check_probability("endpoint_probability", self.endpoint_probability)


_NAMED = {
    "mixture": Preconditioner(),
    "single": Preconditioner(one_probability=1.0, endpoint_probability=1.0),
    "smooth": Preconditioner(one_probability=1.0, endpoint_probability=0.0),
    "identity": Preconditioner(one_probability=0.0, endpoint_probability=1.0),
}


def resolve(preconditioner: str | Preconditioner) -> Preconditioner:
    if isinstance(preconditioner, Preconditioner):
        return preconditioner
    check_choice("preconditioner", preconditioner, _NAMED)
    return _NAMED[preconditioner]


def draw_eta(law: Preconditioner, rng_key: Array, branch: Array, value: Array) -> Array:
    """Draw from `law`, given two uniforms. Only a non-uniform beta needs the key."""
    if law.endpoint_probability == 1 and law.one_probability in (0, 1):
        return jnp.full_like(value, law.one_probability)
    interior = value
    if (law.alpha, law.beta) != (1, 1):
        interior = jax.random.beta(rng_key, law.alpha, law.beta, dtype=value.dtype)
    endpoint = (value <= law.one_probability).astype(value.dtype)
    return jnp.where(branch <= law.endpoint_probability, endpoint, interior)

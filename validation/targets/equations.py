"""Three differential equations, each as a Stan program and in NumPyro with diffrax.

The parameters are lognormal about `typical`, and every state is seen with lognormal noise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp


class Equation(NamedTuple):
    rates: Callable[[Any, Any], tuple]  # of the states `y`, given the parameters `p`
    in_stan: str
    start: tuple[float, ...]
    typical: tuple[float, ...]
    duration: float


_EQUATIONS = {
    "absorption": Equation(
        lambda y, p: (-p[0] * y[0], p[0] * y[0] - p[1] * y[1] / (p[2] + y[1])),
        "[-p[1] * y[1], p[1] * y[1] - p[2] * y[2] / (p[3] + y[2])]'",
        (10.0, 0.1),
        (0.4, 1.5, 3.0),
        10.0,
    ),
    "epidemic": Equation(
        lambda y, p: (-p[0] * y[0] * y[1], p[0] * y[0] * y[1] - p[1] * y[1]),
        "[-p[1] * y[1] * y[2], p[1] * y[1] * y[2] - p[2] * y[2]]'",
        (0.99, 0.01),
        (1.2, 0.4),
        14.0,
    ),
    "competition": Equation(
        lambda y, p: (
            p[0] * y[0] * (1 - y[0] - p[1] * y[1]),
            p[2] * y[1] * (1 - y[1] - p[3] * y[0]),
        ),
        "[p[1] * y[1] * (1 - y[1] - p[2] * y[2]), p[3] * y[2] * (1 - y[2] - p[4] * y[1])]'",
        (0.05, 0.1),
        (1.0, 0.5, 0.6, 0.7),
        12.0,
    ),
}


def _observe(equation: Equation) -> tuple[np.ndarray, np.ndarray]:
    rng, times = np.random.default_rng(0), np.linspace(0, equation.duration, 13)[1:]
    truth = equation.typical * rng.lognormal(0, 0.2, len(equation.typical))
    solution = solve_ivp(
        lambda _, y: equation.rates(y, truth),
        (0, times[-1]),
        equation.start,
        t_eval=times,
    )
    return times, solution.y.T * rng.lognormal(0, 0.1, (len(times), 2))


def _in_stan(equation: Equation) -> tuple[str, dict[str, Any]]:
    code = f"""
functions {{ vector rates(real t, vector y, vector p) {{ return {equation.in_stan}; }} }}
data {{ int N, P; array[N] real times; array[N] vector[2] seen; vector[2] start;
       vector[P] typical; }}
parameters {{ vector<lower=0>[P] p; real<lower=0> sigma; }}
model {{
  array[N] vector[2] y = ode_rk45(rates, start, 0, times, p);
  p ~ lognormal(log(typical), 0.5);
  sigma ~ lognormal(-2, 1);
  for (n in 1:N) seen[n] ~ lognormal(log(y[n]), sigma);
}}"""
    times, seen = _observe(equation)
    data = {"N": len(times), "P": len(equation.typical), "times": times.tolist()}
    data |= {
        "seen": seen.tolist(),
        "start": equation.start,
        "typical": equation.typical,
    }
    return code, data


def _in_numpyro(equation: Equation) -> Callable:
    import diffrax
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from numpyro import sample

    times, seen = _observe(equation)
    term = diffrax.ODETerm(lambda _, y, p: jnp.stack(equation.rates(y, p)))

    def model() -> None:
        solution = diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0.0,
            times[-1],
            None,
            jnp.array(equation.start),
            sample("p", dist.LogNormal(np.log(equation.typical), 0.5)),
            saveat=diffrax.SaveAt(ts=jnp.asarray(times)),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            max_steps=256,
            throw=False,  # NumPyro's NUTS would end at the first failure
        )
        noise = sample("sigma", dist.LogNormal(-2, 1))
        sample("seen", dist.Normal(jnp.log(solution.ys), noise), obs=np.log(seen))

    return model


EQUATION_PROGRAMS = {
    f"written/{n}": partial(_in_stan, x) for n, x in _EQUATIONS.items()
}
EQUATION_MODELS = {
    f"numpyro_{n}": partial(_in_numpyro, x) for n, x in _EQUATIONS.items()
}

"""The usual bridge sampler: a normal proposal, fitted to half of Stan's draws."""

from typing import Any

import numpy as np
from scipy import stats

from blackjax_automala.evidence._bridge import bridge, variance_over_chains

from ..targets.programs import read_program
from .capped_runs import NUM_CHAINS, NUM_DRAWS, require


def normal_bridge(seed: int, target: str) -> dict[str, Any]:
    """For a program that keeps its constants, as those of brms do."""
    require("stanli")
    import stanli

    program = read_program(target)
    bridged = stanli.bridgestan_model(stan_code=program.code, data=program.data)
    fit = stanli.Model(stan_code=program.code, data=program.data).sample(
        chains=NUM_CHAINS, samples=NUM_DRAWS, seed=seed, refresh=0, parallel_chains=1
    )
    draws = np.stack([_element(fit, name) for name in bridged.param_names()], axis=-1)
    positions = np.apply_along_axis(
        lambda values: bridged.param_unconstrain(values.copy()), -1, draws
    )
    size = positions.shape[-1]
    fitted, judged = (half.reshape(-1, size) for half in np.split(positions, 2, axis=1))
    covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(np.cov(fitted.T)))
    normal = stats.multivariate_normal(fitted.mean(axis=0), covariance)

    def logdensity(position: np.ndarray) -> float:
        try:
            return bridged.log_density(position.copy())
        except RuntimeError:
            return -np.inf

    found = bridge(
        *(
            np.apply_along_axis(logdensity, 1, rows) - normal.logpdf(rows)
            for rows in (normal.rvs(len(judged), random_state=seed), judged)
        )
    )
    variance = variance_over_chains(found.upper_influence.reshape(1, NUM_CHAINS, -1))[0]
    variance += found.lower_influence.var() / len(judged)
    return {"estimate": found.log_ratio, "error": np.sqrt(variance), "dimension": size}


def _element(fit: Any, label: str) -> np.ndarray:
    name, *indices = label.split(".")
    return fit.draws(name)[(..., *(int(index) - 1 for index in indices))]

"""What is kept of a run on a real model: its worst ESS and R-hat, means and quantiles."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import arviz
import numpy as np

COMPARED = (0.1, 0.5, 0.9)
_TAILS = (0.05, 0.95)
GRID = np.linspace(0, 1, 201)
_ELEMENTS_COMPARED = 10  # of each variable
# The diagonal of a correlation matrix varies by this much, and only by rounding.
_ROUNDING = 1e-12


def bulk_and_strict_ess(values: np.ndarray) -> tuple[float, float]:
    """The ESS of a mean, and that on which an interval or a deviation rests.

    The strict one is the least of the bulk ESS, the tail ESS, and the bulk ESS of the
    distance from the median. `values` has the axes (chain, draw).
    """
    bulk = float(arviz.ess(values, method="bulk"))
    tails = [float(arviz.ess(values, method="quantile", prob=p)) for p in _TAILS]
    spread = float(arviz.ess(np.abs(values - np.median(values)), method="bulk"))
    return bulk, min(bulk, *tails, spread)


def score(
    draws: Mapping[str, np.ndarray],
    parameters: Collection[str],
    reference: Mapping[str, tuple[float, float]],
) -> dict[str, Any]:
    """ESS and R-hat cover `parameters`. Errors of the means are in standard errors.

    `ess` and `slowest` go by the bulk ESS, as they do in every saved result.
    """
    bulk, strict, quantiles = {}, {}, {}
    rhats, errors = [], []
    referenced = {name.partition("[")[0] for name in reference}
    for name in sorted({*parameters, *referenced} & set(draws)):
        stride = -(-draws[name][0, 0].size // _ELEMENTS_COMPARED)
        for index, (label, values) in enumerate(_elements(name, draws[name])):
            if np.ptp(values) <= _ROUNDING * np.abs(values).max():
                continue
            if label in reference:
                truth, own = reference[label]
                error = np.hypot(np.asarray(arviz.mcse(values)).item(), own)
                errors.append(float(abs(values.mean() - truth) / error))
            if name not in parameters:
                continue
            bulk[label], strict[label] = bulk_and_strict_ess(values)
            rhats.append(float(arviz.rhat(values)))
            if index % stride == 0:
                quantiles[label] = _quantiles(values)
    return {
        "strict_ess": min(strict.values()),
        "strict_slowest": min(strict, key=strict.__getitem__),
        "ess": min(bulk.values()),
        "slowest": min(bulk, key=bulk.__getitem__),
        "rhat": float(np.max(rhats)),
        "errors": errors,
        "quantiles": quantiles,
    }


def _elements(name: str, draws: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for index in np.ndindex(draws.shape[2:]):
        label = f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name
        yield label, np.ascontiguousarray(draws[(..., *index)])


def _quantiles(values: np.ndarray) -> dict[str, list[float]]:
    ess = [float(arviz.ess(values, method="quantile", prob=p)) for p in COMPARED]
    return {"grid": np.quantile(values, GRID).tolist(), "ess": ess}

"""Simulation-based calibration of the default call, and of a twin that stops when lucky."""

import numpy as np
from scipy import special, stats

from ..cells import cell
from ..measurements.calibration import HIERARCHIES, QUANTITIES
from ..metrics.errors import FALSE_ALARM_RATE
from ._base import Cells, Experiment, Findings, Profile, Results, Table, check

_BATCH = 50
_TESTS = 3
P_LIMIT = FALSE_ALARM_RATE / (_TESTS * len(QUANTITIES) * len(HIERARCHIES))


def _cells(profile: Profile) -> Cells:
    return {
        (name, batch): cell("calibration", target=name, repeats=_BATCH, batch=batch)
        for batch in range(0 if profile.user_sampler else profile.pick(2, 20, 200))
        for name in HIERARCHIES
    }


def smallest_p_value(ranks: np.ndarray) -> float:
    """Test independent uniforms: their whole law, their location and their spread."""
    z = special.ndtri(ranks)
    location = 2 * stats.norm.sf(abs(z.sum()) / np.sqrt(len(z)))
    spread = 2 * min(stats.chi2.sf(z @ z, len(z)), stats.chi2.cdf(z @ z, len(z)))
    return float(min(stats.kstest(ranks, "uniform").pvalue, location, spread))


def _analyse(results: Results) -> Findings:
    rows, verdicts = [], []
    for name in HIERARCHIES:
        batches = [r for (model, _), r in results.items() if model == name]
        ranks, twin_ranks, is_warned = (
            np.concatenate([r[field] for r in batches])
            for field in ("ranks", "twin_ranks", "is_warned")
        )
        sound = list(map(smallest_p_value, ranks.T))
        broken = min(map(smallest_p_value, twin_ranks.T))
        rows.append([name, len(ranks), int(is_warned.sum()), *sound, broken])
        verdicts += [
            check(
                f"The default call is calibrated on {name}",
                min(sound) > P_LIMIT,
                f"p = {min(sound):.1e}, limit {P_LIMIT:.1e}; {len(ranks)} data sets",
            ),
            check(
                f"Calibration on {name} catches: stopping at a lucky stretch",
                broken < P_LIMIT,
                f"p = {broken:.1e}",
            ),
        ]
    columns = ["model", "data sets", "runs warned", *QUANTITIES, "the broken twin"]
    title = f"The smallest p-value of each quantity's ranks; the limit is {P_LIMIT:.1e}"
    return Findings(verdicts, [Table(title, columns, rows)])


EXPERIMENTS = [
    Experiment(
        "calibration", "check", "Calibration of the default call", _cells, _analyse
    )
]

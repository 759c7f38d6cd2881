"""How the paper's comparisons with NUTS depend on the length of the chains.

minESS gives a stuck or biased chain at least the root of its length. So short runs flatter
NUTS where it misses a funnel's neck.
"""

import numpy as np

from ._base import (
    Cells,
    Experiment,
    Findings,
    Profile,
    Results,
    Table,
    claim,
    geometric_mean,
    is_lower,
    paper_cost,
    total_gradients,
)
from .sweeps import NUTS, OURS, paper_run

_PRECONDITIONERS = (OURS, "automala_single", "automala_smooth")
_HORSESHOE = "horseshoe, ionosphere, 10 rows"


def _cells(profile: Profile) -> Cells:
    cells: Cells = {
        (f"funnel, scale {scale:g}", length, sampler): paper_run(
            profile, ["funnel", 2, scale], 2, sampler, length
        )
        for scale in (2.0, 1.0)
        for length in profile.pick([9], [12, 17], [12, 16, 20])
        for sampler in (*_PRECONDITIONERS, NUTS)
    }
    length = profile.pick(9, 14, 14)
    for sampler in (OURS, NUTS):
        cells[_HORSESHOE, length, sampler] = paper_run(
            profile, ["horseshoe", "ionosphere", 10], 68, sampler, length
        )
    return cells


def _analyse(results: Results) -> Findings:
    longest = {name: length for name, length, _ in results}
    funnels = [name for name in longest if name != _HORSESHOE]

    def votes(names: list[str], samplers: tuple[str, ...]) -> list[int]:
        return [
            is_lower(
                *(paper_cost(results[name, longest[name], s]) for s in (sampler, NUTS))
            )
            for name in names
            for sampler in samplers
        ]

    verdicts = [
        claim(
            "In long runs, funnel: fewer gradients per minESS than NUTS",
            votes(funnels, (OURS,)),
        ),
        claim(
            "In long runs, funnel: all three preconditioners beat NUTS",
            votes(funnels, _PRECONDITIONERS),
            "comparisons",
        ),
        claim(
            "At the paper's length, horseshoe: fewer gradients per minESS than NUTS",
            votes([_HORSESHOE], (OURS,)),
            "cases",
        ),
    ]
    rows = [
        [
            name,
            f"2^{length}",
            sampler,
            geometric_mean(paper_cost(r)),
            np.median(r["min_ess"]),
            total_gradients(r).mean() / 2 ** (length + 1),
            r["rhat"],
        ]
        for (name, length, sampler), r in results.items()
    ]
    columns = [
        "target",
        "iterations",
        "sampler",
        "gradients per minESS",
        "minESS",
        "gradients an iteration",
        "R-hat",
    ]
    return Findings(
        verdicts, [Table("Equal iterations, as in the paper", columns, rows)]
    )


EXPERIMENTS = [
    Experiment(
        "lengths", "paper", "The paper's claims by length of run", _cells, _analyse
    )
]

"""The nine horseshoe cases, at equal gradient budgets."""

import numpy as np

from ..cells import cell
from ..targets.hierarchical import HORSESHOE_DATASETS
from ._base import (
    Cells,
    Experiment,
    Findings,
    Profile,
    Results,
    Table,
    claim,
    geometric_mean,
    goal,
    is_lower,
    paper_cost,
    total_gradients,
)
from ._plots import dots, panels

_PUBLISHED = "automala_published"
_SAMPLERS = ("autohmc", _PUBLISHED, "nuts")


def _cells(profile: Profile) -> Cells:
    every: list[tuple] = [
        (name, rows) for name in HORSESHOE_DATASETS for rows in (10, 100, None)
    ]
    cases: list[tuple] = profile.pick(
        [("ionosphere", 10), ("ionosphere", 100)], every, every
    )
    return {
        (f"{name}, {rows or 'all'} rows", sampler): cell(
            "by_length",
            target=["horseshoe", name, rows],
            sampler=sampler,
            chains=profile.pick(2, 4, 20),
            draws=2 ** profile.pick(8, 11, 14),
            gradients=2 ** profile.pick(17, 20, 24),
            # autoMALA gets about as many warm-up gradients as NUTS takes by default.
            warmup=2 ** profile.pick(14, 16, 19) - 2
            if sampler == _PUBLISHED
            else profile.pick(200, None, 2**14),
        )
        for name, rows in cases
        for sampler in _SAMPLERS
    }


def _analyse(results: Results) -> Findings:
    cases = list(dict.fromkeys(key[0] for key in results))
    costs = {s: [paper_cost(results[case, s]) for case in cases] for s in _SAMPLERS}
    figure, (ax,) = panels(1, 1, width=8)
    dots(ax, cases, dict(costs))
    ax.set_xlabel("gradients per minESS, warm-up included")

    votes = list(map(is_lower, costs[_PUBLISHED], costs["nuts"]))
    verdicts = [
        claim("Horseshoe: fewer gradients per minESS than NUTS", votes, "cases")
    ]
    means = {s: np.array(list(map(geometric_mean, costs[s]))) for s in _SAMPLERS}
    for peer in ("nuts", _PUBLISHED):
        gains = means[peer] / means["autohmc"]
        overall, wins = geometric_mean(gains), f"{np.sum(gains > 1)} of {len(cases)}"
        statement = f"Horseshoe: autoHMC beats {peer}"
        verdicts += [
            goal(
                f"{statement} in the geometric mean",
                overall > 1,
                f"{overall:.2f} times",
            ),
            goal(f"{statement} in each case (aim)", np.all(gains > 1), wins),
        ]
    rows = [
        [
            *key,
            geometric_mean(paper_cost(r)),
            np.median(r["min_ess"]),
            r["rhat"],
            total_gradients(r).mean(),
        ]
        for key, r in results.items()
    ]
    columns = [
        "case",
        "sampler",
        "gradients per minESS",
        "minESS",
        "R-hat",
        "gradients",
    ]
    return Findings(verdicts, [Table("Per chain", columns, rows)], figure)


EXPERIMENTS = [
    Experiment("horseshoe", "paper", "Horseshoe regression", _cells, _analyse)
]

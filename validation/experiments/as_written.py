"""Funnels, bananas, heavy tails and horseshoes, with no rewriting of the model."""

import numpy as np

from ..cells import cell
from ..targets.hierarchical import HORSESHOE_DATASETS
from ._base import Cells, Experiment, Findings, Profile, Result, Results, Table, goal

_SHAPES = {
    "funnel": ["funnel", 2.0],
    "steep funnel": ["funnel", 1.0],
    "banana": ["banana", 1.0],
}


def _cells(profile: Profile) -> Cells:
    targets: dict[tuple, list] = {("Cauchy", 3): ["cauchy", 3]}
    for size in profile.pick([10], [2, 10, 100], [2, 4, 10, 30, 100]):
        targets["normal", size] = ["normal", size]
        for name, (family, scale) in _SHAPES.items():
            targets[name, size] = plain = [family, size, scale]
            targets[f"{name}, disguised", size] = ["disguised", plain]
    if profile.name == "quick":
        targets = {
            key: x
            for key, x in targets.items()
            if key[0] in ("Cauchy", "normal", "funnel, disguised", "banana")
        }
    else:
        targets |= {
            ("horseshoe", name): ["horseshoe", name] for name in HORSESHOE_DATASETS
        }
        targets["groups", 20_000] = ["groups", 20_000]
    return {
        key: cell("at_defaults", target=target, repeats=1 if key[0] == "groups" else 3)
        for key, target in targets.items()
    }


def _cost(result: Result, ess: str = "strict_ess") -> float:
    return float(np.median(result["gradients"] / result[ess]))


def _analyse(results: Results) -> Findings:
    ratios = {
        key: _cost(r) / _cost(results["normal", key[1]])
        for key, r in results.items()
        if key[0].partition(",")[0] in _SHAPES
    }
    worst, shares = (
        max(ratios, key=ratios.__getitem__),
        results["Cauchy", 3]["outer_share"],
    )
    verdicts = [
        goal(
            "Funnels and bananas cost at most 5 times a normal",
            ratios[worst] <= 5,
            f"median {np.median(list(ratios.values())):.1f} times; "
            f"at worst {ratios[worst]:.1f}: {worst[0]}, d={worst[1]}",
        ),
        goal(
            "Cauchy coordinates have 0.007 to 0.014 of their draws in the outer 1%",
            0.007 <= np.median(shares) <= 0.014,
            ", ".join(f"{share:.4f}" for share in shares),
        ),
    ]
    if rhats := [
        x for key, r in results.items() if key[0] == "horseshoe" for x in r["rhat"]
    ]:
        count = sum(rhat <= 1.01 for rhat in rhats)
        verdicts.append(
            goal(
                "Horseshoe regressions reach R-hat 1.01 in every run",
                count == len(rhats),
                f"{count} of {len(rhats)} runs",
            )
        )
    rows = [
        [
            *key,
            _cost(r),
            _cost(r, "ess"),
            ratios.get(key),
            r["strict_ess"].min(),
            f"{r['rhat'].max():.3f}",
            np.median(r["cpu_seconds"]),
        ]
        for key, r in results.items()
    ]
    columns = [
        "target",
        "size or data",
        "gradients for each strict effective draw",
        "for each bulk one",
        "times a normal's",
        "least strict ESS",
        "highest R-hat",
        "CPU seconds",
    ]
    return Findings(verdicts, [Table("sample at its defaults", columns, rows)])


EXPERIMENTS = [
    Experiment("as_written", "goal", "Hard targets as written", _cells, _analyse)
]

"""The bare kernels against NUTS and WALNUTS on hard targets: cost, and bias."""

import numpy as np
from scipy import stats

from ..cells import cell
from ..metrics.errors import z_limit
from ..metrics.ess import replicate_ess
from ._base import Cells, Experiment, Findings, Profile, Result, Results, Table, goal
from ._plots import dots, panels
from .moments import reference_of

_TARGETS: dict[str, list] = {
    "funnel, d=2, scale 2": ["funnel", 2, 2.0],
    "funnel, d=2, scale 1": ["funnel", 2, 1.0],
    "funnel, d=10, scale 2": ["funnel", 10, 2.0],
    "banana, d=2, scale 1": ["banana", 2, 1.0],
    "centred eight schools": ["eight_schools"],
}
# A chain is stuck if it covers less than this share of the exact variance.
_STUCK = 0.2


def _cells(profile: Profile) -> Cells:
    sizes = {
        "chains": profile.pick(12, 48, 192),
        "gradients": profile.pick(1, 5, 5) * 10**5,
    }
    every = ["autohmc", "automala", "nuts", "nuts_0.95"]
    names = list(_TARGETS)
    cells: Cells = {}
    for name in profile.pick(names[2:4], names, names):
        target = _TARGETS[name]
        for sampler in profile.pick(["autohmc", "nuts"], every, every):
            cells[name, sampler] = cell(
                "by_budget", target=target, sampler=sampler, **sizes
            )
        cells[name, "walnuts"] = cell("walnuts", target=target, **sizes)
    return cells


def _measure(name: str, r: Result) -> dict[str, float]:
    exact = reference_of(_TARGETS[name])
    assert exact.square_variance is not None
    spent = r["gradients"].mean()
    ess, low, high = replicate_ess(r["mean"], exact.mean[0], exact.variance[0])
    square_ess = replicate_ess(r["square"], exact.square[0], exact.square_variance[0])[
        0
    ]
    return {
        "cost": spent / ess,
        "95% from": spent / high,
        "95% to": spent / low,
        "cost of the square": spent / square_ess,
        "bias of mean (z)": stats.ttest_1samp(r["mean"], exact.mean[0]).statistic,
        "bias of square (z)": stats.ttest_1samp(r["square"], exact.square[0]).statistic,
        "stuck chains": int(
            np.sum(r["square"] - r["mean"] ** 2 < _STUCK * exact.variance[0])
        ),
        "failed chains": len(r.get("failures", ())),
        "warm-up gradients": r["warmup_gradients"].mean(),
    }


def _analyse(results: Results) -> Findings:
    found = {key: _measure(key[0], r) for key, r in results.items() if "mean" in r}
    names = list(dict.fromkeys(key[0] for key in found))
    samplers = [
        s
        for s in dict.fromkeys(k[1] for k in found)
        if all((n, s) in found for n in names)
    ]
    ours = [found[name, "autohmc"] for name in names]

    verdicts = []
    for peer, needed, statement in (
        ("nuts", 10, "10 times fewer gradients than default NUTS on each"),
        ("walnuts", 1, "fewer gradients than WALNUTS on each (aim)"),
    ):
        if peer in samplers:
            gains = [
                found[n, peer]["cost"] / found[n, "autohmc"]["cost"] for n in names
            ]
            evidence = ", ".join(f"{gain:.3g}" for gain in gains) + " times"
            verdicts.append(
                goal(f"Hard targets: {statement}", min(gains) >= needed, evidence)
            )
    bias = max(abs(row[f"bias of {m} (z)"]) for row in ours for m in ("mean", "square"))
    limit = z_limit(2 * len(names), len(results[names[0], "autohmc"]["mean"]) - 1)
    stuck = sum(row["stuck chains"] for row in ours)
    verdicts.append(
        goal(
            "Hard targets: unbiased moments and no stuck chain",
            bias < limit and stuck == 0,
            f"largest bias {bias:.1f} standard errors, limit {limit:.1f}; {stuck} stuck",
        )
    )

    figure, (ax,) = panels(1, 1, width=8)
    keys = ("95% from", "cost", "95% to")
    dots(
        ax,
        names,
        {s: [[found[n, s][k] for k in keys] for n in names] for s in samplers},
    )
    ax.set_xlabel("sampling gradients per replicate ESS, with 95% intervals")
    rows = [[*key, *row.values()] for key, row in found.items()]
    title = "Cost is sampling gradients per replicate ESS of the hard coordinate"
    return Findings(
        verdicts, [Table(title, ["target", "sampler", *ours[0]], rows)], figure
    )


EXPERIMENTS = [
    Experiment(
        "hard_targets", "goal", "The bare kernels against NUTS", _cells, _analyse
    )
]

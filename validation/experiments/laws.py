"""The statistical laws that Pigeons.jl's tests expect of autoMALA."""

import numpy as np

from ..cells import cell
from ._base import (
    Cells,
    Experiment,
    Findings,
    Profile,
    Results,
    Table,
    check,
    geometric_mean,
)

_ORDER = ("automala_identity", "automala_published", "automala_single")


def _cells(profile: Profile) -> Cells:
    if profile.user_sampler:
        return {}
    sizes = {"chains": profile.pick(3, 8, 20), "warmup": 2**13 - 2, "draws": 2**13}
    cells: Cells = {
        ("normal", d): cell(
            "by_length", target=["normal_logdensity", d], sampler="automala", **sizes
        )
        for d in profile.pick(
            [1, 8, 32, 128, 1000], *[[*(2**k for k in range(8)), 1000]] * 2
        )
    }
    for sampler in _ORDER:
        cells["order", sampler] = cell(
            "by_length", target=["anisotropic", 1], sampler=sampler, thinning=8, **sizes
        )
    cells["rounds", 1] = cell("rounds", target=["normal", 1], chains=8, num_rounds=15)
    return cells


def _analyse(results: Results) -> Findings:
    normals = {d: r for (kind, d), r in results.items() if kind == "normal"}
    acceptance = {d: r["acceptance"].mean() for d, r in normals.items()}
    costs = {
        d: geometric_mean(r["gradients"] / r["bulk_ess"]) for d, r in normals.items()
    }
    small = [d for d in costs if d <= 128]
    slope = np.polyfit(np.log(small), np.log([costs[d] for d in small]), 1)[0]
    steps = results["rounds", 1]["step_size"]
    drift = np.abs(steps[:, 9] / steps[:, 14] - 1).mean()
    ess = [geometric_mean(results["order", name]["bulk_ess"]) for name in _ORDER]
    verdicts = [
        check(
            "Mean acceptance exceeds 0.4 on normals of 1 to 1000 dimensions",
            min(acceptance.values()) > 0.4,
            f"lowest {min(acceptance.values()):.2f}",
        ),
        check(
            "The tuned step moves by under 10% between rounds 10 and 15",
            drift < 0.1,
            f"{drift:.1%} on average over chains",
        ),
        check(
            "Gradients per effective log density grow as d^(0.33 +- 0.15)",
            abs(slope - 0.33) < 0.15,
            f"exponent {slope:.2f} from 1 to 128 dimensions",
        ),
        check(
            "ESS is ordered identity < mixture < single at precisions 100 and 0.01",
            ess[0] < ess[1] < ess[2],
            ", ".join(f"{value:.0f}" for value in ess),
        ),
    ]
    rows = [[d, acceptance[d], costs[d]] for d in normals]
    columns = ["dimension", "acceptance", "gradients per ESS of the log density"]
    return Findings(verdicts, [Table("Standard normals", columns, rows)])


EXPERIMENTS = [
    Experiment("laws", "check", "Laws from Pigeons.jl's tests", _cells, _analyse)
]

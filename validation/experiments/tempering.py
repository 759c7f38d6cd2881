"""`sample_tempered` against exact answers, and against SMC and nested sampling."""

import numpy as np
from scipy import stats

from ..cells import cell
from ..metrics.errors import FALSE_ALARM_RATE, z_limit
from ..targets.multimodal import MULTIMODAL
from ._base import (
    Cells,
    Experiment,
    Findings,
    Profile,
    Result,
    Results,
    Table,
    Verdict,
    check,
    goal,
)

_LARGE = ("many-well", "regression")
_OURS, _ONE_LEG, _NO_PRIOR = (
    "sample_tempered",
    "without the fitted Gaussian",
    "without the prior",
)
_PEERS = ("SMC", "dynesty")


def _swap_cells(profile: Profile) -> Cells:
    kernels = [] if profile.user_sampler else ["parallel tempering", "wrong swap rule"]
    return {
        name: cell(
            "swap_invariance", kernel=name, chains=profile.pick(20_000, 100_000, 10**6)
        )
        for name in kernels
    }


def _swaps(results: Results) -> Findings:
    right, wrong = (r["p_values"] for r in results.values())
    limit = FALSE_ALARM_RATE / right.size
    verdicts = [
        check(
            "Swaps keep every rung's law",
            right.min() > limit,
            f"p = {right.min():.1e}, limit {limit:.1e}",
        ),
        check(
            "The invariance test catches: a wrong swap rule",
            wrong.min() < limit,
            f"p = {wrong.min():.1e}",
        ),
    ]
    return Findings(verdicts, [])


def _cells(profile: Profile) -> Cells:
    cells: Cells = {}
    for name in profile.pick(["egg box"], *[list(MULTIMODAL)] * 2):
        cells[name, _OURS] = cell(
            "tempered", target=name, repeats=profile.pick(8, 40, 200)
        )
        if profile.name != "quick":
            few = {"target": name, "repeats": profile.pick(0, 2, 40)}
            cells[name, _ONE_LEG] = cell("tempered", fit_gaussian=False, **few)
            cells[name, _NO_PRIOR] = cell("tempered", has_prior=False, **few)
            cells[name, "SMC"] = cell(
                "smc", target=name, repeats=profile.pick(0, 8, 40)
            )
            cells[name, "dynesty"] = cell(
                "nested",
                target=name,
                live_points=profile.pick(0, 120 if name in _LARGE else 500, 500),
            )
    return cells


def _error(sampler: str, r: Result) -> float:
    """The actual error where there are runs enough, and otherwise the stated one."""
    is_measured = sampler in (_OURS, "SMC")
    return float(np.sqrt(np.mean(r["miss" if is_measured else "error"] ** 2)))


def _seconds(sampler: str, r: Result, error: float) -> float:
    """The first call's compiling, and a run that is scaled to reach `error`."""
    first, *later = r["cpu_seconds"]
    run = np.median(later or [first])
    return max(first - run, 0) + run * (_error(sampler, r) / error) ** 2


def _accuracy(ours: dict[str, Result]) -> list[Verdict]:
    t = np.hstack(
        [stats.ttest_1samp(r["weight_misses"], 0).statistic for r in ours.values()]
    )
    count = len(next(iter(ours.values()))["miss"])
    limit, largest = (
        z_limit(len(t), count - 1),
        max(r["error"].max() for r in ours.values()),
    )
    verdicts = [
        check(
            "Tempering weights every mode correctly",
            np.abs(t).max() < limit,
            f"{len(t)} weights; largest error {np.abs(t).max():.1f}, limit {limit:.1f}",
        ),
        goal(
            "The evidence has a standard error under 0.2",
            largest < 0.2,
            f"at most {largest:.3f}",
        ),
    ]
    if count >= 40:
        shares = list(map(_coverage, ours.values()))
        verdicts.append(
            goal(
                "The truth lies within two stated errors in 85% of runs",
                min(shares) >= 0.85,
                ", ".join(f"{x:.0%}" for x in shares),
            )
        )
    return verdicts


def _coverage(r: Result) -> float:
    return float(np.mean(np.abs(r["miss"]) <= 2 * r["error"]))


def _analyse(results: Results) -> Findings:
    ours = {name: r for (name, sampler), r in results.items() if sampler == _OURS}
    verdicts = _accuracy(ours)
    rows = [
        [
            *key,
            r["miss"].mean(),
            np.sqrt(np.mean(r["miss"] ** 2)),
            r["error"].mean(),
            f"{_coverage(r):.0%}",
            " + ".join(f"{x:.1f}" for x in r["barriers"].mean(axis=0)),
            r["round_trips"].mean(),
            np.median(r["ess"]),
            f"{np.mean(r['num_warnings'] > 0):.0%}",
            r["cpu_seconds"][-1],
        ]
        for key, r in results.items()
        if key[1] not in _PEERS
    ]
    columns = [
        "target",
        "run",
        "bias",
        "actual error",
        "stated error",
        "within two",
        "barriers",
        "round trips",
        "ESS",
        "warned",
        "CPU seconds",
    ]
    tables = [Table("The log evidence", columns, rows)]
    if all((name, "SMC") in results for name in ours):
        seconds = {
            name: [
                _seconds(s, results[name, s], _error(_OURS, r))
                for s in (_OURS, *_PEERS)
            ]
            for name, r in ours.items()
        }
        for index, peer in enumerate(_PEERS, 1):
            gains = [seconds[name][index] / seconds[name][0] for name in _LARGE]
            verdicts.append(
                goal(
                    f"From 10 dimensions, less time than {peer} at equal error",
                    min(gains) > 1,
                    ", ".join(f"{x:.3g}" for x in gains) + " times as fast",
                )
            )
        rows = [
            [
                name,
                _error(_OURS, r),
                *seconds[name],
                *(_error(s, results[name, s]) for s in _PEERS),
                results[name, "dynesty"]["miss"][0],
            ]
            for name, r in ours.items()
        ]
        columns = [
            "target",
            "error",
            _OURS,
            *_PEERS,
            "SMC's own error",
            "dynesty's stated error",
            "dynesty's miss",
        ]
        tables.append(
            Table("CPU seconds to reach our error, compiling included", columns, rows)
        )
    return Findings(verdicts, tables)


EXPERIMENTS = [
    Experiment("swaps", "check", "Invariance of the swaps", _swap_cells, _swaps),
    Experiment("evidence", "goal", "Modes and the evidence", _cells, _analyse),
]

"""`sample_tempered` against exact answers, and against SMC and nested sampling."""

import numpy as np
from scipy import stats

from ..cells import cell
from ..measurements.ladder import BROKEN, SOUND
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

_OURS = "sample_tempered"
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


def _ladder_cells(profile: Profile) -> Cells:
    chains = profile.pick(10_000, 100_000, 10**6)
    kernels = [] if profile.user_sampler else [SOUND, BROKEN]
    return {
        name: cell("ladder_invariance", kernel=name, chains=chains) for name in kernels
    }


def _ladder(results: Results) -> Findings:
    right, wrong = results[SOUND]["p_values"], results[BROKEN]["p_values"]
    limit, moved = FALSE_ALARM_RATE / right.size, results[SOUND]["moved"].min()
    verdicts = [
        check(
            "The kernel of sample_tempered keeps every rung's law",
            right.min() > limit,
            f"p = {right.min():.1e}, limit {limit:.1e}; each rung moved in {moved:.0%}",
        ),
        check(
            f"The invariance test catches: {BROKEN}",
            wrong.min() < limit,
            f"p = {wrong.min():.1e}",
        ),
    ]
    return Findings(verdicts, [])


def _cells(profile: Profile) -> Cells:
    cells: Cells = {}
    for name in profile.pick(["egg box"], *[list(MULTIMODAL)] * 2):
        cells[name, _OURS] = cell(
            "tempered", target=name, repeats=profile.pick(8, 20, 200)
        )
        if profile.name != "quick":
            cells[name, "SMC"] = cell(
                "smc", target=name, repeats=profile.pick(0, 8, 40)
            )
            few = 120 if MULTIMODAL[name]().prior.dimension >= 20 else 500
            cells[name, "dynesty"] = cell(
                "nested", target=name, live_points=profile.pick(0, few, 500)
            )
    return cells


def _error(sampler: str, r: Result) -> float:
    """The actual error where there are runs enough, and otherwise the stated one."""
    is_measured = sampler in (_OURS, "SMC")
    return float(np.sqrt(np.nanmean(r["miss" if is_measured else "error"] ** 2)))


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
        max(np.nanmax(r["error"]) for r in ours.values()),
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
    worst = max(np.abs(r["weight_misses"]).max() for r in ours.values())
    verdicts.append(
        goal(
            "Every run has each weight within 0.05",
            worst < 0.05,
            f"at most {worst:.3f}",
        )
    )
    misses = np.hstack([np.abs(r["miss"]) / r["error"] for r in ours.values()])
    num_runs, misses = len(misses), misses[~np.isnan(misses)]
    verdicts.append(
        check(
            "No evidence is off by five stated errors",
            np.all(misses <= 5),
            f"at most {misses.max(initial=0):.1f} in {len(misses)} runs",
        )
    )
    verdicts.append(
        goal(
            "Nine in ten runs give an evidence",
            len(misses) >= 0.9 * num_runs,
            f"{len(misses)} of {num_runs}",
        )
    )
    if len(misses) >= 100:
        verdicts.append(
            goal(
                "The truth lies within two stated errors in 90% of runs",
                np.mean(misses <= 2) >= 0.9,
                f"{np.mean(misses <= 2):.1%} of {len(misses)}",
            )
        )
    return verdicts


def _coverage(r: Result) -> float:
    """Among the runs that give an evidence."""
    return float(np.mean((np.abs(r["miss"]) <= 2 * r["error"])[~np.isnan(r["miss"])]))


def _gradients(sampler: str, r: Result, error: float) -> float:
    return float(np.mean(r["gradients"]) * (_error(sampler, r) / error) ** 2)


def _against_peers(results: Results, errors: dict[str, float]) -> Findings:
    """Each peer's run is scaled to reach our error."""
    gains = {}
    for name, error in errors.items():
        ours, smc = (_gradients(s, results[name, s], error) for s in (_OURS, "SMC"))
        own, *others = (_seconds(s, results[name, s], error) for s in (_OURS, *_PEERS))
        gains[name] = [smc / ours, *(seconds / own for seconds in others)]
    verdicts = []
    for index, claim in {
        0: "fewer gradients than SMC",
        2: "less time than dynesty",
    }.items():
        least = min(gains, key=lambda name: gains[name][index])
        ratio = gains[least][index]
        verdicts.append(
            goal(
                f"At equal error, {claim}", ratio > 1, f"least: {ratio:.3g} on {least}"
            )
        )
    rows = [
        [
            name,
            *each,
            _error("SMC", results[name, "SMC"]),
            results[name, "dynesty"]["miss"][0],
        ]
        for name, each in gains.items()
    ]
    columns = ["target", "SMC's gradients", "SMC's time", "dynesty's time"]
    columns += ["SMC's own error", "dynesty's miss"]
    return Findings(
        verdicts, [Table("Cost to reach our error, over ours", columns, rows, "peers")]
    )


def _analyse(results: Results) -> Findings:
    ours = {name: r for (name, sampler), r in results.items() if sampler == _OURS}
    rows = [
        [
            name,
            _error(_OURS, r),
            np.nanmean(r["error"]),
            f"{_coverage(r):.0%}",
            np.nanmax(np.abs(r["miss"]) / r["error"]),
            int(np.isnan(r["miss"]).sum()),
            np.abs(r["weight_misses"]).max(),
            f"{np.mean(r['num_warnings'] > 0):.0%}",
            r["gradients"].mean(),
            np.median(r["cpu_seconds"]),
        ]
        for name, r in ours.items()
    ]
    columns = ["target", "actual error", "stated error", "within two"]
    columns += [
        "worst, in errors",
        "withheld",
        "worst weight",
        "warned",
        "gradients",
        "CPU seconds",
    ]
    verdicts, tables = _accuracy(ours), [Table("The log evidence", columns, rows)]
    if all((name, peer) in results for name in ours for peer in _PEERS):
        errors = {name: _error(_OURS, r) for name, r in ours.items()}
        more = _against_peers(results, errors)
        verdicts, tables = verdicts + more.verdicts, tables + more.tables
    return Findings(verdicts, tables)


EXPERIMENTS = [
    Experiment("swaps", "check", "Invariance of the swaps", _swap_cells, _swaps),
    Experiment("ladder", "check", "Invariance of the ladder", _ladder_cells, _ladder),
    Experiment("evidence", "goal", "Modes and the evidence", _cells, _analyse),
]

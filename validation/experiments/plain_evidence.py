"""The evidence from a plain run: its coverage, its error on real programs, and its cost."""

from collections import defaultdict

import numpy as np

from ..cells import cell
from ..measurements.capped_runs import NUM_CHAINS, NUM_DRAWS
from ..metrics.errors import z_limit
from ..targets.exact_evidence import EXACT
from ..targets.programs import LARGE, SLOW, WIDE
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
    geometric_mean,
    goal,
)

_KEYS, _KEYS_ON_PROGRAMS = 20, 3
_PROGRAMS = [name for name in WIDE + SLOW + LARGE[:-1] if name.startswith("brms/")]
# Hierarchies of over 100 dimensions.
_BRIDGED = "brms/epilepsy", "brms/epilepsy_slopes", "brms/phylogenetic"
_BRIDGE = "normal bridge"
_AFFORDABLE, _TEMPERED = ("brms/cbpp", "brms/birthwt"), "tempered"
_PEERS_DENSITIES = NUM_CHAINS * NUM_DRAWS // 2
_SMALL_ERROR, _EXTRA_TIME, _FEWER_DENSITIES = 0.1, 1 / 3, 100


def _exact_cells(profile: Profile) -> Cells:
    repeats = profile.keys or profile.pick(_KEYS, _KEYS, 10 * _KEYS)
    return {
        name: cell("exact_evidence", target=name, repeats=repeats) for name in EXACT
    }


def _exact(results: Results) -> Findings:
    misses = {name: np.abs(r["miss"]) / r["error"] for name, r in results.items()}
    rows: list[list] = [
        [
            name,
            EXACT[name]().dimension,
            np.sqrt(np.nanmean(r["miss"] ** 2)),
            np.nanmean(r["error"]),
            f"{np.sum(misses[name] <= 2)} of {len(misses[name])}",
            np.nanmax(misses[name]),
            int(np.isnan(r["miss"]).sum()),
            f"{np.median(r['extra_time']):.0%}",
        ]
        for name, r in results.items()
    ]
    columns = ["model", "dimensions", "actual error", "stated error", "within two"]
    columns += ["worst, in errors", "withheld", "extra time"]
    every = np.hstack(list(misses.values()))
    given = every[~np.isnan(every)]
    verdicts = [
        check(
            "No plain run's evidence is off by five stated errors",
            np.all(given <= 5),
            f"at most {given.max(initial=0):.1f} in {len(given)} runs",
        ),
        goal(
            "A plain run's evidence is within two stated errors in 90% of runs",
            np.mean(every <= 2) >= 0.9,
            f"{np.sum(every <= 2)} of {len(every)}",
        ),
    ]
    return Findings(verdicts, [Table("The log evidence", columns, rows)])


def _program_cells(profile: Profile) -> Cells:
    cells: Cells = {
        (name, key): cell("program_evidence", target=name, cap=150, key=key)
        for key in range(profile.keys or _KEYS_ON_PROGRAMS)
        for name in _PROGRAMS
    }
    for name in _AFFORDABLE:
        cells[name, _TEMPERED] = cell("tempered_evidence", target=name)
    return cells | {
        (name, _BRIDGE): cell("normal_bridge", target=name) for name in _BRIDGED
    }


def _programs(results: Results) -> Findings:
    runs: dict[str, list[Result]] = defaultdict(list)
    for (name, key), run in results.items():
        if key not in (_BRIDGE, _TEMPERED) and run["status"] == "finished":
            runs[name].append(run)
    if not runs:
        return Findings([], [])
    converged = [
        r for each in runs.values() for r in each if not r["has_other_warnings"]
    ]
    num_small = sum(run["error"] < _SMALL_ERROR for run in converged)
    extra = np.median([run["extra_time"] for each in runs.values() for run in each])
    rows: list[list] = [
        [name.removeprefix("brms/"), *_summary(each)] for name, each in runs.items()
    ]
    columns = ["program", "log evidence", "stated error", "deviation over keys"]
    columns += ["withheld", "extra time"]
    verdicts = [
        goal(
            f"Nine in ten converged brms runs state an error under {_SMALL_ERROR}",
            num_small >= 0.9 * len(converged),
            f"{num_small} of {len(converged)}",
        ),
        goal(
            "The evidence adds at most a third",
            extra <= _EXTRA_TIME,
            f"median {extra:.0%}",
        ),
    ]
    if quotients := [row[3] / row[2] for row in rows if row[3] is not None]:
        spread = float(np.sqrt(np.mean(np.square(quotients))))
        evidence = (
            f"deviation over stated error {spread:.2f}, on {len(quotients)} programs"
        )
        verdicts.append(goal("Keys differ by the stated error", spread < 1.5, evidence))
    verdicts += _against_tempering(results, runs)
    rival = _against_normal_bridge(results, runs)
    return Findings(
        verdicts + rival.verdicts,
        [Table("The log evidence", columns, rows), *rival.tables],
    )


def _summary(runs: list[Result]) -> list:
    known = [run for run in runs if np.isfinite(run["estimate"])]
    estimates = [run["estimate"] for run in known]
    return [
        f"{np.mean(estimates):.2f}" if known else "withheld",
        float(np.sqrt(np.mean([run["error"] ** 2 for run in known])))
        if known
        else None,
        float(np.std(estimates, ddof=1)) if len(known) > 1 else None,
        f"{len(runs) - len(known)} of {len(runs)}",
        f"{geometric_mean([run['extra_time'] for run in runs]):.0%}",
    ]


def _against_tempering(
    results: Results, runs: dict[str, list[Result]]
) -> list[Verdict]:
    gaps = [
        abs(run["estimate"] - other["estimate"])
        / np.hypot(run["error"], other["error"])
        for name in _AFFORDABLE
        if (other := results.get((name, _TEMPERED)))
        for run in runs.get(name, [])
    ]
    if not gaps:
        return []
    limit = z_limit(len(gaps))
    evidence = f"largest gap {np.max(gaps):.1f} errors, limit {limit:.1f}"
    return [
        check(
            "A plain run's evidence agrees with tempering's",
            np.max(gaps) < limit,
            evidence,
        )
    ]


def _against_normal_bridge(results: Results, runs: dict[str, list[Result]]) -> Findings:
    """An error is taken to fall as the root of the number of proposals."""
    rows: list[list] = []
    for name in _BRIDGED:
        if (peer := results.get((name, _BRIDGE))) and name in runs:
            estimate, error, densities = (
                np.mean([run[field] for run in runs[name]])
                for field in ("estimate", "error", "densities")
            )
            needed = _PEERS_DENSITIES * (peer["error"] / error) ** 2
            own = [peer["dimension"], error, peer["error"], peer["estimate"] - estimate]
            rows.append([name.removeprefix("brms/"), *own, needed / densities])
    if not rows:
        return Findings([], [])
    columns = ["program", "dimensions", "our stated error", "its stated error"]
    columns += ["its estimate less ours", "its densities over ours, at equal error"]
    least = min(rows, key=lambda row: row[-1])
    verdict = goal(
        "At equal error, a hundredth of the normal bridge's densities",
        least[-1] >= _FEWER_DENSITIES,
        f"least: {least[-1]:.0f} times fewer on {least[0]}",
    )
    return Findings(
        [verdict], [Table("The normal bridge on Stan's draws", columns, rows, "peers")]
    )


EXPERIMENTS = [
    Experiment("coverage", "goal", "The evidence of a plain run", _exact_cells, _exact),
    Experiment(
        "brms_evidence",
        "goal",
        "The evidence of brms programs",
        _program_cells,
        _programs,
    ),
]

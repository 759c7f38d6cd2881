"""`sample` against Stan, nutpie, PyMC and NumPyro on real models, by the user's clock."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..cells import cell
from ..measurements.library_peers import PEERS_OF
from ..measurements.our_runs import STAGES
from ..measurements.stan_peers import PEERS
from ..metrics.errors import quantile_errors, z_limit
from ..targets.corpus import CORPUS
from ..targets.library_models import LIBRARY_MODELS, library_of
from ..targets.programs import LARGE, WIDE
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
from ._plots import ladder, panels

OURS, BEST = "autohmc", "the best peer on each"
_MEASURES = (
    "times fewer gradients",
    "times the ESS a second",
    "its call's time over ours",
)
# The goals for each measure, against each peer.
Goals = dict[tuple[str, int], float]
Runs = dict[str, dict[str, Result]]  # by sampler, and then by model


def _among(*endings: str) -> list[str]:
    return [name for name in WIDE if name.endswith(endings)]


_HANDFUL = _among("cbpp", "sleep_slopes", "blocker", "hier-logit-centered")
_DEVELOPMENT = _HANDFUL + _among(
    "birthwt",
    "kidney",
    "pastes",
    "penicillin",
    "spline",
    "ssm",
    "litter",
    "worldcup_fixed",
)


def _stan_cells(
    names: Sequence[str], profile: Profile, peers: Sequence[str] = tuple(PEERS)
) -> Cells:
    cells: Cells = {}
    for name in names:
        cells[name, OURS] = cell("ours_on_program", target=name, cap=_cap(name, OURS))
        for peer in peers:
            cells[name, peer] = cell(
                "stan_peer", target=name, sampler=peer, cap=_cap(name, peer)
            )
    return cells


def _cap(name: str, sampler: str) -> int:
    """In CPU seconds."""
    if name == "brms/insteval" and sampler != "nutpie_low_rank":
        return 1500
    return 150 if name in LARGE else 45


def _corpus_cells(profile: Profile) -> Cells:
    return _stan_cells(profile.pick([CORPUS[0], CORPUS[16]], CORPUS, CORPUS), profile)


def _library_cells(profile: Profile) -> Cells:
    cells: Cells = {}
    for name in LIBRARY_MODELS:
        cells[name, OURS] = cell("ours_on_library", target=name, cap=150)
        for peer in PEERS_OF[library_of(name)]:
            cells[name, peer] = cell("library_peer", target=name, sampler=peer, cap=150)
    return cells


def has_converged(run: Result) -> bool:
    return run["status"] == "finished" and run["ess"] >= 400 and run["rhat"] <= 1.01


def _merits(run: Result) -> np.ndarray:
    """One for each measure; more is better."""
    return np.array(
        [run["ess"] / run["gradients"], run["ess"] / run["seconds"], 1 / run["seconds"]]
    )


def ratios(runs: Runs, other: str) -> dict[str, np.ndarray]:
    """Where both converged. The best peer is chosen anew for each measure."""
    peers = [name for name in runs if name != OURS] if other == BEST else [other]
    found = {}
    for model, ours in runs[OURS].items():
        theirs = [runs[peer][model] for peer in peers if model in runs.get(peer, {})]
        if has_converged(ours) and (theirs := list(filter(has_converged, theirs))):
            found[model] = _merits(ours) / np.max(list(map(_merits, theirs)), axis=0)
    return found


def agreement(runs: Runs, title: str) -> list[Verdict]:
    """A run of ours that gave no warning must agree with a converged Stan or its like."""
    errors = {
        model: quantile_errors(ours["quantiles"], runs[peer][model]["quantiles"])
        for model, ours in runs[OURS].items()
        for peer in ("stan", "pymc", "numpyro")
        if has_converged(ours) and not len(ours["warnings"])
        if model in runs.get(peer, {}) and has_converged(runs[peer][model])
    }
    known = {
        model: run["errors"]
        for model, run in runs[OURS].items()
        if has_converged(run) and len(run["errors"])
    }
    verdicts = []
    for claim, found in (
        ("quantiles agree with NUTS's", errors),
        ("means match the references", known),
    ):
        if found:
            worst, limit = (
                max(found, key=lambda name: max(found[name])),
                z_limit(sum(map(len, found.values()))),
            )
            evidence = (
                f"{len(found)} models; largest error {max(found[worst]):.1f} on "
                f"{_short(worst)}, limit {limit:.1f}"
            )
            verdicts.append(
                check(f"{title}: {claim}", max(found[worst]) < limit, evidence)
            )
    return verdicts


def _goals(runs: Runs, title: str, goals: Goals) -> list[Verdict]:
    wanted = {
        model
        for each in runs.values()
        for model, run in each.items()
        if has_converged(run)
    }
    missed = [
        _short(name)
        for name, run in runs[OURS].items()
        if name in wanted and not has_converged(run)
    ]
    verdicts = [
        goal(
            f"{title}: converges wherever a peer does",
            not missed,
            f"missed: {', '.join(missed) or 'none'}",
        )
    ]
    for (other, measure), needed in goals.items():
        if found := [each[measure] for each in ratios(runs, other).values()]:
            statement = (
                f"{title}, against {other}: {_MEASURES[measure]} is {needed:g} or more"
            )
            verdicts.append(
                goal(
                    statement,
                    (mean := geometric_mean(found)) >= needed,
                    f"{mean:.2f} over {len(found)} models",
                )
            )
    return verdicts


def _tables(runs: Runs) -> list[Table]:
    summary = []
    for other in [*runs, BEST]:
        found = [] if other == OURS else list(ratios(runs, other).values())
        means: list = list(map(geometric_mean, np.transpose(found))) or [None] * 3
        count = sum(map(has_converged, runs[other].values())) if other in runs else None
        summary.append([other, count, len(found) or None, *means])

    def entry(run: Result | None) -> str:
        if run is None or run["status"] != "finished":
            return "" if run is None else run["status"]
        cost = run["gradients"] / run["ess"]
        mark = "" if has_converged(run) else " *"
        return f"{cost:,.{int(cost < 10)}f}{mark} in {run['seconds']:.1f} s"

    rows = [
        [_short(name), *(entry(each.get(name)) for each in runs.values())]
        for name in runs[OURS]
    ]
    splits = [
        [_short(name), *map(run["split"].get, STAGES)]
        for name, run in runs[OURS].items()
        if "split" in run
    ]
    fields = "gradients", "ess", "rhat", "seconds", "slowest"
    every = [
        [
            _short(name),
            sampler,
            *map(run.get, fields),
            run["ess"] / run["seconds"],
            has_converged(run),
        ]
        for name in runs[OURS]
        for sampler, each in runs.items()
        if (run := each.get(name, {})).get("status") == "finished"
    ]
    return [
        Table(
            "Geometric means where both converged",
            ["sampler", "converged", "compared", *_MEASURES],
            summary,
        ),
        Table(
            "Gradients an effective draw, and the call's CPU time; * did not converge",
            ["model", *runs],
            rows,
        ),
        Table("Our CPU seconds by stage", ["model", *STAGES], splits),
        Table(
            "Every run",
            ["model", "sampler", *fields, "ESS a second", "converged"],
            every,
        ),
    ]


def _analyse(title: str, goals: Goals, results: Results) -> Findings:
    runs: Runs = {OURS: {}}
    for (model, sampler), run in results.items():
        runs.setdefault(sampler, {})[model] = run
    crashes = [
        f"{_short(name)}: {run['reason']}"
        for name, run in runs[OURS].items()
        if run["status"] == "crashed"
    ]
    verdicts = [
        check(
            f"{title}: no call fails",
            not crashes,
            "; ".join(crashes) or f"{len(runs[OURS])} models",
        )
    ]
    figure, (ax,) = panels(1, 1, width=8.5, height=1.5 + 0.2 * len(runs[OURS]))
    series = {
        sampler: [
            (run["ess"] / run["seconds"], has_converged(run))
            if "ess" in (run := each.get(name, {}))
            else (np.nan, True)
            for name in runs[OURS]
        ]
        for sampler, each in runs.items()
    }
    ladder(ax, [_short(name)[:42] for name in runs[OURS]], series)
    ax.set_xlabel("effective draws a CPU second (hollow: not converged)")
    return Findings(
        [*verdicts, *agreement(runs, title), *_goals(runs, title, goals)],
        _tables(runs),
        figure,
    )


def _short(name: str) -> str:
    return name.rpartition("/")[2] if "/" in name else name.rpartition("-")[2]


_WIDE_GOALS: Goals = {(BEST, 0): 10, ("stan", 1): 4, ("stan", 2): 1}
EXPERIMENTS = [
    Experiment(name, "goal", title, cells, partial(_analyse, title, goals))
    for name, title, cells, goals in (
        ("wide", "Programs that people write", partial(_stan_cells, WIDE), _WIDE_GOALS),
        (
            "wide_dev",
            "Twelve of those programs",
            partial(_stan_cells, _DEVELOPMENT),
            {},
        ),
        (
            "wide_handful",
            "Four of those programs",
            partial(_stan_cells, _HANDFUL, peers=["stan"]),
            {},
        ),
        ("large", "Large programs", partial(_stan_cells, LARGE), {(BEST, 1): 10.0}),
        ("corpus", "Programs from posteriordb", _corpus_cells, {}),
        ("libraries", "PyMC, Bambi and NumPyro models", _library_cells, {}),
    )
]

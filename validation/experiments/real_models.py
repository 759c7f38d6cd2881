"""`sample` against Stan, nutpie, PyMC and NumPyro on real models, by the strict ESS."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..cells import cell
from ..measurements.library_peers import PEERS_OF
from ..measurements.our_runs import STAGES, gradient_share
from ..measurements.stan_peers import PEERS
from ..metrics.errors import quantile_errors, z_limit
from ..targets.corpus import CORPUS
from ..targets.equations import EQUATION_MODELS, EQUATION_PROGRAMS
from ..targets.fields import FIELD_PROGRAMS
from ..targets.gallery_models import GALLERY_MODELS
from ..targets.library_models import DISCRETE_MODELS, LIBRARY_MODELS, library_of
from ..targets.programs import LARGE, SLOW, UNSEEN, WIDE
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
from ._plots import against, panels

OURS, BEST = "autohmc", "the best peer on each"
_KEYS, _MOST_SPREAD = 3, 3
_CONVERGED_ESS, _CONVERGED_RHAT = 400, 1.01
# Below this, an estimate of the ESS is too noisy to divide by.
_COMPARABLE_ESS = 100
# For each measure, a run's merit. More is better.
_MERITS: dict[str, Callable[[Result], float]] = {
    "its gradients over ours": lambda run: run["strict_ess"] / run["gradients"],
    "our strict ESS a second over its": lambda run: run["strict_ess"] / run["seconds"],
    "the same by the bulk ESS": lambda run: run["ess"] / run["seconds"],
    "its call's time over ours": lambda run: 1 / run["seconds"],
}
GRADIENTS, RATE, BULK_RATE, CALL = _MERITS
# By sampler, and then by model. We have a run for each key, and a peer has one.
Runs = dict[str, dict[str, list[Result]]]


class Goal(NamedTuple):
    """The least ratio to a peer, as a geometric mean and on each of `models`."""

    peer: str
    measure: str
    mean: float
    least: float = 0
    models: Sequence[str] | None = None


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


_FIELDS = CORPUS[29], CORPUS[26], "brms/quakes_bym2", *FIELD_PROGRAMS


def _stan_cells(
    names: Sequence[str],
    profile: Profile,
    peers: Sequence[str] = tuple(PEERS),
    keys: int = _KEYS,
) -> Cells:
    cells: Cells = {}
    for key in range(profile.keys or keys):
        for name in names:
            settings = {"target": name, "cap": _cap(name, OURS), "key": key}
            cells[name, OURS, key] = cell("ours_on_program", **settings)
    for peer in peers:
        for name in names:
            settings = {"target": name, "cap": _cap(name, peer), "sampler": peer}
            cells[name, peer, 0] = cell("stan_peer", **settings)
    return cells


def _cap(name: str, sampler: str) -> int:
    """In CPU seconds. Low-rank nutpie either ends early or runs for very long."""
    is_long = name in (*LARGE, *SLOW, *CORPUS[28:])
    if sampler == "nutpie_low_rank":
        return 75 if is_long else 20
    if name == "brms/insteval":
        return 900
    return 150 if is_long else 45


def _corpus_cells(profile: Profile) -> Cells:
    if profile.name == "quick":
        return _stan_cells([CORPUS[0], CORPUS[16]], profile, keys=1)
    return _stan_cells(CORPUS, profile)


def _library_cells(
    names: Sequence[str], profile: Profile, peers: Sequence[str] = ()
) -> Cells:
    cells: Cells = {}
    for key in range(profile.keys or _KEYS):
        for name in names:
            cells[name, OURS, key] = cell(
                "ours_on_library", target=name, cap=150, key=key
            )
    for name in names:
        for peer in peers or PEERS_OF[library_of(name)]:
            cells[name, peer, 0] = cell(
                "library_peer", target=name, sampler=peer, cap=150
            )
    return cells


def _field_cells(profile: Profile) -> Cells:
    return _stan_cells(_FIELDS, profile) | _library_cells(["pymc_bym"], profile)


def _equation_cells(profile: Profile) -> Cells:
    in_stan = _stan_cells(list(EQUATION_PROGRAMS), profile, peers=["stan"])
    return in_stan | _library_cells(list(EQUATION_MODELS), profile)


def has_converged(run: Result) -> bool:
    return (
        run["status"] == "finished"
        and run["strict_ess"] >= _CONVERGED_ESS
        and run["rhat"] <= _CONVERGED_RHAT
    )


def _merits(runs: Sequence[Result]) -> np.ndarray | None:
    """Geometric means over the runs whose strict ESS can be compared, if there are any."""
    merits = [
        [merit(run) for merit in _MERITS.values()]
        for run in runs
        if run["status"] == "finished" and run["strict_ess"] >= _COMPARABLE_ESS
    ]
    return np.exp(np.mean(np.log(merits), axis=0)) if merits else None


def ratios(runs: Runs, other: str) -> dict[str, dict[str, float]]:
    """By model and measure, wherever both sides reach a strict ESS of 100.

    The best peer is chosen anew for each model and measure.
    """
    peers = [name for name in runs if name != OURS] if other == BEST else [other]
    found = {}
    for model, our_runs in runs[OURS].items():
        ours = _merits(our_runs)
        every = (_merits(runs.get(peer, {}).get(model, [])) for peer in peers)
        theirs = [merits for merits in every if merits is not None]
        if ours is not None and theirs:
            quotients = ours / np.max(theirs, axis=0)
            found[model] = dict(zip(_MERITS, quotients.tolist(), strict=True))
    return found


def agreement(runs: Runs, title: str) -> list[Verdict]:
    """A run of ours that gave no warning must agree with a converged Stan or its like."""
    errors: dict[str, list[float]] = {}
    known: dict[str, list[float]] = {}
    for model, our_runs in runs[OURS].items():
        nuts = [
            run
            for peer in ("stan", "pymc", "numpyro")
            for run in runs.get(peer, {}).get(model, [])
            if has_converged(run)
        ]
        for ours in filter(has_converged, our_runs):
            if len(ours["errors"]):
                known.setdefault(model, []).extend(ours["errors"])
            if nuts and not len(ours["warnings"]):
                found = quantile_errors(ours["quantiles"], nuts[0]["quantiles"])
                errors.setdefault(model, []).extend(found)
    claims = {
        "quantiles agree with NUTS's": errors,
        "means match the references": known,
    }
    return [
        _within_error(f"{title}: {claim}", by_model)
        for claim, by_model in claims.items()
        if by_model
    ]


def _within_error(statement: str, errors: dict[str, list[float]]) -> Verdict:
    worst = max(errors, key=lambda model: max(errors[model]))
    limit = z_limit(sum(map(len, errors.values())))
    evidence = (
        f"{len(errors)} models; largest error {max(errors[worst]):.1f} on "
        f"{_short(worst)}, limit {limit:.1f}"
    )
    return check(statement, max(errors[worst]) < limit, evidence)


def _no_call_fails(runs: Runs, title: str) -> Verdict:
    crashes = [
        f"{_short(model)}: {run['reason']}"
        for model, our_runs in runs[OURS].items()
        for run in our_runs
        if run["status"] == "crashed"
    ]
    evidence = "; ".join(crashes) or f"{len(runs[OURS])} models"
    return check(f"{title}: no call fails", not crashes, evidence)


def _converges_where_a_peer_does(runs: Runs, title: str) -> Verdict:
    solved = {
        model
        for sampler, by_model in runs.items()
        for model, each in by_model.items()
        if sampler != OURS and any(map(has_converged, each))
    }
    missed = [
        f"{_short(model)} ({_share_converged(each)})"
        for model, each in runs[OURS].items()
        if model in solved and not all(map(has_converged, each))
    ]
    evidence = f"missed: {', '.join(missed) or 'none'}"
    return goal(f"{title}: converges wherever a peer does", not missed, evidence)


def _judge(runs: Runs, title: str, wanted: Goal) -> list[Verdict]:
    found = {
        model: each[wanted.measure]
        for model, each in ratios(runs, wanted.peer).items()
        if wanted.models is None or model in wanted.models
    }
    if not found:
        return []
    mean, worst = (
        geometric_mean(list(found.values())),
        min(found, key=found.__getitem__),
    )
    statement = f"{title}, against {wanted.peer}: {wanted.measure} is {wanted.mean:g}"
    statement += f", and {wanted.least:g} on each" if wanted.least else ""
    evidence = (
        f"{mean:.2f} over {len(found)} models; {found[worst]:.2f} on {_short(worst)}"
    )
    holds = mean >= wanted.mean and found[worst] >= wanted.least
    return [goal(statement, holds, evidence)]


def _reliability(runs: Runs, title: str) -> list[Verdict]:
    """A user makes one run, so the worst key counts."""
    spreads = {}
    for model, each in runs[OURS].items():
        costs = [_mean_cost([run]) or np.inf for run in each]
        if len(each) >= _KEYS and any(map(has_converged, each)):
            spreads[_short(model)] = max(costs) / np.median(costs)
    beyond = [
        f"{name} ({x:.1f})" for name, x in spreads.items() if not x <= _MOST_SPREAD
    ]
    statement = f"{title}: no key costs over {_MOST_SPREAD} times its model's median"
    evidence = f"{len(spreads)} models; beyond that: {', '.join(beyond) or 'none'}"
    return [goal(statement, not beyond, evidence)] if spreads else []


def _cost_goals(runs: Runs, title: str, limits: Mapping[str, float]) -> list[Verdict]:
    costs = {_short(model): _mean_cost(each) for model, each in runs[OURS].items()}
    return [
        goal(
            f"{title}: {name} costs at most {limit:g}",
            costs[name] is not None and costs[name] <= limit,
            "no run finished" if costs[name] is None else _cost(costs[name]),
        )
        for name, limit in limits.items()
        if name in costs
    ]


def _mean_cost(runs: Sequence[Result]) -> Any:
    """Gradients for each strict effective draw, or None if no run has finished."""
    costs = [run["gradients"] / run["strict_ess"] for run in _finished(runs)]
    return geometric_mean(costs) if costs else None


def _share_converged(runs: Sequence[Result]) -> str:
    return f"{sum(map(has_converged, runs))} of {len(runs)}"


def _finished(runs: Sequence[Result]) -> list[Result]:
    return [run for run in runs if run["status"] == "finished"]


def _summary_table(runs: Runs) -> Table:
    rows = []
    for other in [*runs, BEST]:
        every = [run for each in runs.get(other, {}).values() for run in each]
        found = [] if other == OURS else list(ratios(runs, other).values())
        means = [
            geometric_mean([each[measure] for each in found]) if found else None
            for measure in _MERITS
        ]
        converged = _share_converged(every) if every else None
        behind = f"{sum(each[RATE] < 1 for each in found)} of {len(found)}"
        rows.append(
            [other, converged, _mean_cost(every), *means, behind if found else None]
        )
    return Table(
        "Geometric means where both sides reach a strict ESS of 100",
        [
            "sampler",
            "runs that converge",
            "cost",
            *_MERITS,
            "models where we are behind",
        ],
        rows,
    )


def _headline_table(title: str, runs: Runs) -> Table:
    by_sampler = {row[0]: row for row in _summary_table(runs).rows}
    _, converged, cost, *_ = by_sampler[OURS]
    *_, rate, _, call, behind = by_sampler[BEST]
    over_stan = by_sampler["stan"][4] if "stan" in runs else None
    columns = {
        "models": f"{title} ({len(runs[OURS])})",
        "our runs that converge": converged,
        "our gradients for each effective draw": cost,
        "our effective draws a second over Stan's": over_stan,
        "over the best peer's": rate,
        "models where we are behind": behind,
        "the fastest peer's call over ours": call,
    }
    return Table("In one line", list(columns), [list(columns.values())])


def _entry(runs: Sequence[Result]) -> str:
    """Geometric means over the keys, with a star for each that did not converge."""
    if not (finished := _finished(runs)):
        return runs[0]["status"] if runs else ""
    strict, bulk = (
        geometric_mean([run["gradients"] / run[ess] for run in finished])
        for ess in ("strict_ess", "ess")
    )
    seconds = geometric_mean([run["seconds"] for run in finished])
    stars = "*" * sum(not has_converged(run) for run in runs)
    return f"{_cost(strict)} ({_cost(bulk)}) in {seconds:.1f} s {stars}".strip()


def _cost(gradients: float) -> str:
    return f"{gradients:,.{int(gradients < 10)}f}"


def _model_table(runs: Runs) -> Table:
    against_best = ratios(runs, BEST)
    rows = [
        [
            _short(model),
            *(_entry(by_model.get(model, [])) for by_model in runs.values()),
            against_best.get(model, {}).get(RATE),
        ]
        for model in runs[OURS]
    ]
    return Table(
        "Gradients for each strict (and bulk) effective draw, and the call's CPU time; "
        "a star for each run that did not converge",
        ["model", *runs, "our strict ESS a second over the best peer's"],
        rows,
    )


def _stage_table(runs: Runs) -> Table:
    rows = [
        [_short(model), *map(run["split"].get, STAGES), f"{gradient_share(run):.0%}"]
        for model, each in runs[OURS].items()
        for run in each
        if "split" in run
    ]
    return Table(
        "Our CPU seconds by stage, for the first key",
        ["model", *STAGES, "share in the gradient"],
        rows,
    )


def _run_table(runs: Runs) -> Table:
    fields = "gradients", "strict_ess", "ess", "rhat", "seconds", "strict_slowest"
    columns = ["gradients", "strict ESS", "bulk ESS", "R-hat", "seconds", "slowest"]
    rows = [
        [_short(model), sampler, *map(run.get, fields), has_converged(run)]
        for model in runs[OURS]
        for sampler, by_model in runs.items()
        for run in _finished(by_model.get(model, []))
    ]
    return Table("Every run", ["model", "sampler", *columns, "converged"], rows)


def _seconds_to_converge(runs: Sequence[Result]) -> float:
    """A call's time, scaled up to a strict ESS of 400 if it fell short; or NaN."""
    times = [
        run["seconds"] * max(1, _CONVERGED_ESS / run["strict_ess"])
        for run in _finished(runs)
    ]
    return geometric_mean(times) if times else np.nan


def _figure(runs: Runs) -> Figure:
    figure, (ax,) = panels(1, 1, width=7, height=5.5)
    peers = [by_model for sampler, by_model in runs.items() if sampler != OURS]
    points = {}
    for model, each in runs[OURS].items():
        times = [_seconds_to_converge(peer.get(model, [])) for peer in peers]
        best = np.fmin.reduce([np.nan, *times])
        points[_short(model)] = best, _seconds_to_converge(each)
    against(ax, points)
    ax.set_xlabel("the best peer's CPU seconds to a converged fit")
    ax.set_ylabel("ours (below the line, we are sooner)")
    return figure


def _analyse(
    title: str, goals: Sequence[Goal], costs: Mapping[str, float], results: Results
) -> Findings:
    runs: Runs = {OURS: {}}
    for (model, sampler, _), run in results.items():
        runs.setdefault(sampler, {}).setdefault(model, []).append(run)
    if not runs[OURS]:
        return Findings([], [])
    verdicts = [
        _no_call_fails(runs, title),
        *agreement(runs, title),
        _converges_where_a_peer_does(runs, title),
        *(verdict for wanted in goals for verdict in _judge(runs, title, wanted)),
        *_reliability(runs, title),
        *_cost_goals(runs, title, costs),
    ]
    headline = partial(_headline_table, title)
    tables: dict[str, Callable[[Runs], Table]] = {
        "summary": _summary_table,
        "models": _model_table,
        "stages": _stage_table,
        "headline": headline,
        "runs": _run_table,
    }
    named = [table(runs)._replace(name=name) for name, table in tables.items()]
    return Findings(verdicts, named, _figure(runs))


def _short(name: str) -> str:
    return name.rpartition("/")[2] if "/" in name else name.rpartition("-")[2]


def _experiment(
    name: str,
    title: str,
    cells: Callable[[Profile], Cells],
    *goals: Goal,
    **costs: float,
) -> Experiment:
    analyse = partial(_analyse, title, goals, costs)
    return Experiment(name, "goal", title, cells, analyse)


EXPERIMENTS = [
    _experiment("unseen", "Programs that are held out", partial(_stan_cells, UNSEEN)),
    _experiment(
        "slow",
        "Programs on which people wait",
        partial(_stan_cells, SLOW),
        Goal(BEST, RATE, mean=6, least=2),
        maximal_times=60,
        verbagg_slopes=60,
        verbagg_2pl=60,
        phylogenetic=25,
        boston_additive=100,
        quakes_hsgp=100,
        chicks_growth=100,
    ),
    _experiment(
        "wide",
        "Programs that people write",
        partial(_stan_cells, WIDE),
        Goal(BEST, GRADIENTS, mean=10),
        Goal(BEST, RATE, mean=4),
        Goal("stan", RATE, mean=4),
        Goal("stan", CALL, mean=1),
        machines=25,
        sleep_slopes=25,
    ),
    _experiment(
        "wide_dev", "Twelve of those programs", partial(_stan_cells, _DEVELOPMENT)
    ),
    _experiment(
        "wide_handful",
        "Four of those programs",
        partial(_stan_cells, _HANDFUL, peers=["stan"], keys=1),
    ),
    _experiment(
        "large",
        "Large programs",
        partial(_stan_cells, LARGE),
        Goal(BEST, RATE, mean=10),
    ),
    _experiment(
        "fields",
        "Spatial and temporal fields",
        _field_cells,
        Goal(BEST, RATE, mean=8, least=2),
    ),
    _experiment(
        "equations",
        "Differential equations",
        _equation_cells,
        Goal(BEST, RATE, mean=3),
    ),
    _experiment("corpus", "Programs from posteriordb", _corpus_cells),
    _experiment(
        "libraries",
        "PyMC, Bambi and NumPyro models",
        partial(_library_cells, tuple(LIBRARY_MODELS)),
        Goal(BEST, CALL, mean=4, least=1.5, models=tuple(GALLERY_MODELS)),
    ),
    _experiment(
        "discrete",
        "A change point and a mixture in PyMC",
        partial(_library_cells, tuple(DISCRETE_MODELS), peers=["pymc"]),
        Goal("pymc", RATE, mean=5, least=5),
    ),
]

"""autoHMC's goals on ordinary models: gradients to an ESS of 1,000, with warm-up."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..cells import cell
from ..metrics.errors import z_limit
from ..targets.held_out import HELD_OUT, SIMULATED
from ..targets.posteriordb import POSTERIORS
from ._base import (
    Cells,
    Experiment,
    Findings,
    Profile,
    Result,
    Results,
    Table,
    Verdict,
    geometric_mean,
    goal,
)
from ._plots import dots, panels
from .moments import (
    errors_against,
    is_reliable,
    largest_difference,
    posterior_cell,
    posterior_limit,
    reference_of,
)

_ESS_WANTED = 1000


def _cost(result: Result, ess: np.ndarray) -> np.ndarray:
    return result["warmup_gradients"] + _ESS_WANTED * result["gradients"] / ess


def _bulk_cost(result: Result) -> np.ndarray:
    return _cost(result, result["bulk_ess"])


def _worse_cost(result: Result) -> np.ndarray:
    return _cost(result, np.minimum(result["bulk_ess"], result["square_ess"]))


def _gains(results: Results, cost: Callable, peer: str) -> np.ndarray:
    return np.array(
        [
            geometric_mean(cost(r)) / geometric_mean(cost(results[name, "autohmc"]))
            for (name, sampler), r in results.items()
            if sampler == peer
        ]
    )


def _findings(results: Results, cost: Callable, verdicts: list[Verdict]) -> Findings:
    names, samplers = (list(dict.fromkeys(key[k] for key in results)) for k in (0, 1))
    figure, (ax,) = panels(1, 1, width=8)
    dots(ax, names, {s: [cost(results[name, s]) for name in names] for s in samplers})
    ax.set_xlabel("gradients to an ESS of 1,000, warm-up included")
    rows = [
        [
            *key,
            geometric_mean(cost(r)),
            r["warmup_gradients"].mean(),
            r["rhat"],
            r["compile_seconds"],
            r["run_seconds"] / len(r["gradients"]),
        ]
        for key, r in results.items()
    ]
    columns = ["target", "sampler", "gradients", "of them warm-up", "R-hat"]
    columns += ["seconds to compile", "seconds a chain"]
    return Findings(
        verdicts, [Table("To an ESS of 1,000 in a chain", columns, rows)], figure
    )


def _posterior_cells(profile: Profile) -> Cells:
    every = ("autohmc", "automala_dense", "nuts", "nuts_dense")
    return {
        (name, sampler): posterior_cell(profile, name, sampler)
        for name in POSTERIORS
        for sampler in profile.pick(every[:3], every, every)
    }


def _posteriors(results: Results) -> Findings:
    ours = {name: results[name, "autohmc"] for name in POSTERIORS}
    limit = posterior_limit(list(ours.values()))
    worst = max(
        np.abs(errors_against(r, reference_of(["posterior", name]))).max()
        for name, r in ours.items()
    )
    gains = _gains(results, _bulk_cost, "nuts")
    mean = geometric_mean(gains)
    verdicts = [
        goal(
            "posteriordb: every chain matches the reference",
            worst < limit,
            f"largest error {worst:.1f} standard errors, limit {limit:.1f}",
        ),
        goal(
            "posteriordb: never worse than default NUTS, and 3 times better overall",
            gains.min() >= 1 and mean >= 3,
            f"geometric mean {mean:.1f} times, least {gains.min():.1f}",
        ),
    ]
    if len(gains := _gains(results, _bulk_cost, "nuts_dense")):
        mean = geometric_mean(gains)
        evidence = f"geometric mean {mean:.1f} times, least {gains.min():.1f}"
        statement = "posteriordb: 2 times better than dense NUTS (aim)"
        verdicts.append(goal(statement, mean >= 2, evidence))
    return _findings(results, _bulk_cost, verdicts)


def _normal_cells(profile: Profile) -> Cells:
    every = [(d, smallest) for d in (100, 1000) for smallest in (1.0, 0.001)]
    return {
        (f"d={d}, deviations 1 to {smallest:g}", sampler): cell(
            "by_length",
            target=["normal", d, smallest, d],
            sampler=sampler,
            chains=profile.pick(2, 4, 8),
            draws=profile.pick(1000, 4000, 4000),
        )
        for d, smallest in profile.pick(every[1:2], every, every)
        for sampler in ("autohmc", "nuts")
    }


def _normals(results: Results) -> Findings:
    gains = _gains(results, _worse_cost, "nuts")
    evidence = ", ".join(f"{gain:.2f}" for gain in gains) + " times fewer"
    verdicts = [
        goal("Normals: at most default NUTS's gradients", gains.min() >= 1, evidence),
        goal(
            "Normals: half of default NUTS's gradients (aim)",
            gains.min() >= 2,
            evidence,
        ),
    ]
    return _findings(results, _worse_cost, verdicts)


def _simulated_cells(names: Sequence[str], profile: Profile) -> Cells:
    sizes = {
        "chains": profile.pick(2, 4, 20),
        "draws": profile.pick(1000, 4000, 10_000),
    }
    return {
        (name, sampler): cell(
            "by_length", target=["held_out", name], sampler=sampler, **sizes
        )
        for name in profile.pick(names[:1], names, names)
        for sampler in ("autohmc", "nuts")
    }


def _simulated(title: str, results: Results) -> Findings:
    gains = _gains(results, _bulk_cost, "nuts")
    evidence = ", ".join(f"{gain:.2f}" for gain in gains) + " times fewer"
    verdicts = [
        goal(
            f"{title}: never worse than default NUTS (aim)", gains.min() >= 1, evidence
        )
    ]
    pairs = [
        (results[name, "autohmc"], r)
        for (name, sampler), r in results.items()
        if sampler == "nuts" and is_reliable(r)
    ]
    if pairs:
        worst = max(largest_difference(*pair) for pair in pairs)
        limit = z_limit(sum(2 * r["mean"][0].size for _, r in pairs))
        evidence = (
            f"{len(pairs)} posteriors; largest error {worst:.1f}, limit {limit:.1f}"
        )
        verdicts.append(
            goal(f"{title}: agrees with reliable NUTS", worst < limit, evidence)
        )
    return _findings(results, _bulk_cost, verdicts)


EXPERIMENTS = [
    Experiment(
        "posteriordb", "goal", "Everyday posteriors", _posterior_cells, _posteriors
    ),
    Experiment("normals", "goal", "High-dimensional normals", _normal_cells, _normals),
    Experiment(
        "held_out",
        "goal",
        "Posteriors not tuned on",
        partial(_simulated_cells, HELD_OUT),
        partial(_simulated, "Held out"),
    ),
    Experiment(
        "simulated",
        "goal",
        "Simulated posteriors that were tuned on",
        partial(_simulated_cells, [name for name in SIMULATED if name not in HELD_OUT]),
        partial(_simulated, "Tuned on"),
    ),
]

"""The paper's sweeps over scale, dimension and preconditioner, against NUTS."""

import math
from functools import partial

import numpy as np

from ..cells import Cell, cell
from ..metrics.ess import replicate_ess
from ._base import (
    Cells,
    Experiment,
    Findings,
    Profile,
    Result,
    Results,
    Table,
    Verdict,
    claim,
    is_lower,
    is_within,
    paper_cost,
    total_gradients,
)
from ._plots import band, panels, scale_axis, truth

OURS, NUTS = "automala_published", "nuts"
_SINGLE, _SMOOTH = "automala_single", "automala_smooth"
_VARIANCE = {"funnel": 9.0, "banana": 10.0}
_SCALE = {"funnel": 2.0, "banana": 1.0, "normal": 1.0}
_COST = "gradients per minESS"


def paper_run(
    profile: Profile, target: list, dimension: int, sampler: str, log2_iterations: int
) -> Cell:
    """As many warm-up iterations as draws. autoMALA's are the paper's iterations."""
    transitions = 1 if sampler == NUTS else 3 * math.ceil(dimension**0.35)
    return cell(
        "by_length",
        target=target,
        sampler=sampler,
        chains=profile.pick(3, 6, 20),
        draws=2**log2_iterations,
        warmup=transitions * 2**log2_iterations,
        thinning=transitions,
    )


def _scale_cells(
    family: str, profile: Profile, samplers: tuple[str, ...] = (OURS, NUTS)
) -> Cells:
    if family == "funnel":
        inverses = profile.pick([5, 1], [20, 10, 5, 3, 2, 1], list(range(20, 0, -1)))
        scales = [5 / k for k in inverses]
    else:
        powers = profile.pick([-1, 5], [-4, -2, 0, 2, 5, 13], list(range(-6, 14)))
        scales = [2.0**k for k in powers]
    length = profile.pick(9, 14 if family == "funnel" else 12, 20)
    return {
        (sampler, scale): paper_run(profile, [family, 2, scale], 2, sampler, length)
        for scale in scales
        for sampler in samplers
    }


def _series(results: Results, *prefix: str) -> dict[float, Result]:
    return {key[-1]: r for key, r in results.items() if key[:-1] == prefix}


def _variance(result: Result) -> np.ndarray:
    return result["square"][:, 0] - result["mean"][:, 0] ** 2


def _replicate_cost(result: Result, variance: float) -> float:
    """Gradients per replicate ESS, for the worse of the coordinate and its square."""
    ess = min(
        replicate_ess(result["mean"][:, 0], 0, variance)[0],
        replicate_ess(result["square"][:, 0], variance, 2 * variance**2)[0],
    )
    return total_gradients(result).mean() / ess


def _scale(family: str, results: Results) -> Findings:
    variance = _VARIANCE[family]
    measures = {
        _COST: paper_cost,
        "gradients per replicate ESS": lambda r: _replicate_cost(r, variance),
        "gradients in all": total_gradients,
        "mean of x1": lambda r: r["mean"][:, 0],
        "variance of x1": _variance,
        "KS statistic of x1": lambda r: r["ks"],
    }
    figure, axes = panels(2, 3)
    for index, (ax, (label, measure)) in enumerate(
        zip(axes, measures.items(), strict=True)
    ):
        for sampler in (OURS, NUTS):
            series = _series(results, sampler)
            band(ax, list(series), [measure(r) for r in series.values()], sampler)
        scale_axis(ax, family)
        ax.set_ylabel(label)
        ax.set_yscale("linear" if index in (3, 4) else "log")
    truth(axes[3], 0)
    truth(axes[4], variance)
    axes[0].legend(fontsize=8)

    rows = [
        [scale, sampler, *(np.median(measure(r)) for measure in measures.values())]
        for (sampler, scale), r in results.items()
    ]
    pairs = [(r, results[NUTS, scale]) for scale, r in _series(results, OURS).items()]
    table = Table("Medians over chains", ["scale", "sampler", *measures], rows)
    return Findings(_scale_claims(family, pairs), [table], figure)


def _scale_claims(family: str, pairs: list[tuple[Result, Result]]) -> list[Verdict]:
    def error(r: Result) -> np.ndarray:
        variance = _VARIANCE[family]
        return r["mean"][:, 0] ** 2 / variance + (_variance(r) / variance - 1) ** 2 / 2

    def spread(r: Result) -> np.ndarray:
        totals = total_gradients(r)
        return np.abs(totals - totals.mean()) + 1

    if family == "banana":
        votes = [is_within(paper_cost(a), paper_cost(b), 10) for a, b in pairs]
        return [claim("Banana: the cost per minESS is within 10 times NUTS's", votes)]
    verdicts = [
        claim(
            f"Funnel: {statement}", [is_lower(measure(a), measure(b)) for a, b in pairs]
        )
        for statement, measure in (
            ("fewer gradients per minESS than NUTS", paper_cost),
            ("a more accurate mean and variance than NUTS", error),
            ("a smaller KS statistic than NUTS", lambda r: r["ks"]),
            ("fewer gradients in all than NUTS", total_gradients),
            ("total gradients vary less between runs than NUTS's", spread),
        )
    ]
    votes = [
        is_lower(2 * nuts["min_ess"], nuts["batch_means_ess"]) for _, nuts in pairs
    ]
    return [
        *verdicts,
        claim("Funnel: the plain ESS overstates NUTS's twofold or more", votes),
    ]


def _dimension_cells(profile: Profile) -> Cells:
    powers = profile.pick([1, 4], [1, 3, 5, 7], list(range(1, 11)))
    length = profile.pick(9, 11, 18)
    return {
        (family, sampler, 2**k): paper_run(
            profile, [family, 2**k, scale], 2**k, sampler, length
        )
        for family, scale in _SCALE.items()
        for k in powers
        for sampler in (OURS, NUTS)
    }


def _dimension(results: Results) -> Findings:
    figure, axes = panels(1, 3)
    verdicts = []
    for ax, family in zip(axes, _SCALE, strict=True):
        costs = []
        for sampler in (OURS, NUTS):
            series = _series(results, family, sampler)
            costs.append([paper_cost(r) for r in series.values()])
            band(ax, list(series), costs[-1], sampler)
        ax.set(
            xscale="log", yscale="log", xlabel="dimension", ylabel=_COST, title=family
        )
        if family == "normal":
            statement = "NUTS needs fewer gradients per minESS"
            votes = [is_lower(nuts, ours) for ours, nuts in zip(*costs, strict=True)]
        else:
            statement = "the cost per minESS stays within 10 times NUTS's"
            votes = [
                is_within(ours, nuts, 10) for ours, nuts in zip(*costs, strict=True)
            ]
        verdicts.append(claim(f"Dimension, {family}: {statement}", votes, "dimensions"))
    axes[0].legend(fontsize=8)
    return Findings(verdicts, [_cost_table(results, "dimension")], figure)


def _preconditioner_cells(profile: Profile) -> Cells:
    samplers = (OURS, _SINGLE, _SMOOTH, NUTS)
    funnels = _scale_cells("funnel", profile, samplers)
    cells = {("funnel", *key): value for key, value in funnels.items()}
    for decades in profile.pick([2], [1, 2, 3, 4], [0, 1, 2, 3, 4, 5, 6]):
        for sampler in samplers:
            cells["anisotropic", sampler, decades] = paper_run(
                profile, ["anisotropic", decades], 2, sampler, profile.pick(9, 13, 18)
            )
    return cells


def _preconditioners(results: Results) -> Findings:
    figure, axes = panels(1, 2, width=5)
    for ax, family in zip(axes, ("anisotropic", "funnel"), strict=True):
        for sampler in (OURS, _SINGLE, _SMOOTH, NUTS):
            series = _series(results, family, sampler)
            band(ax, list(series), [paper_cost(r) for r in series.values()], sampler)
        ax.set(yscale="log", ylabel=_COST, title=family)
    axes[0].set(xlabel="c, for deviations 10^c and 10^-c")
    scale_axis(axes[1], "funnel")
    axes[0].legend(fontsize=8)

    def cheaper(family: str, *pairs: tuple[str, str]) -> list[int]:
        return [
            is_lower(paper_cost(r), paper_cost(results[family, worse, x]))
            for better, worse in pairs
            for x, r in _series(results, family, better).items()
        ]

    claims = {
        "Anisotropic normal: single beats the mixture": cheaper(
            "anisotropic", (_SINGLE, OURS)
        ),
        "Anisotropic normal: the mixture beats smooth": cheaper(
            "anisotropic", (OURS, _SMOOTH)
        ),
        "Funnel: the mixture beats single and smooth": cheaper(
            "funnel", (OURS, _SINGLE), (OURS, _SMOOTH)
        ),
        "Funnel: all three preconditioners beat NUTS": cheaper(
            "funnel", *((sampler, NUTS) for sampler in (OURS, _SINGLE, _SMOOTH))
        ),
    }
    verdicts = [claim(text, votes, "comparisons") for text, votes in claims.items()]
    return Findings(verdicts, [_cost_table(results, "setting")], figure)


def _cost_table(results: Results, varied: str) -> Table:
    rows = [[*key, np.median(paper_cost(r)), r["rhat"]] for key, r in results.items()]
    return Table(
        "Medians over chains", ["target", "sampler", varied, _COST, "R-hat"], rows
    )


EXPERIMENTS = [
    *(
        Experiment(
            f"{family}_scale",
            "paper",
            f"The {family} over its scale",
            partial(_scale_cells, family),
            partial(_scale, family),
        )
        for family in ("funnel", "banana")
    ),
    Experiment(
        "dimension", "paper", "Cost against dimension", _dimension_cells, _dimension
    ),
    Experiment(
        "preconditioners",
        "paper",
        "The three preconditioners",
        _preconditioner_cells,
        _preconditioners,
    ),
]

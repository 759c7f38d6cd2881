"""The paper's experiments on the step size itself."""

import numpy as np
from scipy import stats

from ..cells import cell
from ._base import (
    Cells,
    Experiment,
    Findings,
    Profile,
    Result,
    Results,
    Table,
    claim,
    is_lower,
    is_within,
    paper_cost,
)
from ._plots import band, panels, truth

_FAMILIES = ("funnel", "banana", "normal")
_OPTIMAL_ACCEPTANCE = 0.574
_RELATIVE_POWERS = np.arange(-6, 4)


def _convergence_cells(profile: Profile) -> Cells:
    sizes = {"chains": profile.pick(3, 6, 20), "num_rounds": profile.pick(12, 15, 18)}
    return {
        (family, 2**k): cell("rounds", target=[family, 2**k], **sizes)
        for family in _FAMILIES
        for k in profile.pick([1], [1, 4, 7], list(range(1, 10)))
    }


def _convergence(results: Results) -> Findings:
    figure, axes = panels(1, 3)
    rows, votes = [], []
    for (family, dimension), r in results.items():
        steps, ax = r["step_size"], axes[_FAMILIES.index(family)]
        band(ax, range(1, steps.shape[1] + 1), steps.T, f"d = {dimension}")
        ax.set(yscale="log", xlabel="round", ylabel="tuned step size", title=family)
        votes.append(is_within(steps[:, -1], steps[:, -2], 1.5))
        rows.append([family, dimension, *np.median(steps[:, -2:], axis=0)])
    axes[0].legend(fontsize=8)
    verdict = claim(
        "The tuned step converges: the last two rounds are within 1.5 times", votes
    )
    table = Table(
        "Median step", ["target", "dimension", "last but one", "last round"], rows
    )
    return Findings([verdict], [table], figure)


def _grid_cells(profile: Profile) -> Cells:
    sizes = {"chains": profile.pick(3, 6, 20), "draws": 2 ** profile.pick(11, 15, 18)}
    fixed = [2.0**k for k in range(-10, 2)]
    cells: Cells = {}
    for family in profile.pick(("normal",), _FAMILIES, _FAMILIES):
        for sampler in ("automala", "mala"):
            run = {"target": [family, 2], "sampler": sampler, **sizes}
            cells[family, "fixed", sampler] = cell("by_length", step_sizes=fixed, **run)
            cells[family, "relative", sampler] = cell(
                "around_tuned_step", powers=_RELATIVE_POWERS.tolist(), **run
            )
    return cells


def _grids(results: Results) -> Findings:
    families = list(dict.fromkeys(key[0] for key in results))
    figure, axes = panels(3, len(families), width=3.7 if len(families) > 1 else 6)
    rows = []
    for (family, grid, sampler), r in results.items():
        fixed, relative, rate = axes[families.index(family) :: len(families)]
        ax = fixed if grid == "fixed" else relative
        x = r["step_sizes"] if grid == "fixed" else 2.0**_RELATIVE_POWERS
        label = "starting step" if grid == "fixed" else "starting step / tuned step"
        band(ax, x, [paper_cost(point) for point in r["grid"]], sampler)
        ax.set(xscale="log", yscale="log", xlabel=label, ylabel="gradients per minESS")
        fixed.set_title(family)
        if grid == "relative":
            band(rate, x, [point["acceptance"] for point in r["grid"]], sampler)
            rate.set(xscale="log", xlabel=label, ylabel="acceptance")
            truth(rate, _OPTIMAL_ACCEPTANCE)
        rows += [
            [
                family,
                grid,
                sampler,
                step,
                np.median(paper_cost(p)),
                p["acceptance"].mean(),
            ]
            for step, p in zip(r["step_sizes"], r["grid"], strict=True)
        ]
    axes[0].legend(fontsize=8)

    def sensitivity(r: Result) -> np.ndarray:
        costs = np.array([paper_cost(point) for point in r["grid"]])
        return costs.max(axis=0) / costs.min(axis=0)

    def brackets_optimum(r: Result) -> int:
        rates = dict(zip(_RELATIVE_POWERS, r["grid"], strict=True))
        optimum = [_OPTIMAL_ACCEPTANCE] * 2
        above = is_lower(optimum, rates[-1]["acceptance"])
        return min(above, is_lower(rates[1]["acceptance"], optimum))

    robust = [
        is_lower(sensitivity(r), sensitivity(results[family, grid, "mala"]))
        for (family, grid, sampler), r in results.items()
        if sampler == "automala"
    ]
    near = [
        brackets_optimum(results[family, "relative", "mala"]) for family in families
    ]
    verdicts = [
        claim("autoMALA depends less on its starting step than MALA", robust, "grids"),
        claim(
            "The tuned step is within 2 times that at which MALA accepts 0.574",
            near,
            "targets",
        ),
    ]
    columns = [
        "target",
        "grid",
        "sampler",
        "step",
        "gradients per minESS",
        "acceptance",
    ]
    return Findings(verdicts, [Table("Medians over chains", columns, rows)], figure)


def _acceptance_cells(profile: Profile) -> Cells:
    length = 2 ** profile.pick(10, 12, 15)
    sizes = {"chains": profile.pick(3, 4, 20), "draws": length, "warmup": length - 2}
    return {
        (family, 2**k): cell(
            "by_length", target=[family, 2**k], sampler="automala_published", **sizes
        )
        for family in profile.pick(("normal",), _FAMILIES, _FAMILIES)
        for k in profile.pick([1, 7], [1, 4, 7, 10], list(range(1, 15)))
    }


def _acceptance(results: Results) -> Findings:
    figure, (ax,) = panels(1, 1, width=6)
    near = []
    for family in dict.fromkeys(key[0] for key in results):
        series = {
            d: r["acceptance"] for (name, d), r in results.items() if name == family
        }
        band(ax, list(series), list(series.values()), family)
        near.append(is_within(series[max(series)], [_OPTIMAL_ACCEPTANCE] * 2, 1.3))
    truth(ax, _OPTIMAL_ACCEPTANCE)
    ax.set(xscale="log", ylim=(0, 1), xlabel="dimension", ylabel="acceptance")
    ax.legend(fontsize=8)
    verdict = claim(
        "In high dimension, acceptance is within 1.3 times 0.574", near, "targets"
    )
    rows = [[*key, r["acceptance"].mean()] for key, r in results.items()]
    table = Table(
        "Share of moves accepted", ["target", "dimension", "acceptance"], rows
    )
    return Findings([verdict], [table], figure)


def _fixed_point_cells(profile: Profile) -> Cells:
    grid = np.linspace(-7, 7, profile.pick(15, 57, 141)).tolist()
    draws = 2 ** profile.pick(9, 12, 15)
    return {
        d: cell("step_size_map", dimension=d, log2_steps=grid, draws=draws)
        for d in profile.pick([1, 100], [1, 10, 100, 1000], [1, 10, 100, 1000])
    }


def _fixed_point(results: Results) -> Findings:
    figure, (ax,) = panels(1, 1, width=6)
    rows, unique, swings = [], [], []
    for dimension, r in results.items():
        steps = 2.0 ** r["log2_steps"]
        ax.semilogx(steps, r["mean"], label=f"d = {dimension}")
        gaps = (r["mean"] - steps) / r["error"]
        signs = np.sign(gaps[np.abs(gaps) > 3])
        crossings = int(np.sum(np.diff(signs) != 0))
        unique.append(1 if crossings == 1 else -1)
        swings.append(np.ptp(r["mean"]))
        rows.append(
            [
                dimension,
                crossings,
                steps[np.abs(gaps).argmin()],
                swings[-1],
                r["mean"].max() / r["mean"].min(),
            ]
        )
    ax.set(ylim=ax.get_ylim(), xlabel="starting step", ylabel="mean selected step")
    ax.plot(steps, steps, "k:", lw=1, label="identity")
    ax.legend(fontsize=8)
    flatter = [int(vote) for vote in -np.sign(np.diff(swings))]
    verdicts = [
        claim("The step-size map has one fixed point", unique, "dimensions"),
        claim("The map flattens with dimension", flatter, "increases"),
    ]
    columns = [
        "dimension",
        "crossings",
        "nearest grid point",
        "largest - smallest value",
        "largest / smallest value",
    ]
    return Findings(
        verdicts, [Table("The map on standard normals", columns, rows)], figure
    )


def _path(results: Results) -> Findings:
    (x1, x2), steps = results["path"]["positions"].T, results["path"]["step_sizes"]
    figure, (ax,) = panels(1, 1, width=6)
    ax.plot(x1, x2, color="grey", lw=0.3, zorder=1)
    points = ax.scatter(x1, x2, c=steps, s=8, norm="log", zorder=2)
    figure.colorbar(points, label="selected step size")
    ax.set(xlabel="x1", ylabel="x2")
    votes = [
        int(np.sign(np.nan_to_num(stats.spearmanr(a, b).statistic)))
        for a, b in zip(np.array_split(x1, 5), np.array_split(steps, 5), strict=True)
    ]
    verdict = claim(
        "The step shrinks in the funnel's neck", votes, "fifths of the path"
    )
    return Findings([verdict], [], figure)


EXPERIMENTS = [
    Experiment(
        "convergence", "paper", "The step over rounds", _convergence_cells, _convergence
    ),
    Experiment(
        "grids", "paper", "MALA and autoMALA over starting steps", _grid_cells, _grids
    ),
    Experiment(
        "acceptance", "paper", "Acceptance by dimension", _acceptance_cells, _acceptance
    ),
    Experiment(
        "fixed_point", "paper", "The step-size map", _fixed_point_cells, _fixed_point
    ),
    Experiment(
        "path",
        "paper",
        "A path through the funnel",
        lambda _: {"path": cell("path", draws=1000)},
        _path,
    ),
]

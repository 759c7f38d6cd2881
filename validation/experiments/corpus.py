"""`sample` against Stan and nutpie on posteriordb's programs, all at their defaults."""

from typing import NamedTuple

import numpy as np

from ..cells import cell
from ..metrics.errors import z_limit
from ..targets.corpus import CORPUS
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
from ._plots import ladder, panels

OURS, AS_WRITTEN, BEST = "autohmc", "autohmc_as_written", "best peer"
PEERS = ("stan", "nutpie", "nutpie_low_rank")
_CAP = 120  # CPU seconds for one run
_HANDFUL = (CORPUS[0], CORPUS[7], CORPUS[16])
_LARGEST = CORPUS[-4:]
_TWINS = ((CORPUS[0], CORPUS[1]), (CORPUS[2], CORPUS[3]))
_CENTRED = (CORPUS[0], CORPUS[2], CORPUS[4], CORPUS[5], CORPUS[6])


class Score(NamedTuple):
    """Medians over seeds. The rates are effective draws for each CPU second."""

    cost: float
    has_converged: bool
    first_rate: float
    later_rate: float
    runs: list[Result]


Scores = dict[str, dict[str, Score]]


def _cells(profile: Profile) -> Cells:
    every = (OURS, AS_WRITTEN, *PEERS)
    return {
        (posterior, sampler): cell(
            "peer_on_corpus" if sampler in PEERS else "ours_on_corpus",
            target=posterior,
            sampler=sampler,
            repeats=3,
            cap=_CAP,
        )
        for posterior in profile.pick(_HANDFUL, CORPUS, CORPUS)
        for sampler in profile.pick((OURS, *PEERS[:2]), every, every)
        if sampler != AS_WRITTEN or posterior not in _LARGEST or profile.name == "paper"
    }


def _score(runs: list[Result]) -> Score:
    rates = [run["ess"] / run["cpu_seconds"] for run in runs]
    return Score(
        float(np.median([run["gradients"] / run["ess"] for run in runs])),
        sum(run["ess"] >= 400 and run["rhat"] <= 1.01 for run in runs) >= 2,
        rates[0],
        float(np.median(rates[1:] or rates)),
        runs,
    )


def _scores(results: Results) -> Scores:
    """By sampler and posterior. A sampler has none where it finished no run."""
    scores: Scores = {sampler: {} for _, sampler in results} | {BEST: {}}
    for (posterior, sampler), result in results.items():
        if len(result["runs"]):
            scores[sampler][posterior] = score = _score(result["runs"])
            best = scores[BEST].get(posterior)
            if sampler in PEERS and (best is None or score.cost < best.cost):
                scores[BEST][posterior] = score
    return scores


def _gains(scores: Scores, other: str) -> dict[str, float]:
    ours, theirs = scores[OURS], scores[other]
    return {
        name: theirs[name].cost / ours[name].cost for name in ours if name in theirs
    }


def _speed(scores: Scores, other: str, rate: str) -> float:
    ours, theirs = scores[OURS], scores[other]
    return geometric_mean(
        [getattr(ours[n], rate) / theirs[n].later_rate for n in ours if n in theirs]
    )


def _converged(scores: dict[str, Score]) -> set[str]:
    return {name for name, score in scores.items() if score.has_converged}


def _short(posterior: str) -> str:
    return posterior.partition("-")[2]


def _listed(names: list[str]) -> str:
    return ", ".join(map(_short, names)) or "none"


def _goals(scores: Scores, posteriors: list[str]) -> list[Verdict]:
    ours, verdicts = scores[OURS], []
    wanted = set(_CENTRED).union(*(_converged(scores.get(peer, {})) for peer in PEERS))
    missed = [name for name in posteriors if name in wanted - _converged(ours)]
    statement = "Corpus: converges wherever a peer does, and on the centred models"
    verdicts.append(goal(statement, not missed, f"missed: {_listed(missed)}"))

    runs = [run for score in ours.values() for run in score.runs if run["error"]]
    worst, limit = (
        max(run["error"] for run in runs),
        z_limit(sum(len(run["means"]) for run in runs)),
    )
    evidence = f"largest error {worst:.1f} in {len(runs)} runs, limit {limit:.1f}"
    verdicts.append(goal("Corpus: means match the references", worst < limit, evidence))

    for peer, needed in (("stan", 20), (BEST, 4)):
        gain = geometric_mean(list(_gains(scores, peer).values()))
        verdicts.append(
            goal(
                f"Corpus: {needed} times fewer gradients than {peer}",
                gain >= needed,
                f"{gain:.1f} times",
            )
        )
    later, first = (
        _speed(scores, "stan", rate) for rate in ("later_rate", "first_rate")
    )
    statement = "Corpus: 2 times Stan's effective draws a CPU second, once compiled"
    verdicts.append(
        goal(statement, later >= 2, f"{later:.1f} times; {first:.1f} in the first call")
    )

    if twins := [(ours[a], ours[b]) for a, b in _TWINS if a in ours and b in ours]:
        ratios = [centred.cost / twin.cost for centred, twin in twins]
        z = [
            abs(mean - twin["means"][name][0]) / np.hypot(error, twin["means"][name][1])
            for pair in twins
            for centred, twin in zip(*(score.runs for score in pair), strict=False)
            for name, (mean, error) in centred["means"].items()
            if name in twin["means"]
        ]
        evidence = ", ".join(f"{ratio:.2f}" for ratio in ratios)
        evidence += f" times; means within {max(z):.1f} standard errors"
        statement = (
            "Corpus: a centred model agrees with its twin, at 3 times its cost or less"
        )
        verdicts.append(
            goal(statement, max(ratios) <= 3 and max(z) < z_limit(len(z)), evidence)
        )
    if AS_WRITTEN in scores:
        gains = _gains(scores, AS_WRITTEN)
        worst_name = min(gains, key=gains.__getitem__)
        evidence = (
            f"at worst {1 / gains[worst_name]:.2f} times, on {_short(worst_name)}"
        )
        statement = "Corpus: the change of variables never costs over 1.5 times"
        verdicts.append(goal(statement, gains[worst_name] >= 1 / 1.5, evidence))
    return verdicts


def _tables(results: Results, scores: Scores, posteriors: list[str]) -> list[Table]:
    samplers = [name for name in scores if name != BEST]

    def entry(posterior: str, sampler: str) -> str:
        if score := scores[sampler].get(posterior):
            mark = "" if score.has_converged else " *"
            return f"{score.cost:,.{int(score.cost < 10)}f}{mark}"
        if (posterior, sampler) not in results:
            return ""
        return "cap" if results[posterior, sampler]["is_capped"] else "crash"

    def row(posterior: str) -> list:
        return [_short(posterior), *(entry(posterior, sampler) for sampler in samplers)]

    summary = [
        [
            other,
            len(_converged(scores[other])),
            len(gains := list(_gains(scores, other).values())),
            geometric_mean(gains),
            np.median(gains),
            _speed(scores, other, "later_rate"),
            _speed(scores, other, "first_rate"),
        ]
        for other in scores
    ]
    gains_on_best = _gains(scores, BEST)
    worst = sorted(gains_on_best, key=gains_on_best.__getitem__)[:10]
    fields = ("gradients", "ess", "rhat", "cpu_seconds", "error", "slowest")
    every = [
        [*key, *map(run.get, fields)] for key, r in results.items() for run in r["runs"]
    ]
    columns = [
        "sampler",
        "converged",
        "compared",
        "times fewer gradients, geometric mean",
        "median",
    ]
    columns += ["times its ESS a CPU second", "in our first call"]
    return [
        Table("autoHMC against each sampler", columns, summary),
        Table(
            "Gradients for each effective draw; a star marks no convergence",
            ["posterior", *samplers],
            list(map(row, posteriors)),
        ),
        Table(
            "The ten worst against the best peer",
            ["posterior", *samplers, "gain"],
            [[*row(name), gains_on_best[name]] for name in worst],
        ),
        Table("Every run", ["posterior", "sampler", *fields], every),
    ]


def _analyse(results: Results) -> Findings:
    scores, posteriors = (
        _scores(results),
        list(dict.fromkeys(key[0] for key in results)),
    )
    shown = sorted(scores[OURS], key=lambda name: scores[OURS][name].cost)
    figure, (ax,) = panels(1, 1, width=8.5, height=1.5 + 0.2 * len(shown))
    series = {
        sampler: [
            (s.cost, s.has_converged)
            if (s := scores[sampler].get(name))
            else (np.nan, True)
            for name in shown
        ]
        for sampler in (*PEERS, OURS)
        if sampler in scores
    }
    ladder(ax, [_short(name)[:42] for name in shown], series)
    ax.set_xlabel("gradients for each effective draw (hollow: not converged)")
    return Findings(
        _goals(scores, posteriors), _tables(results, scores, posteriors), figure
    )


EXPERIMENTS = [
    Experiment("corpus", "goal", "Stan programs from posteriordb", _cells, _analyse)
]

"""The shape of an experiment, and the rules that turn results into verdicts."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import stats

from ..cells import Cell

T = TypeVar("T")
Result = dict[str, Any]
Results = dict[Any, Result]
Cells = dict[Any, Cell]
PROFILES = ("quick", "standard", "paper")

PASSED, FAILED, SKIPPED = "passed", "failed", "skipped"
REPRODUCED, NOT_REPRODUCED, INCONCLUSIVE = (
    "reproduced",
    "not reproduced",
    "inconclusive",
)
MET, MISSED = "met", "missed"


class Profile(NamedTuple):
    name: str
    user_sampler: str | None = None
    keys: int | None = None  # of `sample` on each model; None for the experiment's own

    def pick(self, quick: T, standard: T, paper: T) -> T:
        return (quick, standard, paper)[PROFILES.index(self.name)]


class Verdict(NamedTuple):
    statement: str
    outcome: str
    evidence: str


class Table(NamedTuple):
    title: str
    columns: list[str]
    rows: list[list]
    name: str = ""  # by which a page asks for it, as in `slow.models`


class Findings(NamedTuple):
    verdicts: list[Verdict]
    tables: list[Table]
    figure: Figure | None = None


class Experiment(NamedTuple):
    """`kind` is "check" (sets the exit status), "paper" (a claim) or "goal" (ours).

    `analyse` gets a result for each key of `cells`, except WALNUTS's if it is missing.
    """

    name: str
    kind: str
    title: str
    cells: Callable[[Profile], Cells]
    analyse: Callable[[Results], Findings]


def check(statement: str, holds: Any, evidence: str) -> Verdict:
    return Verdict(statement, PASSED if holds else FAILED, evidence)


def goal(statement: str, holds: Any, evidence: str) -> Verdict:
    return Verdict(statement, MET if holds else MISSED, evidence)


def claim(statement: str, votes: Iterable[int], unit: str = "settings") -> Verdict:
    """Judge by votes: 1 where the data supports the claim, -1 against, 0 unresolved.

    Reproduced takes support from more than half, and opposition from at most a fifth.
    """
    cast = list(votes)
    pro, contra = cast.count(1), cast.count(-1)
    outcome = NOT_REPRODUCED if contra > pro else INCONCLUSIVE
    if pro > len(cast) / 2 and contra <= len(cast) / 5:
        outcome = REPRODUCED
    return Verdict(
        statement, outcome, f"{pro} for and {contra} against in {len(cast)} {unit}"
    )


def log_ratio_interval(top: ArrayLike, bottom: ArrayLike) -> tuple[float, float]:
    """Welch's 95% interval for the log ratio of two geometric means over chains."""
    logs = [np.log(np.clip(values, 1e-300, 1e300)) for values in (top, bottom)]
    if max(map(np.ptp, logs)) == 0:
        return (logs[0][0] - logs[1][0],) * 2
    low, high = stats.ttest_ind(*logs, equal_var=False).confidence_interval()
    return low, high


def is_lower(values: ArrayLike, others: ArrayLike) -> int:
    low, high = log_ratio_interval(values, others)
    return int(high < 0) - int(low > 0)


def is_within(values: ArrayLike, others: ArrayLike, factor: float) -> int:
    low, high = log_ratio_interval(values, others)
    limit = np.log(factor)
    return int(-limit < low and high < limit) - int(low > limit or high < -limit)


def geometric_mean(values: ArrayLike) -> float:
    return float(np.exp(np.mean(np.log(values))))


def total_gradients(result: Result) -> np.ndarray:
    return result["warmup_gradients"] + result["gradients"]


def paper_cost(result: Result) -> np.ndarray:
    """Each chain's gradients, warm-up included, per minESS."""
    return total_gradients(result) / np.maximum(result["min_ess"], 1e-300)

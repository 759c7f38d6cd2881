"""When a run has enough draws: for a `target_ess`, or to pass its checks."""

import math
from typing import NamedTuple

from .._finding import Finding, Kind, kind_of, phrase
from ..results._checks import INCURABLE
from ..results._convergence import MAX_RHAT, Convergence
from ._output import Report

# A shorter chain overestimates its own ESS.
_LEAST_DRAWS, _LEAST_TOTAL = 50, 400
# Few checks leave few chances to stop at a lucky moment.
_LEAST_GROWTH, _MAX_GROWTH, _MARGIN = 1.25, 2.0, 1.1
# The budget of a run that goes on to pass its checks. The gradients are those of four
# chains of NUTS whose 1000 trees all have Stan's greatest depth.
MAX_THINNING, MAX_GRADIENTS = 32, 2**22
# One long excursion can make the checks ask for this much more than it takes.
_OVERESTIMATE, _MAX_DOUBLINGS_PER_CHECK = 4, 2
# By this note a resumed run knows that it has had its second warm-up, so it may not change.
SECOND_WARMUP = (
    "The first draws mixed poorly, so the chains warmed up again from where they stood. "
    "Those draws count as warm-up."
)


def calls_for_new_tuning(checked: Report) -> bool:
    """Whether the chains mix so poorly that warm-up must have missed where they now are.

    A fault of the model is never answered so, since a second run might merely hide it.
    """
    kinds = set(map(kind_of, checked.warnings))
    is_poor = checked.growth > _OVERESTIMATE or Kind.FROZEN in kinds
    return is_poor and not kinds & INCURABLE


def plan_growth(growth: int, needed: float, num_gradients: float) -> int:
    """The thinning at which a run is next checked, or 0 if it should end now.

    It has spent `num_gradients` at a thinning of `growth`, and the checks ask for a run
    that is `needed` times as long.
    """
    affordable = min(MAX_THINNING / growth, MAX_GRADIENTS / max(num_gradients, 1))
    if affordable < 2 or not 1 < needed <= _OVERESTIMATE * affordable:
        return 0
    doublings = min(math.ceil(math.log2(needed)), int(math.log2(affordable)))
    return growth * 2 ** min(doublings, _MAX_DOUBLINGS_PER_CHECK)


class EssGoal(NamedTuple):
    ess: float
    most_draws: int

    def first_check(self, num_chains: int) -> int:
        total = max(_LEAST_TOTAL, self.ess / 2)
        return min(max(_LEAST_DRAWS, math.ceil(total / num_chains)), self.most_draws)

    def next_check(self, count: int, worst: Convergence) -> int:
        """Give `count` itself if the run should end there."""
        if self.is_met(worst):
            return count
        growth = _MARGIN * self.ess / max(worst.ess, 1)
        growth = min(max(growth, _LEAST_GROWTH), _MAX_GROWTH)
        return max(count, min(math.ceil(count * growth), self.most_draws))

    def is_met(self, worst: Convergence) -> bool:
        return worst.ess >= self.ess and worst.rhat <= MAX_RHAT

    def shortfall(self, count: int, worst: Convergence) -> Finding:
        return Finding(
            Kind.TARGET_ESS,
            f"{phrase('{target_ess}')}={self.ess:g} was not reached in {count} draws "
            f"a chain, the most that {phrase('{max_samples}')} and the memory allow. "
            f"The slowest parameter is "
            f"{worst.slowest}, with an ESS of {worst.ess:.0f}, and the highest "
            f"R-hat is {worst.rhat:.3f}, for {worst.most_split}.",
        )

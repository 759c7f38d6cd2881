"""When a run with a `target_ess` checks its draws, and when it has enough."""

import math
from typing import NamedTuple

from ..results._convergence import ENOUGH_ESS, MAX_RHAT, Convergence

# A shorter chain overestimates its own ESS.
_LEAST_DRAWS, _LEAST_TOTAL = 50, 400
# Few checks leave few chances to stop at a lucky moment.
_LEAST_GROWTH, _MAX_GROWTH, _MARGIN = 1.25, 2.0, 1.1


class Target(NamedTuple):
    ess: float
    most_draws: int

    def first_check(self, num_chains: int) -> int:
        total = max(_LEAST_TOTAL, self.ess / 2)
        return min(max(_LEAST_DRAWS, math.ceil(total / num_chains)), self.most_draws)

    def next_check(self, count: int, worst: Convergence) -> int:
        """Give `count` itself if the run should end there."""
        # A little more is worth it if that spares a warning about the tails.
        if self.is_met(worst) and not (
            worst.ess < ENOUGH_ESS and worst.bulk_ess < 1.5 * self.ess
        ):
            return count
        growth = _MARGIN * self.ess / max(worst.bulk_ess, 1)
        growth = min(max(growth, _LEAST_GROWTH), _MAX_GROWTH)
        return max(count, min(math.ceil(count * growth), self.most_draws))

    def is_met(self, worst: Convergence) -> bool:
        return worst.bulk_ess >= self.ess and worst.rhat <= MAX_RHAT

    def shortfall(self, count: int, worst: Convergence) -> str:
        return (
            f"target_ess={self.ess:g} was not reached in {count} draws a chain, the most "
            f"that max_samples and the memory allow. The slowest parameter is "
            f"{worst.slowest}, with an ESS of {worst.bulk_ess:.0f}, and the highest "
            f"R-hat is {worst.rhat:.3f}, for {worst.most_split}."
        )

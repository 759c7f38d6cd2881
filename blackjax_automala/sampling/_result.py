"""What `sample` returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from ..adaptation._algorithm import WarmupInfo
from ..mcmc._arguments import check_count
from ..mcmc._arrays import PyTree
from . import _export
from ._diagnostics import MIN_DRAWS, diagnose
from ._names import as_elements, element_name, named_leaves

_MAX_TABLE_ROWS = 40


@dataclass(frozen=True, repr=False, eq=False)
class SampleResult:
    """Draws with their statistics. Printing it gives a summary table.

    Attributes
    ----------
    draws
        NumPy arrays in the pytree of the position, or of what `transform` returns,
        with leading axes (chain, draw).
    sample_stats
        Arrays of shape (chain, draw) under ArviZ's names: `lp`, `energy`, `step_size`
        (the one selected), `acceptance_rate`, `n_steps` (gradients, summed over thinned
        transitions) and `diverging` (a search was exhausted).
    parameters
        The tuned keywords of `autohmc` or `automala`, with a leading chain axis.
    warmup_info
        A `WarmupInfo` with leading axes (chain, round).
    warnings
        The reasons not to trust this run; empty if none was found.
    useful_gradient_share
        Share of the gradients evaluated while sampling that served a chain. Idle lanes
        of vectorised chains bring it below 1.
    """

    draws: PyTree
    sample_stats: dict[str, np.ndarray]
    parameters: dict[str, Any]
    warmup_info: WarmupInfo
    warnings: tuple[str, ...]
    useful_gradient_share: float
    _continue: Callable[[int], "SampleResult"]
    _coords: Mapping[str, Any] = field(default_factory=dict)
    _dims: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def extend(self, num_samples: int) -> "SampleResult":
        """Draw `num_samples` more in each chain, and return old and new together."""
        check_count("num_samples", num_samples)
        return self._continue(self.sample_stats["lp"].shape[1] + num_samples)

    def to_arviz(
        self,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> Any:
        """Export to `InferenceData` on ArviZ 0.x, and to a `DataTree` on ArviZ 1.x.

        Nested names are joined with dots, and a bare array is called `x`. `coords` maps
        a dimension to its labels, and `dims` a variable to its dimensions.
        """
        named = named_leaves(self.draws)
        known = {name: axes for name, axes in self._dims.items() if name in named}
        return _export.to_arviz(
            named,
            self.sample_stats,
            {**self._coords, **(coords or {})},
            {**known, **(dims or {})},
        )

    def plot_step_sizes(self, x: str, y: str, ax: Any = None) -> Any:
        """Scatter two elements, such as "tau" and "theta[0]", coloured by step size.

        Small steps mark where the geometry is hard. Returns the Matplotlib axes.
        """
        steps = self.sample_stats["step_size"]
        return _export.plot_step_sizes(named_leaves(self.draws), steps, x, y, ax)

    def __repr__(self) -> str:
        num_chains, length = self.sample_stats["lp"].shape
        named = named_leaves(self.draws)
        elements = (
            (element_name(name, leaf, index), as_elements(leaf)[..., index : index + 1])
            for name, leaf in named.items()
            for index in range(leaf[0, 0].size)
        )
        rows = list(islice(elements, _MAX_TABLE_ROWS))
        width = max((len(name) for name, _ in rows), default=0)
        titles = ("mean", "sd", "5%", "95%", "ess_bulk", "ess_tail", "r_hat")
        lines = [
            f"{num_chains} chains of {length} draws",
            " " * width + "".join(f"{title:>10}" for title in titles),
            *(name.ljust(width) + _describe(values) for name, values in rows),
        ]
        if hidden := sum(leaf[0, 0].size for leaf in named.values()) - len(rows):
            lines.append(f"... and {hidden} more: see arviz.summary(result.to_arviz())")
        return "\n".join(lines + [f"Warning: {text}" for text in self.warnings])


def _describe(values: np.ndarray) -> str:
    values = values.real.astype(np.float64)
    moments = values.mean(), values.std(), *np.quantile(values, [0.05, 0.95])
    rhat, bulk, tail = np.full((3, 1), np.nan)
    if values.shape[1] >= MIN_DRAWS:
        rhat, bulk, tail = diagnose(values)
    cells = "".join(f"{moment:10.3g}" for moment in moments)
    return f"{cells}{bulk[0]:10.0f}{tail[0]:10.0f}{rhat[0]:10.3f}"

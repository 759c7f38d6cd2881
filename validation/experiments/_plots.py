"""Figures in one style."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

_COLOURS = {
    "autohmc": "#009e73",
    "automala": "#0072b2",
    "automala_published": "#0072b2",
    "automala_dense": "#56b4e9",
    "automala_single": "#56b4e9",
    "automala_smooth": "#cc79a7",
    "nuts": "#d55e00",
    "nuts_0.95": "#8c510a",
    "stan": "#d55e00",
    "pymc": "#d55e00",
    "numpyro": "#e69f00",
    "nutpie": "#0072b2",
    "nutpie_low_rank": "#56b4e9",
    "mala": "#555555",
    "walnuts": "#cc79a7",
}


def panels(
    rows: int, columns: int, width: float = 3.7, height: float = 3.1
) -> tuple[Figure, list[Axes]]:
    figure = Figure((width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def band(ax: Axes, x: ArrayLike, values: Iterable[Any], label: str) -> None:
    """Draw the median over chains at each `x`, and shade their whole range."""
    low, median, high = np.array([np.quantile(v, [0, 0.5, 1]) for v in values]).T
    (line,) = ax.plot(x, median, "o-", ms=3, label=label, color=_COLOURS.get(label))
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.15, lw=0)


def dots(ax: Axes, cases: Sequence[str], series: dict[str, Sequence[Any]]) -> None:
    """For each case and sampler, mark the median and the range on a log axis."""
    for offset, (label, values) in zip(
        np.linspace(-0.25, 0.25, len(series)), series.items(), strict=True
    ):
        low, median, high = np.array([np.quantile(v, [0, 0.5, 1]) for v in values]).T
        rows = np.arange(len(cases)) + offset
        spans = [median - low, high - median]
        ax.errorbar(
            median, rows, xerr=spans, fmt="o", ms=4, label=label, c=_COLOURS.get(label)
        )
    ax.set_yticks(range(len(cases)), cases)
    ax.set(xscale="log", ylim=(len(cases) - 0.5, -0.5))
    ax.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))


def against(ax: Axes, points: dict[str, tuple[float, float]]) -> None:
    """Mark each named pair on two log axes, with the line on which they are equal."""
    known = {name: xy for name, xy in points.items() if np.isfinite(xy).all()}
    for name, xy in known.items():
        ax.scatter(*xy, 25, _COLOURS["autohmc"])
        # A name stands on the side that is away from the nearest other point.
        gaps = [np.log(np.divide(xy, other)) for other in known.values() if other != xy]
        is_right, is_up = min(gaps, key=np.linalg.norm, default=np.ones(2)) > 0
        ax.annotate(
            name[:24],
            xy,
            (4 if is_right else -4, 2 if is_up else -2),
            textcoords="offset points",
            fontsize=7,
            ha="left" if is_right else "right",
            va="bottom" if is_up else "top",
        )
    values = [x for xy in known.values() for x in xy] or [1.0]
    ends = min(values) / 2, max(values) * 3
    ax.plot(ends, ends, "k:", lw=1)
    ax.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def scale_axis(ax: Axes, family: str) -> None:
    ax.set_xscale("log", base=2)
    ax.set_xlabel(f"{family} scale (smaller is harder)")


def truth(ax: Axes, value: float) -> None:
    ax.axhline(value, color="black", ls=":", lw=1)

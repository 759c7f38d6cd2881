"""The targets, by name. A specification is a name followed by its arguments."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ._base import Reference, Target
from .hierarchical import eight_schools, groups, horseshoe
from .posteriordb import posterior
from .synthetic import anisotropic, banana, cauchy, disguised, funnel, normal

__all__ = ["Reference", "Target", "build_target"]


def _normal_logdensity(dimension: int) -> Target:
    """A standard normal whose tracked quantity is its log density."""
    target = normal(dimension)
    return replace(
        target,
        track=lambda x: target.logdensity(x)[None],
        labels=("log density",),
        reference=None,
        cdf=None,
    )


def _disguised(specification: Sequence) -> Target:
    return disguised(build_target(specification))


_BUILDERS: dict[str, Callable[..., Target]] = {
    builder.__name__.lstrip("_"): builder  # type: ignore[attr-defined,misc]
    for builder in (
        funnel,
        banana,
        normal,
        anisotropic,
        _normal_logdensity,
        cauchy,
        _disguised,
        eight_schools,
        groups,
        horseshoe,
        posterior,
    )
}


def build_target(specification: Sequence) -> Target:
    name, *arguments = specification
    return _BUILDERS[name](*arguments)

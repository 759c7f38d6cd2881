"""Checks of scalar arguments. Traced values pass, and are judged in the transition."""

import numbers
from collections.abc import Collection

import numpy as np
from jax.typing import ArrayLike

from .._arrays import is_concrete


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {listed}.")


def refuse_integrator(given: tuple, adaptation: str) -> None:
    """BlackJAX's warm-ups pass an integrator to `build_kernel`."""
    if given:
        raise TypeError(
            "build_kernel takes no integrator or other positional argument. BlackJAX's "
            "window_adaptation tunes by the acceptance rate, which the step-size search "
            f"keeps high at any step size. Use blackjax_automala.{adaptation}."
        )


def check_count(name: str, value: object, minimum: int = 1) -> None:
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_integer or value < minimum:  # type: ignore[operator]
        raise ValueError(f"{name} must be an integer >= {minimum}, not {value!r}.")


def check_positive(name: str, value: ArrayLike) -> None:
    number = _scalar(name, value)
    if number is not None and not 0 < number < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {number}.")


def check_probability(name: str, value: ArrayLike) -> None:
    number = _scalar(name, value)
    if number is not None and not 0 <= number <= 1:
        raise ValueError(f"{name} must lie in [0, 1], not {number}.")


def _scalar(name: str, value: ArrayLike) -> float | None:
    if np.shape(value) != ():
        raise ValueError(f"{name} must be a scalar, but has shape {np.shape(value)}.")
    if not is_concrete(value):
        return None
    if value is None or np.asarray(value).dtype.kind in "OUSc":
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    return float(np.asarray(value))

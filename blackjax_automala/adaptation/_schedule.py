"""Which round a warm-up step belongs to."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import namespace
from ..mcmc._arguments import check_count

MAX_ROUNDS = 30
_SHORTEST_WINDOW = 8
_WINDOWS_PER_ROUND = 4


class Schedule(NamedTuple):
    """Has the same shapes for any length, so that one compiled program serves all."""

    round_ends: np.ndarray  # steps taken by the end of each round, padded with the last
    opening_end: np.ndarray  # steps spent on leaving the start


class Clock(NamedTuple):
    """The block of steps that is taken next, within its window and its round."""

    round: Any
    round_start: Any
    round_end: Any
    block_start: Any
    block_end: Any
    window_end: Any
    is_opening: Any
    num_steps: Any


def round_lengths(num_steps: int) -> list[int]:
    """Split into rounds of 2, 4, 8... steps. A short remainder joins the last one."""
    lengths: list[int] = []
    while (left := num_steps - sum(lengths)) > 0:
        if lengths and left < lengths[-1]:
            lengths[-1] += left
        else:
            lengths.append(min(left, 2 ** (len(lengths) + 1)))
    return lengths


def count_steps(num_steps: int | None, num_rounds: int | None, default: int) -> int:
    if num_rounds is not None:
        if num_steps is not None:
            raise ValueError("Give num_steps or num_rounds, not both.")
        check_count("num_rounds", num_rounds)
        num_steps = 2 ** (int(num_rounds) + 1) - 2
    elif num_steps is None:
        return default
    check_count("num_steps", num_steps)
    if num_steps > 2**MAX_ROUNDS:
        raise ValueError(
            f"A warm-up has at most 2^{MAX_ROUNDS} steps, not {num_steps}."
        )
    return int(num_steps)


def build_schedule(num_steps: int, max_opening_rounds: int) -> Schedule:
    """The opening leaves at least the last two rounds to the exact kernel."""
    ends = np.cumsum([0, *round_lengths(num_steps)], dtype=np.int32)
    num_opening_rounds = max(0, min(max_opening_rounds, len(ends) - 3))
    padded = np.pad(ends[1:], (0, MAX_ROUNDS + 1 - len(ends)), mode="edge")
    return Schedule(padded, np.asarray(ends[num_opening_rounds]))


def read_clock(schedule: Schedule, step: Any, longest_block: int) -> Clock:
    """Locate `step`. A window is a round, or a part of one in the opening."""
    xp = namespace(schedule, step)
    ends = xp.asarray(schedule.round_ends)
    is_past = ends <= step
    start = xp.max(xp.where(is_past, ends, 0))
    end = xp.min(xp.where(is_past, ends[-1], ends))
    is_opening = step < schedule.opening_end
    split = xp.maximum(_SHORTEST_WINDOW, -((start - end) // _WINDOWS_PER_ROUND))
    length = xp.where(is_opening, split, end - start)
    window_start = step - (step - start) % length
    window_end = xp.minimum(window_start + length, end)
    block_start = step - (step - window_start) % longest_block
    return Clock(
        round=xp.sum(is_past, dtype=xp.int32),
        round_start=start,
        round_end=end,
        block_start=block_start,
        block_end=xp.minimum(block_start + longest_block, window_end),
        window_end=window_end,
        is_opening=is_opening,
        num_steps=ends[-1],
    )
